import numpy as np
import pytest
from pytest import approx

from queuesight.calibration.methods import METHODS
from queuesight.calibration.problem import Estimate
from tests.support.models import (
    DEMANDS,
    ONE_QUEUE,
    TWO_TIERS,
    events,
    monitor_of,
    noisy_windows,
    simulated_windows,
    track,
)

SLUGGISH = {"type": "ekf", "qfac": 0.001, "rfac": 0.05}
STEP = [{}] * 30 + [{"api.demand": 0.025}] * 15


def run(changes=STEP, **recalibration):
    return track(
        ONE_QUEUE,
        noisy_windows(ONE_QUEUE, changes, 0.01),
        track=["api.demand"],
        tracker=SLUGGISH,
        recalibration=recalibration,
    )


@pytest.mark.parametrize("method", ["auto", "least-squares", "single-qp", "nested-qp", "gray-box", "utilization"])
def test_a_step_reseeds_a_tracker_that_would_lag(method):
    reports = run(method=method)
    assert [i for i, report in enumerate(reports) if report.recalibrated] == [32]
    assert reports[31].parameters["api.demand"].value < 0.013
    assert reports[32].parameters["api.demand"].value == approx(0.025, rel=0.03)
    assert reports[33].mpard < 0.1
    assert reports[-1].parameters["api.demand"].baseline == approx(0.01, rel=0.02)


def test_only_the_windows_since_the_last_change_are_fitted():
    reports = run([{}] * 30 + [{"api.demand": 0.018}] + [{"api.demand": 0.035}] * 2)
    assert reports[32].parameters["api.demand"].value == approx(0.035, rel=0.03)


def test_one_wild_window_is_not_fitted():
    reports = run([*STEP[:32], {"api.demand": 0.042}])
    assert [event.outcome for _, event in events(reports, "recalibration")] == ["rejected"]


def test_the_threshold_and_the_cool_down_hold_it_back():
    assert not events(run(mpard=0.9), "recalibration")
    changes = [{}] * 30 + [{"api.demand": 0.025}] * 4 + [{}] * 30
    assert [i for i, _ in events(run(changes, cool_down="3m"), "recalibration")] == [32, 40]


def test_a_gap_that_sampling_noise_explains_triggers_nothing():
    reports = track(ONE_QUEUE, simulated_windows(ONE_QUEUE, [{"api.rate": 0.4}] * 300), track=["api.demand"])
    assert sum((report.mpard or 0) > 0.25 for report in reports) > 50
    assert len(events(reports, "recalibration")) <= 1


def test_what_did_not_move_stays_well_known():
    reports = track(TWO_TIERS, noisy_windows(TWO_TIERS, [{}] * 80 + [{"query.demand": 0.022}] * 3, 0.03), track=DEMANDS)
    assert reports[-1].recalibrated
    assert (
        reports[-1].parameters["buy.demand"].relative_error < 1.3 * reports[79].parameters["buy.demand"].relative_error
    )


def far_too_low(_):
    return Estimate("least-squares", ("api.demand",), np.array([0.002]), np.array([[1e-9]]))


def broken(_):
    raise ZeroDivisionError("no")


@pytest.mark.parametrize("trouble", ["budget", "unsuitable", "error", "worse"])
def test_a_recalibration_that_fails_changes_nothing(trouble, monkeypatch):
    method = {"unsuitable": "departures"}.get(trouble, "least-squares")
    if trouble == "error":
        monkeypatch.setitem(METHODS, method, broken)
    elif trouble == "worse":
        monkeypatch.setitem(METHODS, method, far_too_low)
    monitor = monitor_of(ONE_QUEUE, track=["api.demand"], tracker=SLUGGISH, recalibration={"method": method})
    reports = [monitor.step(window, lambda: trouble == "budget") for window in noisy_windows(ONE_QUEUE, STEP, 0.01)]
    assert events(reports, "recalibration")[0][1].outcome == ("rejected" if trouble == "worse" else "failed")
    assert [report.parameters for report in reports] == [report.parameters for report in run(mpard=1e6)]
