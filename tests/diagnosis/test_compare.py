"""Two stretches of a simulated service."""

import numpy as np
import pytest

from queuesight.diagnosis.compare.comparison import compare_windows
from tests.support.canaries import Stable, judged_canary
from tests.support.models import TWO_TIERS, monitor_of, simulated_windows


def compared(change, windows=40, seed=1, browse=30, buy=10):
    def side(browse, buy, more, seed):
        loads = [
            {"browse.rate": browse * (1 + 0.15 * np.sin(i / 5)), "buy.rate": buy * (1 + 0.2 * np.sin(i / 3))}
            for i in range(windows)
        ]
        return simulated_windows(TWO_TIERS, [load | more for load in loads], seed=seed)

    return compare_windows(
        monitor_of(TWO_TIERS).service.question(30), side(30, 10, {}, seed), side(browse, buy, change, seed + 100)
    )


@pytest.mark.parametrize(("address", "value", "ratio"), [("query.demand", 0.013, 1.3), ("buy.delay", 0.06, 2.0)])
def test_a_change_is_named_and_sized_under_another_load_and_mix(address, value, ratio):
    result = compared({address: value}, browse=33, buy=14)
    assert (result.verdict, result.dearer) == ("dearer", [address])
    assert result.parameters[address].low < ratio < result.parameters[address].high


def test_more_traffic_alone_is_not_dearer():
    assert "dearer" not in {compared({}, seed=seed, browse=55, buy=25).verdict for seed in range(3)}
    assert compared({}).verdict == "same"


def test_too_little_data_is_undecided_and_says_how_much_is_missing():
    result = compared({"query.demand": 0.013}, windows=3)
    assert (result.verdict, result.more_seconds) == ("undecided", 60)


def test_a_swinging_load_does_not_pass_idle_cpu_off_as_a_cheaper_canary():
    results = [judged_canary(Stable(80, 2, swing=0.3), 1.0, seed) for seed in range(10)]
    assert {result.verdict for result in results} <= {"same", "undecided"}
    assert [result.cost.ratio for result in results] == pytest.approx([1.0] * 10, abs=0.1)


def test_a_cost_that_clearly_falls_with_load_is_allowed_for():
    stable = Stable(80, 3, swing=0.7, elasticity=-0.15)
    assert judged_canary(stable, 1.0, seed=0).cost.ratio == pytest.approx(1.0, abs=0.06)
    assert judged_canary(stable, 1.2, seed=0).verdict == "dearer"
