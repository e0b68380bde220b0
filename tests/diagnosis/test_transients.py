"""What production does, and which of it is drift."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from queuesight.common.window import Window
from tests.support.habits import GUESSED, NETWORK, WINDOW, column, cycle, windows_of
from tests.support.models import START, events, monitor_of, track

DAY, LEARNED = 240, 480  # windows


@pytest.fixture(scope="module")
def go_on():
    """Gives the reports of a schedule that follows two healthy days."""
    learned = monitor_of(GUESSED, WINDOW)
    reports = [learned.step(window) for window in windows_of(cycle(LEARNED, DAY))]
    assert not reports[-1].drift

    def run(schedule, spoil=lambda _, values: values):
        monitor = monitor_of(GUESSED, WINDOW)
        monitor.state = learned.state
        windows = enumerate(windows_of(schedule, seed=2))
        return [
            monitor.step(Window(w.time + LEARNED * WINDOW, spoil(i, {"cpu.replicas": 2} | w.values)))
            for i, w in windows
        ]

    return run


def suspected(reports):
    return {suspect.subject for report in reports for suspect in report.suspects}


@pytest.mark.slow
def test_a_regression_gets_one_alert_with_its_evidence_and_a_rollback_clears_it(go_on):
    schedule = cycle(100, DAY)
    column(schedule, "find.demand")[20:70] *= 1.3
    reports = go_on(schedule)
    [(raised, event)], [(cleared, _)] = events(reports, "drift"), events(reports, "drift_cleared")
    assert (event.subject, 20 < raised < 32, 70 < cleared < 85) == ("find.demand", True, True)
    assert event.low < 1.3 * event.before < event.high
    for part in ("find.demand rose", "since 2026-01-01 08:2", "95% interval", "find.latency +", "takes headroom from"):
        assert part in reports[60].drift_evidence["find.demand"]
    assert reports[69].parameters["find.demand"].baseline == approx(
        reports[19].parameters["find.demand"].baseline, rel=0.1
    )
    assert 1.15 <= reports[19].drift_detectable["find.demand"] < 1.3


def test_a_new_replica_that_runs_cold_is_only_a_suspect(go_on):
    schedule = cycle(70, DAY)
    column(schedule, "cpu.replicas")[20:] = 3
    schedule[20:, NETWORK.spans["demand"]] *= 1 + 0.8 * np.exp(-np.arange(50) / 5)[:, None]
    reports = go_on(schedule)
    assert not events(reports, "drift")
    assert (reports[22].suspects[0].subject, reports[-1].suspects) == ("cpu.cost", [])


def test_a_job_is_only_a_suspect(go_on):
    schedule = cycle(230, DAY)
    column(schedule, "cpu.background")[np.arange(230) % 60 // 10 == 2] = 0.4
    reports = go_on(schedule)
    assert not events(reports, "drift")
    assert {report.suspects[0].subject for report in reports[22:30]} == {"cpu.background"}
    assert all(subject.endswith(".rate") for subject in suspected(reports[32:60]))  # its day is short and steep
    assert events(reports, "set_aside")[0][1].subject == "cpu.background"


@pytest.mark.slow
def test_a_release_that_was_rolled_back_alerts_again_at_the_same_time_of_day(go_on):
    schedule = cycle(300, DAY)
    column(schedule, "find.demand")[np.arange(300) % DAY // 20 == 1] *= 1.5
    assert [(i % DAY // 10, event.subject) for i, event in events(go_on(schedule), "drift")] == [(2, "find.demand")] * 2


def test_a_few_timeouts_are_no_drift(go_on):
    reports = go_on(cycle(60, DAY), lambda i, values: values | {"pay.latency": values["pay.latency"] + (i % 7 == 3)})
    assert not events(reports, "drift")
    assert [report.condition for report in reports[2:5]] == ["healthy", "slow", "healthy"]


def test_through_an_overload_replicas_only_rise_and_the_estimates_come_back(go_on):
    def refusing(i, values):
        """What gets through is what the cores can do, and it waits in a full queue."""
        if not 20 <= i < 32:
            return values
        served = {f"{name}.rate": 2.68 * rate for name, rate in (("list", 30), ("find", 12), ("pay", 5))}
        return values | served | {"cpu.busy": 3.98, "list.latency": 1.5, "find.latency": 3.0, "pay.latency": 6.0}

    reports = go_on(cycle(60, DAY), refusing)
    needed = [report.horizons["0s"].replicas["cpu"] for report in reports[19:32]]
    assert needed == sorted(needed)
    assert min(needed[1:]) > 2
    assert all(report.trusted and not report.drift for report in reports)
    assert {(report.condition, report.suspects[0].subject[-5:]) for report in reports[20:32]} == {
        ("overloaded", ".rate")
    }
    for address in NETWORK.addresses("demand"):
        assert reports[42].parameters[address].value == approx(reports[19].parameters[address].value, rel=0.15)


def test_a_quiet_night_is_no_drift(go_on):
    schedule = cycle(120, DAY)
    schedule[20:100, NETWORK.spans["rate"]] *= np.where(np.arange(80) < 40, 0.005, 0.0003)[:, None]
    reports = go_on(schedule)
    assert not events(reports, "drift")
    assert (reports[90].condition, reports[-1].condition) == ("idle", "healthy")


def test_without_cpu_a_slower_dependency_is_only_a_slower_route():
    schedule = cycle(260, DAY)
    column(schedule, "find.delay")[220:] *= 2.5
    guesses = {name: {"rate": 10, "demand": 0.02, "delay": 0.03} for name in NETWORK.entries}
    model = GUESSED | {"tasks": {"app": {"processor": "cpu", "entries": guesses}}}
    reports = track(model, windows_of(schedule, signals=NETWORK.addresses("rate", "latency")), WINDOW)
    [(_, event)] = events(reports, "drift")
    assert (event.subject, "CPU and waiting can't be told apart" in event.detail) == ("find.latency", True)


@pytest.mark.slow
def test_a_creep_of_3_percent_a_day_is_reported():
    """Each window stands for a quarter of an hour."""
    schedule = cycle(14 * 96, 96)
    column(schedule, "find.demand")[:] *= 1.03 ** (np.arange(len(schedule)) / 96)
    windows = [replace(w, time=START + 15 * (w.time - START)) for w in windows_of(schedule)]
    raised = events(track(GUESSED, windows, 15 * WINDOW), "drift")
    assert {event.subject for _, event in raised} == {"find.demand"}
    assert raised[0][0] < 10 * 96


@pytest.mark.slow
def test_a_delay_that_creeps_is_not_left_as_cpu():
    """In its first hours it is as well explained by its route's demand."""
    schedule = cycle(1800, 480, seed=3)
    column(schedule, "pay.delay")[600:] *= np.linspace(1, 1.6, 1200)
    last = track(GUESSED, windows_of(schedule, seed=3), WINDOW)[-1]
    assert last.parameters["pay.demand"].value == approx(0.08, rel=0.05)
    assert "pay.demand" not in last.drift


@pytest.mark.slow
def test_chance_seldom_raises_an_alert():
    runs = [track(GUESSED, windows_of(cycle(LEARNED, DAY), seed), WINDOW) for seed in range(1, 7)]
    assert sum(len(events(reports, "drift")) for reports in runs) <= 1
    assert np.mean([bool(report.drift) for reports in runs for report in reports]) < 0.002


@pytest.mark.slow
def test_under_constant_load_the_estimates_stay_put():
    reports = track(GUESSED, windows_of(np.tile(NETWORK.values, (500, 1))), WINDOW)
    for address in NETWORK.addresses("demand"):
        found = np.array([report.parameters[address].value for report in reports[100:]])
        assert np.quantile(np.abs(found / np.median(found) - 1), 0.9) < 0.15  # the tolerance
