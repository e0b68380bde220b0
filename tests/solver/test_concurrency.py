"""Parallel calls and messages, in the solver and in the simulator."""

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from queuesight.capacity.what_if import answer
from queuesight.monitor.service import Service
from tests.support.models import chain, fork_join, guessing, network_of, simulated, simulated_windows, solved, track
from tests.support.random_models import errors, fanned_out


def shop(**page):
    return chain(
        ("web", {}, 16, {"page": {"demand": 0.005, **page}}),
        ("stock", {}, None, {"stock": {"demand": 0.01}}),
        ("price", {}, None, {"price": {"demand": 0.02}}),
    )


def ask(model):
    service = Service.model_validate({"model": model})
    return answer(service.network, service.network.values, service.limits)


@pytest.mark.parametrize("utilization", [0.1, 0.3, 0.5, 0.7, 0.9])
def test_two_queues_forked_and_joined_take_as_long_as_nelson_and_tantawi_say(utilization):
    exact = (12 - utilization) / 8 / (1 - utilization)
    assert solved(fork_join(utilization))["page.latency"] == approx(exact, rel=0.01)
    assert simulated(fork_join(utilization), 1e6)["page.latency"] == approx(exact, rel=0.04)


def test_a_message_is_load_and_no_wait():
    model = shop(rate=20, sends={"price": 0.5})
    for found in (solved(model), simulated(model, 5_000)):
        wanted = (0.005 / 0.9, 10, 0.02 / 0.8)
        assert (found["page.latency"], found["price.throughput"], found["price.latency"]) == approx(wanted, rel=0.03)
    assert (ask(model).headroom, ask(model).bottleneck) == (approx(5, rel=0.01), "price.cores")


def test_users_can_overload_a_tier_with_messages_but_not_with_parallel_calls():
    assert not ask(shop(users=200, think=1, sends={"price": 1})).stable
    waiting = ask(shop(users=200, think=1, parallel=True, calls={"stock": 1, "price": 1}))
    assert (waiting.stable, waiting.predicted["page.throughput"]) == (True, approx(50, rel=0.02))


@pytest.mark.slow
def test_random_fan_outs_against_the_simulator():
    assert np.median([abs(errors(*fanned_out(seed), 20_000)[0]) for seed in range(200, 212)]) < 0.05


def test_a_fan_out_is_tracked_and_without_parallel_the_reason_suggests_it():
    page = {"rate": 20, "calls": {"stock": 1, "price": 1}, "sends": {"stock": 0.5}}
    model = guessing(shop(**page, parallel=True), {"stock.demand": 0.018})
    windows = simulated_windows(model, [{}] * 50, 60)
    last = track(guessing(model, {"page.demand": 0.05, "price.demand": 0.002}), windows, 60)[-1]
    assert [last.parameters[f"{e}.demand"].value for e in ("page", "stock", "price")] == approx(
        [0.005, 0.018, 0.02], rel=0.1
    )
    assert last.trusted
    assert "`parallel: true`" in track(shop(**page), windows, 60)[-1].unreliable


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ({"parallel": True}, "no `calls`"),
        ({"sends": {"prize": 1}}, "did you mean 'price'"),
        ({"sends": {"page": 1}}, "cycle"),
    ],
)
def test_what_cant_be_meant_is_refused(page, message):
    with pytest.raises(ValidationError, match=message):
        network_of(shop(rate=1, **page))


def test_a_model_with_parallel_calls_is_tracked_past_warm_up():
    model = shop(rate=20, parallel=True, calls={"stock": 1, "price": 1})
    reports = track(model, simulated_windows(model, [{}] * 30))
    assert ({report.outcome for report in reports}, reports[-1].warming_up) == ({"tracked"}, False)
