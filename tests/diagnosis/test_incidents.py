"""Outages in the simulator: the condition, the first suspect and the alerts, with the defaults."""

import copy

import numpy as np
import pytest
from pytest import approx

from queuesight.common.window import Window
from queuesight.simulator.simulation import simulate
from tests.support.models import ONE_QUEUE, START, chain, events, monitor_of, network_of, noisy_windows, tier, track

ROUTES = {
    "home": {"rate": 20, "demand": 0.03, "calls": {"read": 1}},
    "buy": {"rate": 6, "demand": 0.05, "calls": {"read": 1, "write": 1}},
}
QUERIES = {"read": {"demand": 0.008, "delay": 0.01}, "write": {"demand": 0.01, "delay": 0.03}}
SHOP = chain(("web", {"replicas": 3}, None, ROUTES), ("db", {"cores": 2}, 4, QUERIES))
POOLED = chain(("web", {"replicas": 3}, 16, ROUTES), ("db", {"cores": 2}, 20, QUERIES))
NETWORK = network_of(SHOP)
SIGNALS = (*NETWORK.addresses("latency", "busy", "replicas", "throughput"), "db.busy_threads")
HEALTHY, INCIDENT = 5_400, 600  # seconds


def windows_with(change, window):
    """Rates are those of the requests that were served, as an application counts them."""
    before, during = HEALTHY // window, INCIDENT // window
    schedule = np.tile(NETWORK.values, (before + during, 1))
    schedule[:, NETWORK.spans["rate"]] *= 1 + 0.2 * np.sin(np.arange(len(schedule)) * window / 700)[:, None]
    schedule[before:] = NETWORK.with_values(change)
    return simulate(NETWORK, schedule, window, 1).windows(START, SIGNALS), before


@pytest.mark.slow
@pytest.mark.parametrize("window", [15, 60])
@pytest.mark.parametrize("change", [{"read.demand": 0.09}, {"write.delay": 0.7}, {"home.calls.read": 12}], ids=str)
def test_a_release_that_fills_a_tier_is_named_within_five_minutes_in_one_alert(change, window):
    windows, first = windows_with(change, window)
    reports, [cause] = track(SHOP, windows, window), change
    [(raised, event)], later = events(reports, "drift"), reports[first + 120 // window :]
    assert (event.subject, (raised + 1 - first) * window <= 300) == (cause, True)
    assert {(report.condition, report.suspects[0].subject) for report in later} == {("overloaded", cause)}
    last = reports[-1]
    assert last.drift_ratios[cause] == approx(last.suspects[0].ratio, rel=0.01)
    assert last.parameters[cause].value == approx(change[cause], rel=0.3)  # a full queue blurs every size
    assert last.headroom <= 1


@pytest.mark.slow
def test_an_alert_keeps_its_name_while_a_tier_with_one_entry_stays_full():
    model = chain(
        ("web", {"cores": 2}, 64, {"home": {"rate": 20, "demand": 0.02, "calls": {"read": 0.8}}}),
        ("db", {"cores": 2}, 64, {"read": {"demand": 0.02, "delay": 0.005}}),
    )
    network = network_of(model)
    schedule = np.tile(network.values, (180, 1))
    schedule[:, network.spans["rate"]] *= 1 + 0.5 * np.sin(np.arange(180) / 12)[:, None]
    schedule[90:] = network.with_values({"read.demand": 0.125})
    windows = simulate(network, schedule, 60, 4).windows(START, network.addresses("rate", "latency", "busy"))
    assert [event.subject for _, event in events(track(model, windows, 60), "drift")] == ["read.demand"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"home.rate": 120}, "home.rate"), ({"web.replicas": 1, "home.rate": 25}, "web.replicas")],
    ids=str,
)
def test_a_surge_and_lost_replicas_are_called_that_and_are_no_drift(change, cause):
    windows, first = windows_with(change, 60)
    reports = track(SHOP, windows, 60)
    assert not events(reports, "drift")
    assert {(report.condition, report.suspects[0].subject) for report in reports[first + 1 :]} == {
        ("overloaded", cause)
    }
    assert not any(report.suspects for report in reports[:first])


