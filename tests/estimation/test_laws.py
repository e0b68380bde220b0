"""The measurement model, against the solver where there is a steady state, and else against the simulator."""

import numpy as np
import pytest
from pytest import approx

from queuesight.common.sparse import picking
from queuesight.estimation.measurement import expect, given_by, linearize
from queuesight.model.network import PARAMETERS
from queuesight.simulator.simulation import simulate
from queuesight.solver.solution import solve
from tests.support.models import TWO_TIERS, chain, fork_join, network_of, tier
from tests.support.random_models import layered


def expected(network, values, measured):
    return network.named(expect(network, values[None], given_by(network, values[None], measured[None])).predicted[0])


@pytest.mark.parametrize(
    "model",
    [
        TWO_TIERS,
        tier({"api": {"rate": 50, "demand": 0.01, "scv": 4}}, discipline="fcfs"),
        tier({"api": {"rate": 20, "demand": 0.03}}, cores=4, quota=1),
        tier({"api": {"rate": 20, "delay": 0.1}}, threads=4),
        fork_join(0.5),
    ],
    ids=["two tiers", "in order", "quota", "pool", "parallel"],
)
def test_with_nothing_measured_the_laws_give_the_steady_state(model):
    network = network_of(model)
    solved = solve(network, network.values).measurements
    assert expected(network, network.values, solved * np.nan) == approx(network.named(solved), rel=0.02, abs=1e-6)


@pytest.mark.parametrize("change", [{"read.demand": 0.08}, {"write.delay": 0.6}, {"page.rate": 250}], ids=str)
@pytest.mark.parametrize("companions", [0.0, 0.1], ids=["as in the textbook", "with a habit of slight bursts"])
def test_they_hold_in_an_overload(change, companions):
    front = {"page": {"rate": 30, "demand": 0.005, "calls": {"read": 1, "write": 0.25}}}
    back = {"read": {"demand": 0.006, "delay": 0.01}, "write": {"demand": 0.01, "delay": 0.03}}
    network = network_of(chain(("web", {"cores": 2}, 40, front), ("db", {"cores": 2}, 3, back)))
    values = network.with_values(change)
    measured = simulate(network, np.tile(values, (3, 1)), 300, 1).measurements[-1]
    assert not solve(network, values).stable
    values[network.spans["companions"].stop - 1] = companions
    values[network.slots["page.rate"].place] = measured[network.slots["page.throughput"].place]
    assert expected(network, values, measured) == approx(network.named(measured), rel=0.12)


def test_a_cpu_that_is_only_busy_hints_at_no_pool():
    entries = {"list": {"rate": 40, "demand": 0.01}, "order": {"rate": 10, "demand": 0.04}}
    predictions = []
    for threads in (None, 1_000):
        network = network_of(chain(("app", {}, threads, entries)))
        measured = solve(network, network.values).measurements
        measured[network.spans["busy_threads"]] = np.nan
        measured[network.spans["latency"]] += 0.1
        predictions.append(expected(network, network.values, measured))
    assert predictions[0] == approx(predictions[1])


def test_a_timer_inside_a_worker_leaves_the_wait_to_its_caller():
    model = chain(
        ("web", {}, None, {"page": {"rate": 12, "calls": {"work": 1}}}), ("app", {}, 2, {"work": {"delay": 0.1}})
    )
    model["tasks"]["app"]["timer"] = "inside"
    network = network_of(model)
    wait = 0.1 * 0.6**2 / (1 - 0.6**2)  # of M/M/2
    solved = solve(network, network.values).measurements
    simulated = simulate(network, network.values[None], 5000, 1).measurements[0]
    for found in (network.named(solved), network.named(simulated), expected(network, network.values, solved)):
        assert (found["work.latency"], found["page.latency"]) == approx((0.1, 0.1 + wait), rel=0.04)


@pytest.mark.parametrize("seed", range(0, 20, 2))
def test_nudges_that_share_an_evaluation_act_as_each_does_alone(seed):
    network, values = layered(seed)
    network.shape.timed_inside[:] = seed % 4 // 2
    measured = solve(network, values).measurements
    measured[np.random.default_rng(seed).random(len(measured)) < seed / 20] = np.nan
    given, places = given_by(network, values[None], measured[None]), network.places(network.addresses(*PARAMETERS))
    nudges = picking(places, values[places], len(values))
    ([predicted], _), jacobian = linearize(network, values[None], given, nudges, np.arange(len(measured)))
    alone = expect(network, values + 1e-3 * nudges.dense(), given).predicted
    assert jacobian.dense() == approx((alone / predicted - 1).T / 1e-3, abs=1e-6)
