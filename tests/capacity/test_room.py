"""Headroom that is carried along between searches."""

import numpy as np
import pytest
from pytest import approx

from queuesight.capacity.headroom import headroom
from queuesight.capacity.limits import limits_of
from queuesight.capacity.room import carry, probe_of, room_of
from queuesight.solver.solution import solve
from tests.support.models import TWO_TIERS, chain, monitor_of, network_of, simulated_windows, tier

SERVICE = {"objectives": {"buy.latency": "200ms"}}


def loads(count):
    return [{"browse.rate": 40 + 25 * np.sin(i / 40), "buy.rate": 12 + 5 * np.sin(i / 27)} for i in range(count)]


@pytest.mark.slow
def test_gauges_that_are_carried_along_stay_with_a_fresh_search():
    monitor, searches, errors = monitor_of(TWO_TIERS, **SERVICE), set(), []
    for i, window in enumerate(simulated_windows(TWO_TIERS, loads(300))):
        before, report = monitor.state.model, monitor.step(window)
        searches.add(monitor.state.planning.room.load)
        if i > 30 and monitor.state.model.baseline is before.baseline:  # a new one only shows in the next report
            fresh = monitor.what_if([], 1.0)[1]
            errors.append(abs(report.headroom / fresh.headroom - 1))
            assert report.horizons["0s"].predicted["buy.latency"] == approx(fresh.predicted["buy.latency"], rel=1e-3)
            assert all(report.horizons["0s"].replicas[p] >= needed for p, needed in fresh.replicas.items())
    assert len(searches) < 100
    assert np.median(errors) < 0.02
    assert max(errors) < 0.1


def carried(model, objectives, change):
    """The headroom after the change, from a search before it."""
    network = network_of(model)
    limits, changed = limits_of(network, objectives, 0.7), network.with_values(change)
    found = headroom(network, network.values, solve(network, network.values), limits)
    room, load = room_of(network, network.values, limits, found, 0.0), float(network.total_load(changed))
    return carry(network, solve(network, probe_of(network, changed, load, room)), load, limits, room)


@pytest.mark.parametrize(
    ("delay", "bound", "change"),
    [
        (0.1, 0.12, {"delay": 0.101}),
        (0.1, 0.12, {"delay": 0.099}),
        (0.1, 0.12, {"demand": 0.0104}),
        (0.1, 0.12, {"rate": 30}),
        (0.01, 0.1, {"delay": 0.015}),
        (0.01, 0.1, {"demand": 0.0093}),
    ],
)
def test_carried_headroom_follows_one_queue_by_the_textbook(delay, bound, change):
    entry = {"rate": 20, "demand": 0.01, "delay": delay}
    rate, demand, delay = (entry | change).values()
    most = 1 / demand - 1 / (bound - delay)  # from latency = delay + demand / (1 - rate * demand)
    found = carried(tier({"api": entry}), {"api.latency": bound}, {f"api.{k}": v for k, v in change.items()})
    assert found.factor == approx(most / rate, rel=0.01)


def test_an_objective_that_load_does_not_touch_leaves_carried_headroom_alone():
    model = chain(
        ("web", {}, None, {"api": {"rate": 20, "demand": 0.01}}),
        ("edge", {}, None, {"ping": {"rate": 1, "delay": 0.099}}),
    )
    assert carried(model, {"ping.latency": 0.1}, {"ping.delay": 0.0992}).factor == approx(5, rel=0.01)


def test_an_objective_that_is_now_broken_by_as_much_as_it_had_to_spare_is_searched_for_again():
    model = tier({"api": {"rate": 20, "demand": 0.01, "delay": 0.1}})  # 115.4 ms at the probe
    assert carried(model, {"api.latency": 0.12}, {"api.delay": 0.1096}) is None
