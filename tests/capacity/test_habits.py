"""Capacity of services that don't obey the textbook, against the simulator."""

import numpy as np
import pytest
from pytest import approx

from queuesight.estimation.history import MAX_ROWS, History, admit
from tests.support.habits import GUESSED, NETWORK, ROUTES, WINDOW, cycle, latency_under, load_of, windows_of
from tests.support.models import ONE_QUEUE, monitor_of, noisy_windows, tier, track

DAY = 240  # windows; the memory goes by load, so a short day serves
BEYOND = {f"{name}.rate": 1.95 * route["rate"] for name, route in ROUTES.items()}  # 1.3 times the peak


@pytest.mark.slow
@pytest.mark.parametrize("habit", [{}, {"elasticity": -0.25}, {"elasticity": 0.1}, {"burst": 3}], ids=str)
def test_headroom_points_to_a_load_never_seen_by_night_and_by_day(habit):
    monitor = monitor_of(GUESSED, WINDOW, objectives={"find.latency": latency_under(BEYOND, **habit)})
    reports = [monitor.step(window) for window in windows_of(cycle(3 * DAY, DAY, wander=0), **habit)]
    last, limit = sorted(reports[-DAY:], key=load_of), sum(BEYOND.values())
    for part in (last[: DAY // 4], last[-DAY // 4 :]):
        assert np.median([load_of(r) * (r.headroom or 0) for r in part]) == approx(limit, rel=0.1)
    assert np.mean([(r.headroom_low or 0) <= limit / load_of(r) <= (r.headroom_high or 0) for r in last]) > 0.85
    assert last[0].highest_load * load_of(last[0]) == approx(load_of(last[-1]), rel=0.15)
    assert all(report.trusted and not report.drift for report in reports)
    _, answer = monitor.what_if([f"{address}={rate}" for address, rate in BEYOND.items()], 1)
    assert answer.headroom == approx(1, abs=0.1)


def test_the_interval_widens_with_the_distance_from_any_load_seen():
    def width(rate):
        last = track(ONE_QUEUE, noisy_windows(ONE_QUEUE, [{"api.rate": rate}] * 60), objectives={"api.latency": 0.05})[
            -1
        ]
        assert last.headroom_low < 80 / rate < last.headroom_high
        return last.headroom_high / last.headroom_low

    assert width(5) > 1.2 * width(20) > 1.2**2 * width(70)


def test_the_memory_is_bounded_and_keeps_a_load_that_was_rare():
    history, rng = History(), np.random.default_rng(1)
    for i in range(3 * MAX_ROWS):
        history = admit(history, NETWORK, i * 600, {"list.rate": 300 if i == 5 else rng.uniform(10, 40)}, 600)
    assert (len(history.table), history.table.cells.max()) == (MAX_ROWS, 300)


def cheaper_under_load(rates):
    """Windows of one queue, whose requests take 10 ms at 20 a second, and 7 ms at 66."""
    changes = [{"api.rate": rate, "api.demand": 0.01 * (rate / 20) ** -0.3} for rate in rates]
    return noisy_windows(ONE_QUEUE, changes, seconds=60)


def test_a_cost_follows_a_load_never_seen_and_comes_back_with_it():
    reports = track(ONE_QUEUE, cheaper_under_load([20] * 60 + [66] * 10 + [20] * 30), 60)
    demands = [report.parameters["api.demand"].value for report in reports]
    assert (demands[62], demands[71]) == approx((0.007, 0.01), rel=0.08)
    assert {suspect.subject for report in reports for suspect in report.suspects} == {"api.rate"}


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_cost_in_a_surge_is_true_and_steadier_than_a_single_window_shows_it(seed):
    """A young baseline has a trend by chance, which says nothing of three times its load."""
    rates = np.repeat([20, 60], [30, 40]) * np.exp(np.random.default_rng(seed).normal(0, 0.1, 70))
    windows = noisy_windows(ONE_QUEUE, [{"api.rate": rate} for rate in rates], 0.05, seed, seconds=5)
    demands = [report.parameters["api.demand"].value for report in track(ONE_QUEUE, windows, 5)[45:]]
    assert np.diff(np.log(demands)).std() < 0.05 / 2
    assert np.mean(demands) == approx(0.01, rel=0.04)


@pytest.mark.parametrize("seed", range(1, 9))
def test_a_surge_that_queues_otherwise_than_the_model_says_is_no_drift(seed):
    """The tier serves in order, and the model shares its core. A light load hardly shows the difference."""
    routes = {
        "read": {"rate": 100, "demand": 0.002, "delay": 0.004},
        "write": {"rate": 10, "demand": 0.008, "delay": 0.012},
    }
    loads = [*(0.8 + 0.2 * np.sin(np.arange(60) / 8)), *[2.4] * 20]
    rates = [{"read.rate": 100 * load, "write.rate": 10 * load} for load in loads]
    reports = track(tier(routes), noisy_windows(tier(routes, discipline="fcfs"), rates, 0.02, seed, 60), 60)
    assert reports[-1].trusted
    assert not any(report.drift for report in reports)


def test_the_first_baseline_knows_how_demands_follow_load():
    last = track(ONE_QUEUE, cheaper_under_load([*np.linspace(10, 60, 20), 60]), 60)[-1]
    assert last.parameters["api.demand"].baseline == approx(0.01 * 3**-0.3, rel=0.04)


def test_the_interval_stays_narrow_while_costs_are_below_their_baseline():
    """At the baseline's costs, the load that is now the limit would be an overload."""
    windows = cheaper_under_load([20] * 60 + [50] * 5)
    last = track(ONE_QUEUE, windows, 60, objectives={"api.p95": 0.5})[-1]
    assert last.headroom / 3 < last.headroom_low < last.headroom_high < 3 * last.headroom
