import math
from dataclasses import replace

import pytest
from pytest import approx

from queuesight.common.window import Window
from tests.support.models import DEMANDS, ONE_QUEUE, TWO_TIERS, events, noisy_windows, track

BAD = [
    ("busy", 1.7e9, "impossible"),
    ("busy", 0.0, "zero"),
    ("busy", 1e-6, "spike"),
    ("busy", -0.3, "negative"),
    ("busy", math.nan, "nan"),
    ("busy", math.inf, "infinite"),
    ("rate", 4e8, "impossible"),
    ("rate", 4e4, "spike"),
    ("rate", 0.0, "spike"),
    ("rate", math.nan, "nan"),
    ("rate", math.inf, "infinite"),
    ("latency", 0.0, "zero"),
]


@pytest.mark.parametrize(("quantity", "value", "cause"), BAD)
@pytest.mark.parametrize(
    ("model", "entry", "processor", "tracked"),
    [(ONE_QUEUE, "api", "cpu", None), (TWO_TIERS, "browse", "db", DEMANDS)],
    ids=["one", "two"],
)
def test_one_bad_reading_moves_nothing_and_is_named(model, entry, processor, tracked, quantity, value, cause):
    address, windows = f"{processor if quantity == 'busy' else entry}.{quantity}", noisy_windows(model, [{}] * 40)
    windows[30] = replace(windows[30], values={**windows[30].values, address: value})
    reports = track(model, windows, track=tracked)
    assert reports[30].rejected == {address: cause}
    for report in reports[30:]:
        for name, parameter in report.parameters.items():
            if parameter.identifiable or name.endswith("demand"):
                assert parameter.value == approx(reports[29].parameters[name].value, rel=0.1)
    assert not events(reports, "drift")


@pytest.mark.parametrize(
    "change", [{"api.demand": 0.0002}, {"api.rate": 1, "api.demand": 0.6}], ids=["cheaper", "dearer"]
)
def test_a_wild_change_that_lasts_is_followed(change):
    reports = track(ONE_QUEUE, noisy_windows(ONE_QUEUE, [{}] * 30 + [change] * 8, 0.01), track=["api.demand"])
    assert "spike" in reports[30].rejected.values()
    assert reports[-1].parameters["api.demand"].value == approx(change["api.demand"], rel=0.1)


def test_a_lasting_leap_in_a_throughput_that_stands_in_for_the_rate_is_followed():
    windows = [
        Window(30 * i, {"api.throughput": rate, "cpu.busy": rate / 100}) for i, rate in enumerate([2, 2, 50, 50, 50])
    ]
    assert [report.outcome for report in track(ONE_QUEUE, windows)] == [
        "tracked",
        "tracked",
        "held",
        "tracked",
        "tracked",
    ]


def test_a_leap_in_latency_is_believed_at_once_and_moves_no_estimate():
    windows = noisy_windows(ONE_QUEUE, [{}] * 40)
    windows[30] = replace(windows[30], values={**windows[30].values, "api.latency": 3000.0})
    reports = track(ONE_QUEUE, windows)
    assert (reports[30].rejected, reports[30].condition, reports[31].condition) == ({}, "slow", "healthy")
    assert [r.parameters["api.demand"].value for r in reports[30:]] == approx([0.01] * 10, rel=0.1)
    assert not events(reports, "drift")


def test_no_latency_without_traffic_is_no_fault():
    windows = noisy_windows(ONE_QUEUE, [{"api.rate": 0.5}] * 5)
    windows[-1] = replace(windows[-1], values={"api.rate": 0.0, "api.latency": math.nan, "cpu.busy": 0.0})
    last = track(ONE_QUEUE, windows)[-1]
    assert (last.outcome, last.rejected) == ("idle", {})
