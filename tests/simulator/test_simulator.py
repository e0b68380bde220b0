import pytest
from pytest import approx

from queuesight.simulator.simulation import simulate
from tests.support.models import ONE_QUEUE, TWO_TIERS, network_of, simulated, web_system


@pytest.mark.parametrize(("think", "throughput"), [(0.5, 168), (2.5, 39)])
def test_the_simulator_gives_the_throughputs_of_zheng_and_others(think, throughput):
    assert simulated(web_system(think), 1500)["page.throughput"] == approx(throughput, rel=0.02)


def test_the_simulator_repeats_itself_for_a_seed_only():
    assert simulated(TWO_TIERS, 20, seed=3) == simulated(TWO_TIERS, 20, seed=3) != simulated(TWO_TIERS, 20, seed=4)


def test_batch_arrivals_wait_as_burke_says():
    network = network_of(ONE_QUEUE)
    found = network.named(simulate(network, network.values[None], 40_000, 1, burst=3).measurements[0])
    assert (found["api.throughput"], found["api.latency"]) == approx((20, 3 * 0.01 / (1 - 0.2)), rel=0.03)