def test_a_surge_that_makes_requests_cheaper_is_not_taken_for_more_calls():
    """Its CPU alone would say that the tier refuses a third of them."""
    surge = {"home.rate": 115, "buy.rate": 34, "home.demand": 0.018, "buy.demand": 0.03}
    windows, first = windows_with(surge, 60)
    reports = track(SHOP, windows, 60)
    assert not events(reports, "drift")
    assert {report.condition for report in reports[first + 1 :]} == {"overloaded"}


def test_a_release_that_stops_all_traffic_for_two_minutes_is_named_as_soon_as_any():
    changes = [{"api.rate": 20 + i % 5} for i in range(100)] + [{"api.demand": 0.014}] * 12
    windows = noisy_windows(ONE_QUEUE, changes, seconds=60)
    windows[98:100] = (Window(window.time, {"api.rate": 0.0, "cpu.busy": 0.001}) for window in windows[98:100])
    [(raised, event)] = events(track(ONE_QUEUE, windows, 60), "drift")
    assert (event.subject, raised - 100 <= 6) == ("api.demand", True)


def outage(change, seed, unmeasured=()):
    """From the 60th minute to the 75th. The pools fill, and what isn't served counts as failed."""
    network = network_of(POOLED)
    schedule = np.tile(network.values, (100, 1))
    schedule[:, network.spans["rate"]] *= 1 + 0.2 * np.sin(np.arange(len(schedule)) / 12)[:, None]
    schedule[60:75] = network.with_values(change)
    for window in simulate(network, schedule, 60, seed).windows(START, (*SIGNALS, "web.busy_threads")):
        values = dict(window.values)
        for name, route in ROUTES.items():
            served = values.pop(f"{name}.throughput")
            asked = route["rate"] if served < route["rate"] / 2 else served
            values |= {f"{name}.rate": asked, f"{name}.errors": asked - served}
        yield Window(window.time, {a: value for a, value in values.items() if not a.endswith(unmeasured)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "seed", "unmeasured"),
    [
        ({"read.delay": 2}, 1, ()),
        ({"read.delay": 30}, 3, ()),
        ({"read.delay": 60}, 1, ()),
        ({"read.delay": 2}, 3, "throughput"),
        ({"home.delay": 8}, 1, "busy_threads"),
        ({"read.demand": 0.3}, 1, "busy_threads"),
    ],
    ids=str,
)
def test_an_outage_is_one_prompt_alert_though_most_requests_fail(change, seed, unmeasured):
    reports = track(POOLED, outage(change, seed, unmeasured), 60)
    [(raised, event)], [(cleared, _)] = events(reports, "drift"), events(reports, "drift_cleared")
    recovered = next(i for i in range(75, 100) if reports[i].condition == "healthy")
    assert ([event.subject], raised < 65, 75 <= cleared <= recovered + 1) == (list(change), True, True)


@pytest.mark.slow
@pytest.mark.parametrize(("change", "blamed"), [({"read.delay": 2}, QUERIES), ({"read.demand": 0.3}, ["read"])])
def test_a_queue_for_threads_that_the_model_lacks_is_put_on_the_slow_callee(change, blamed):
    unlimited = chain(("web", {"replicas": 3}, None, ROUTES), ("db", {"cores": 2}, None, QUERIES))
    reports = track(unlimited, outage(change, 1, "busy_threads"), 60)
    assert reports[70].drift
    assert {event.subject.partition(".")[0] for _, event in events(reports, "drift")} <= set(blamed)


@pytest.mark.slow
def test_a_rare_query_that_holds_most_of_a_pool_is_named():
    reports = track(POOLED, outage({"write.delay": 3.1}, 1, "busy_threads"), 60)
    assert all(report.drift == ["write.delay"] for report in reports[66:75])


