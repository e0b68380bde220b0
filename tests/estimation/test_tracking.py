"""The default tracker, against the simulator and against windows of known truth."""

import math
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from queuesight.common.window import Window
from queuesight.estimation.imm import combine
from queuesight.monitor.state import STATE
from tests.support.models import (
    DEMANDS,
    ONE_QUEUE,
    START,
    TWO_TIERS,
    events,
    guessing,
    monitor_of,
    network_of,
    noisy_windows,
    numbers_in,
    simulated_windows,
    tier,
    track,
    web_system,
)

TRUTH = {"browse.demand": 0.008, "buy.demand": 0.02, "query.demand": 0.01}


def values(report):
    return {address: parameter.value for address, parameter in report.parameters.items()}


def test_steps_of_the_think_time_are_followed_within_honest_intervals():
    thinks = [0.5, 2.5, 1.0, 0.3, 1.6] * 2
    truth = np.repeat(thinks, 20)
    windows = simulated_windows(web_system(), [{"page.think": think} for think in truth], 15.7)
    found = [report.parameters["page.think"] for report in track(web_system(), windows, 15.7, track=["page.think"])]
    assert np.mean([abs(p.value / think - 1) for p, think in zip(found, truth, strict=True)]) < 0.04
    assert 0.88 <= np.mean([p.low <= think <= p.high for p, think in zip(found, truth, strict=True)]) < 1


@pytest.mark.parametrize("factors", [(100, 100, 100), (0.01, 0.01, 0.01), (100, 0.01, 1)])
@pytest.mark.parametrize("tracker", ["imm", "ekf"])
def test_first_guesses_may_be_wrong_by_a_hundred_times(factors, tracker):
    model = guessing(
        TWO_TIERS, {address: TRUTH[address] * factor for address, factor in zip(TRUTH, factors, strict=True)}
    )
    windows = noisy_windows(TWO_TIERS, [{"buy.rate": 6 + i % 9} for i in range(25)], 0.01)
    reports = track(model, windows, track=DEMANDS, tracker={"type": tracker})
    assert {address: values(reports[-1])[address] for address in TRUTH} == approx(TRUTH, rel=0.1)


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_the_noise_is_learned(noise):
    reports = track(ONE_QUEUE, noisy_windows(ONE_QUEUE, [{}] * 400, noise), track=["api.demand"])
    errors = np.array([values(report)["api.demand"] / 0.01 - 1 for report in reports[100:]])
    assert errors.std() < noise / 2
    assert np.mean([report.modes["steady"] for report in reports[100:]]) > 0.85


@pytest.mark.parametrize(
    ("signals", "chosen"),
    [
        (["web.busy"], {"browse.demand", "buy.demand", "web.background"}),
        (["db.busy", "query.latency"], {"query.demand", "query.delay", "db.background"}),
        (["query.latency"], {"query.demand"}),
    ],
)
def test_with_no_track_it_chooses_what_the_signals_determine(signals, chosen):
    assert set(track(TWO_TIERS, noisy_windows(TWO_TIERS, [{}], signals=signals))[0].parameters) == chosen


def test_a_missing_signal_drops_out_and_is_not_filled_in():
    windows = noisy_windows(TWO_TIERS, [{}] * 30 + [{"query.demand": 0.015}] * 10, 0.01)
    windows[30:] = [Window(w.time, {a: v for a, v in w.values.items() if a != "db.busy"}) for w in windows[30:]]
    assert values(track(TWO_TIERS, windows, track=DEMANDS)[-1])["query.demand"] == approx(0.015, rel=0.03)


def test_a_missing_rate_is_not_taken_for_a_change_in_demand():
    windows = noisy_windows(TWO_TIERS, [{}] * 30 + [{"buy.rate": 20}] * 5, 0.01)
    windows[30:] = [Window(w.time, {a: v for a, v in w.values.items() if a != "buy.rate"}) for w in windows[30:]]
    assert values(track(TWO_TIERS, windows, track=DEMANDS)[-1]) == approx(TRUTH, rel=0.05)


def test_a_window_with_few_requests_weighs_little():
    def moved(rate):
        windows = noisy_windows(ONE_QUEUE, [{"api.rate": 1}] * 40 + [{"api.rate": rate, "api.demand": 0.015}], 0.15)
        before, after = (
            values(report)["api.demand"] for report in track(ONE_QUEUE, windows, track=["api.demand"])[-2:]
        )
        return after / before - 1

    assert abs(moved(0.03)) < 0.02 < 0.2 < moved(8)


@pytest.mark.slow
def test_a_fixed_mix_leaves_the_split_of_one_cpu_figure_open_but_its_variance_bounded():
    loads = [{"browse.rate": 30 * f, "buy.rate": 10 * f} for f in 1 + 0.3 * np.sin(np.arange(3000) / 50)]
    reports = track(
        TWO_TIERS,
        noisy_windows(TWO_TIERS, loads, signals=["web.busy", "db.busy"]),
        track=DEMANDS,
        capacity={"horizons": []},
    )
    for report in reports[5:]:
        assert [p.identifiable for p in report.parameters.values()] == [False, False, True]
        assert report.parameters["buy.demand"].high < 0.5
    assert not events(reports, "drift")


