import numpy as np
import pytest
from pytest import approx

from queuesight.common.errors import InputError
from queuesight.common.window import Window
from tests.support import habits
from tests.support.models import (
    DEMANDS,
    ONE_QUEUE,
    START,
    TWO_TIERS,
    events,
    guessing,
    monitor_of,
    noisy_windows,
    simulated_windows,
    track,
)


def demands(*stretches):
    return noisy_windows(ONE_QUEUE, [{"api.demand": demand} for demand, count in stretches for _ in range(count)], 0.01)


def test_traffic_alone_raises_nothing_and_a_regression_is_named_and_cleared():
    loads = [{"browse.rate": 40 + 25 * np.sin(i / 15), "buy.rate": 14 + 8 * np.cos(i / 9)} for i in range(220)]
    changes = [load | ({"query.demand": 0.013} if 120 <= i < 170 else {}) for i, load in enumerate(loads)]
    reports = track(TWO_TIERS, simulated_windows(TWO_TIERS, changes))
    [(raised, event)], [(cleared, _)] = events(reports, "drift"), events(reports, "drift_cleared")
    assert event.subject == "query.demand"
    assert (event.before, event.after) == approx((0.01, 0.013), rel=0.06)
    assert event.since == approx(START + 121 * 30, abs=60)
    assert 130 < raised < 134  # held for six minutes
    assert 170 < cleared < 180
    assert reports[160].drift == ["query.demand"]


@pytest.mark.slow
def test_a_lasting_regression_that_shows_only_faintly_is_one_alert():
    schedule = habits.cycle(800, day=400, seed=3)
    habits.column(schedule, "pay.demand")[400:] *= 1.3
    reports = track(habits.GUESSED, habits.windows_of(schedule, 3, burst=2), habits.WINDOW)
    assert [event.subject for _, event in events(reports, "drift")] == reports[-1].drift == ["pay.demand"]


@pytest.mark.parametrize("change", [(0.011, 40), (0.02, 2)], ids=["too small", "too short"])
def test_a_change_must_be_large_and_lasting(change):
    assert not events(track(ONE_QUEUE, demands((0.01, 30), change, (0.01, 10)), track=["api.demand"]), "drift")


def test_tolerance_and_duration_are_settings():
    reports = track(
        ONE_QUEUE, demands((0.01, 30), (0.011, 20)), track=["api.demand"], drift={"tolerance": "5%", "for": 10}
    )
    assert 39 <= events(reports, "drift")[0][0] <= 42


def test_it_clears_with_hysteresis():
    reports = track(ONE_QUEUE, demands((0.01, 30), (0.013, 20), (0.0112, 30), (0.0103, 15)), track=["api.demand"])
    assert (reports[79].drift, reports[-1].drift) == (["api.demand"], [])


@pytest.mark.slow
def test_a_slow_creep_is_measured_from_the_baseline():
    reports = track(ONE_QUEUE, demands((0.01, 30), *((0.01 * 1.0003**i, 1) for i in range(1200))), track=["api.demand"])
    assert reports[-1].drift == ["api.demand"]
    assert reports[-1].drift_ratios["api.demand"] > 1.2


def test_a_new_level_is_accepted_in_time():
    reports = track(ONE_QUEUE, demands((0.01, 30), (0.02, 40)), track=["api.demand"], drift={"accept_after": "10m"})
    found = next(i for i, report in enumerate(reports) if report.drift_ratios.get("api.demand", 1) > 1.15)
    assert found == 32
    assert [i for i, _ in events(reports, "drift_accepted")] == [found + 20]
    assert (reports[-1].drift, reports[-1].parameters["api.demand"].baseline) == ([], approx(0.02, rel=0.02))


def test_an_old_rise_that_only_now_passes_the_tolerance_alerts_and_is_accepted_no_sooner_than_a_new_one():
    windows = demands((0.01, 30), (0.0114, 60), (0.0125, 70))
    reports = track(ONE_QUEUE, windows, track=["api.demand"], drift={"accept_after": "20m"})
    [(raised, _)], [(accepted, _)] = events(reports, "drift"), events(reports, "drift_accepted")
    assert 90 <= raised <= 105 and 130 <= accepted <= 145


def test_a_rise_that_is_not_tracked_is_a_suspect_until_it_is_accepted_too():
    windows = noisy_windows(ONE_QUEUE, [{}] * 30 + [{"api.delay": 0.02}] * 40, 0.01)
    reports = track(ONE_QUEUE, windows, track=["api.demand"], drift={"accept_after": "10m"})
    [suspect] = reports[45].suspects
    assert (suspect.subject, suspect.seconds) == ("api.delay", approx(0.02, rel=0.1))
    assert suspect.ratio < 1e4
    assert [(i, event.subject) for i, event in events(reports, "drift_accepted")] == [(54, "api.delay")]
    assert (events(reports, "drift"), reports[-1].suspects) == ([], [])


@pytest.mark.parametrize(("afterwards", "alerts"), [(0.01, []), (0.02, [72])])
def test_windows_that_measure_nothing_raise_no_alert(afterwards, alerts):
    windows = demands((0.01, 30), (0.02, 42), (afterwards, 3))
    windows[36:72] = (Window(window.time, {"cpu.replicas": 1}) for window in windows[36:72])
    assert [i for i, _ in events(track(ONE_QUEUE, windows), "drift")] == alerts


def test_a_new_level_is_accepted_on_request():
    monitor, windows = monitor_of(ONE_QUEUE, track=["api.demand"]), demands((0.01, 30), (0.02, 30))
    with pytest.raises(InputError, match="warming up"):
        monitor.accept()
    assert [monitor.step(window) for window in windows[:40]][-1].drift == ["api.demand"]
    with pytest.raises(InputError, match=r"did you mean 'api.demand'"):
        monitor.accept(["api.demnd"])
    monitor.accept()
    assert not any(monitor.step(window).drift for window in windows[40:])


def test_where_demands_cant_be_told_apart_the_cost_of_the_tier_alerts():
    windows = noisy_windows(TWO_TIERS, [{}] * 40 + [{"buy.demand": 0.035}] * 30, signals=["web.busy", "db.busy"])
    reports = track(TWO_TIERS, windows, track=DEMANDS)
    assert [event.subject for _, event in events(reports, "drift")] == ["web.cost"]
    assert reports[-1].drift_ratios["web.cost"] == approx((30 * 0.008 + 10 * 0.035) / 0.44, rel=0.03)


def test_a_shift_to_a_dearer_request_is_no_drift_even_where_it_was_never_seen_before():
    windows = noisy_windows(TWO_TIERS, [{}] * 40 + [{"buy.rate": 35}] * 40, signals=["web.busy", "db.busy"])
    assert not events(track(guessing(TWO_TIERS, dict.fromkeys(DEMANDS, 0.005)), windows, track=DEMANDS), "drift")