def test_a_parameter_that_a_reload_adds_alerts_at_once():
    windows, first = windows_with({"home.calls.read": 4}, 60)
    monitor = monitor_of(SHOP, 60, track=["read.demand"])
    for window in windows[: first - 2]:
        monitor.step(window)
    reloaded = monitor_of(copy.deepcopy(SHOP), 60, track=["read.demand", "home.calls.read"])
    reloaded.adopt(monitor.state)
    last = [reloaded.step(window) for window in windows[first - 2 :]][-1]
    assert (last.drift, last.parameters["home.calls.read"].baseline) == (["home.calls.read"], approx(1, rel=0.05))


@pytest.mark.parametrize(
    ("values", "objectives", "condition"),
    [
        ({"api.latency": 0.03}, {"api.latency": 0.02}, "slow"),
        ({"api.latency": 0.3}, {}, "slow"),
        ({"api.latency": 0.3}, {"api.latency": 0.5}, "healthy"),
        ({"cpu.busy": 0.99}, {}, "overloaded"),
        ({"api.rate": 0.0, "cpu.busy": 0.001}, {}, "idle"),
    ],
    ids=str,
)
def test_the_condition_follows_the_measurements_in_the_first_window(values, objectives, condition):
    *healthy, last = noisy_windows(ONE_QUEUE, [{}] * 30)
    reports = track(ONE_QUEUE, [*healthy, Window(last.time, last.values | values)], objectives=objectives)
    assert [report.condition for report in reports[-2:]] == ["healthy", condition]


@pytest.mark.parametrize("left", [{"cpu.replicas": 1}, {"cpu.replicas": 1, "cpu.busy": 0.05}], ids=str)
def test_an_outage_is_not_over_when_the_exporter_of_the_requests_dies(left):
    *healthy, full, blind, mended = noisy_windows(ONE_QUEUE, [{}] * 30)
    windows = [*healthy, Window(full.time, full.values | {"cpu.busy": 0.99}), Window(blind.time, left), mended]
    assert [report.condition for report in track(ONE_QUEUE, windows)[-3:]] == ["overloaded", "overloaded", "healthy"]


@pytest.mark.parametrize(
    ("latency", "used", "conditions"),
    [
        (1.0, 0.9, ["overloaded"] * 4 + ["slow"]),
        (1.0, 0.7, ["overloaded"] + ["slow"] * 4),
        (0.1, 0.9, ["overloaded"] + ["healthy"] * 4),
    ],
    ids=["nearly full", "clearly not", "nobody is hurt"],
)
def test_a_pool_that_reads_just_under_full_stays_full_for_a_minute_while_users_are_hurt(latency, used, conditions):
    model = tier({"api": {"rate": 20, "demand": 0.01}}, threads=4)
    windows = [
        Window(START + 15 * i, {"api.rate": 20, "api.latency": latency, "app.busy_threads": 4 * share})
        for i, share in enumerate([0.98, *[used] * 4])
    ]
    assert [report.condition for report in track(model, windows, 15, objectives={"api.latency": 0.5})] == conditions


def test_a_reload_keeps_a_load_that_is_queried_as_a_throughput():
    signals = {address: {"query": "up"} for address in ("api.throughput", "api.latency", "cpu.busy")}
    monitor = monitor_of(ONE_QUEUE, signals=signals)
    for window in noisy_windows(ONE_QUEUE, [{"api.rate": 50}] * 25):
        monitor.step(Window(window.time, {a.replace("rate", "throughput"): v for a, v in window.values.items()}))
    monitor.adopt(monitor.state)
    assert monitor.baseline_headroom() == approx(2, rel=0.05)


def test_chance_in_one_window_is_no_surge_where_the_tracker_slides_over_many():
    windows = noisy_windows(ONE_QUEUE, [{"api.rate": 0.5}] * 40 + [{"api.rate": 1.1}], seconds=60)
    assert track(ONE_QUEUE, windows, 60, tracker={"sliding": "10m"})[-1].suspects == []