@pytest.mark.slow
def test_a_week_of_idleness_leaves_the_estimate_alone_and_its_variance_bounded():
    monitor = monitor_of(ONE_QUEUE, 300, track=["api.demand"], capacity={"horizons": []})
    for window in noisy_windows(ONE_QUEUE, [{}] * 30, seconds=300):
        monitor.step(window)
    idle = {"api.rate": 0, "api.latency": math.nan, "cpu.busy": 0.002}
    reports = [monitor.step(Window(START + 300 * i, idle)) for i in range(31, 31 + 2016)]
    assert {report.outcome for report in reports[1:]} == {"idle"}
    assert values(reports[-1])["api.demand"] == approx(0.01, rel=0.03)
    assert max(report.parameters["api.demand"].relative_error for report in reports) < 3


def test_the_prediction_is_made_before_the_window_is_seen():
    reports = track(ONE_QUEUE, noisy_windows(ONE_QUEUE, [{}] * 10 + [{"api.demand": 0.03}], 0), track=["api.demand"])
    assert reports[-1].predicted["api.latency"] == approx(0.0125, rel=0.02)
    assert reports[-1].mpard == approx(1 - 0.0125 / 0.075, rel=0.01)


def test_throughput_stands_in_for_a_rate():
    windows = [Window(START + 30 * i, {"api.throughput": 40, "cpu.busy": 0.2}) for i in range(5)]
    assert values(track(ONE_QUEUE, windows, track=["api.demand"])[-1])["api.demand"] == approx(0.005, rel=0.02)


def test_a_filter_that_has_lost_its_health_restarts_from_its_baseline():
    monitor, windows = monitor_of(TWO_TIERS, track=DEMANDS), noisy_windows(TWO_TIERS, [{}] * 30)
    for window in windows[:20]:
        monitor.step(window)
    monitor.state.model.belief.filter.covariance[:] = math.nan
    reports = [monitor.step(window) for window in windows[20:]]
    assert [event.kind for event in reports[0].events] == ["restart"]
    assert values(reports[0]) == approx(TRUTH, rel=0.05)
    assert values(reports[-1]) == approx(TRUTH, rel=0.05)


def test_a_state_that_went_through_json_continues_bit_for_bit():
    windows = noisy_windows(TWO_TIERS, [{}] * 25 + [{"query.demand": 0.025}] * 10)
    monitor, resumed = monitor_of(TWO_TIERS), []
    for window in windows:
        monitor.state = STATE.validate_json(STATE.dump_json(monitor.state))
        resumed.append(monitor.step(window))
    assert resumed == track(TWO_TIERS, windows)


SIGNALS = network_of(TWO_TIERS).addresses("rate", "latency", "busy", "replicas", "throughput", "busy_threads")
NUMBERS = st.floats() | st.floats(1e-4, 3) | st.floats(1, 200) | st.just(0.0)


@pytest.mark.slow
@given(
    st.lists(st.dictionaries(st.sampled_from(SIGNALS), NUMBERS), min_size=1, max_size=12),
    st.sampled_from(["imm", "ekf"]),
)
def test_the_filter_stays_finite_and_positive_definite_whatever_the_windows(rows, tracker):
    monitor = monitor_of(
        TWO_TIERS, track=[*DEMANDS, "buy.delay", "db.background"], tracker={"type": tracker}, drift={"warm_up": 2}
    )
    for i, row in enumerate(rows):
        report = monitor.step(Window(START + 30 * i, row))
        assert report.outcome != "failed", report.events
        assert all(0 < p.low <= p.value <= p.high < math.inf for p in report.parameters.values())
        assert all(map(math.isfinite, numbers_in(asdict(report))))
        belief = monitor.state.model.belief
        covariance = (belief.filter if tracker == "imm" else combine(belief.bank)).covariance
        spread = np.sqrt(covariance.diagonal())
        assert np.linalg.eigvalsh(covariance / np.outer(spread, spread)).min() > 0


def test_a_closed_model_needs_no_rate():
    model = tier({"api": {"users": 20, "think": 0.5, "demand": 0.01}})
    last = track(
        model,
        noisy_windows(
            model, [{"api.think": 0.8, "api.demand": 0.02}] * 20, 0.01, signals=["api.throughput", "cpu.busy"]
        ),
    )[-1]
    assert (values(last)["api.think"], values(last)["api.demand"]) == approx((0.8, 0.02), rel=0.05)


def test_a_latency_that_the_model_cant_explain_leaves_the_demand_to_the_cpu():
    windows = noisy_windows(ONE_QUEUE, [{}] * 60 + [{"api.delay": 0.03}] * 200)
    reports = track(ONE_QUEUE, windows, track=["api.demand"])
    assert [values(report)["api.demand"] for report in reports[60:]] == approx([0.01] * 200, rel=0.1)
    assert {report.suspects[0].subject for report in reports[63:]} == {"api.delay"}
    assert not events(reports, "drift")
