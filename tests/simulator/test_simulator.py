import pytest
from pytest import approx

from tests.support.models import TWO_TIERS, simulated, web_system


@pytest.mark.parametrize(("think", "throughput"), [(0.5, 168), (2.5, 39)])
def test_the_simulator_gives_the_throughputs_of_zheng_and_others(think, throughput):
    assert simulated(web_system(think), 1500)["page.throughput"] == approx(throughput, rel=0.02)


def test_the_simulator_repeats_itself_for_a_seed_only():
    assert simulated(TWO_TIERS, 20, seed=3) == simulated(TWO_TIERS, 20, seed=3) != simulated(TWO_TIERS, 20, seed=4)
