import math

import numpy as np
import pytest
from pytest import approx

from queuesight.estimation.tails import by_address
from queuesight.model.network import PERCENTILES
from queuesight.solver.solution import solve
from tests.support.models import network_of, tier
from tests.support.random_models import errors, layered


def tails(model):
    network = network_of(model)
    return by_address(network, solve(network, network.values), network.addresses(*PERCENTILES), {})


def longer_than(time, servers, load):
    """The share of requests in M/M/c, with a service time of 1."""
    waiting = load**servers / math.factorial(servers) / (1 - load / servers)
    erlang_c = waiting / (waiting + sum(load**n / math.factorial(n) for n in range(servers)))
    drain = servers - load
    return math.exp(-time) + erlang_c * (math.exp(-drain * time) - math.exp(-time)) / (1 - drain)


@pytest.mark.parametrize("servers", [1, 3, 16])
@pytest.mark.parametrize("utilization", [0.05, 0.6, 0.95])
@pytest.mark.parametrize("kind", ["cores", "threads"])
def test_percentiles_of_m_m_c_are_exact(servers, utilization, kind):
    load = servers * utilization
    cores = tier({"api": {"rate": load, "demand": 1}}, cores=servers, discipline="fcfs")
    found = tails(cores if kind == "cores" else tier({"api": {"rate": load, "delay": 1}}, threads=servers))
    for name, share in PERCENTILES.items():
        assert longer_than(found[f"api.{name}"], servers, load) == approx(1 - share, rel=1e-4)


@pytest.mark.slow
def test_percentiles_of_layered_models_against_the_simulator():
    _, p95, p99, _ = np.median(np.abs([errors(*layered(seed), 20_000) for seed in range(200, 212)]), axis=0)
    assert (p95 < 0.08, p99 < 0.12) == (True, True)


@pytest.mark.parametrize(
    "entry", [{"rate": 0}, {"rate": 0, "demand": 1, "scv": 0}, {"rate": 9, "demand": 1, "scv": 100}]
)
def test_percentiles_are_finite_and_in_order_at_the_extremes(entry):
    found = list(tails(tier({"api": entry}, discipline="fcfs")).values())
    assert found == sorted(found)
    assert 0 <= found[0] <= found[-1] < math.inf
