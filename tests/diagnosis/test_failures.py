"""Failed requests, in a simulated service. A failure uses a twentieth of a good request's CPU, unless it says so."""

import json
from datetime import UTC

import numpy as np
import pytest
from pytest import approx

import queuesight
from queuesight.common.window import Window
from queuesight.simulator.simulation import simulate
from queuesight.web.headline import headline
from tests.support.models import START, chain, events, monitor_of, network_of, tier
from tests.support.servers import cli

SHOP = tier({"pay": {"rate": 150, "demand": 0.02, "delay": 0.01}}, replicas=6)
TRUTH = network_of(tier({"pay": {"rate": 150, "demand": 0.02, "delay": 0.01}, "no": {"rate": 0}}, replicas=6))


def windows(*stretches, seed=1, cost=0.001):
    """Each stretch is its windows, its share of failures, and a factor on the cost of a good request."""
    changes = (
        {"pay.rate": 150 * (1 - share), "no.rate": 150 * share, "pay.demand": 0.02 * factor, "no.demand": cost}
        for count, share, factor in stretches
        for _ in range(count)
    )
    run = simulate(TRUTH, np.array([TRUTH.with_values(change) for change in changes]), 60, seed)
    for window in run.windows(START, ["pay.rate", "no.rate", "pay.latency", "cpu.busy"]):
        values = dict(window.values)
        failed = values.pop("no.rate")
        yield Window(window.time, values | {"pay.rate": values["pay.rate"] + failed, "pay.errors": failed})


def replayed(*stretches, **options):
    monitor = monitor_of(SHOP, 60)
    return [monitor.step(window) for window in windows(*stretches, **options)]


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.2, 0.8, 1.0])
def test_failing_never_reads_as_cheaper_or_roomier(share):
    reports = replayed((40, 0, 1), (50, share, 1), (10, 0, 1))
    before, during = reports[39], reports[40:90]
    assert {(r.condition, r.suspects[0].subject, r.trusted) for r in during} == {("failing", "pay.errors", True)}
    assert min(r.parameters["pay.demand"].value for r in during) == approx(0.02, rel=0.05)
    assert max(r.headroom for r in during) < 1.1 * before.headroom
    assert min(r.horizons["0s"].replicas["cpu"] for r in during) >= before.horizons["0s"].replicas["cpu"] == 5
    assert (events(reports, "drift"), reports[-1].condition, reports[-1].suspects) == ([], "healthy", [])
    last = during[-1].measured["pay.errors"] / during[-1].measured["pay.rate"]
    said = headline(network_of(SHOP), during[-1], False, during[-1].time, UTC)[0]
    assert said == f"Failing since 00:41: {last:.0%} of pay requests fail."


def test_a_release_that_fails_and_is_dearer_too_is_still_found():
    reports = replayed((40, 0, 1), (15, 0.2, 1.8))
    assert [suspect.subject for suspect in reports[-1].suspects][:2] == ["pay.errors", "pay.demand"]
    assert "pay.demand" in reports[-1].drift


def test_a_counter_that_begins_with_the_first_failure_has_usually_been_at_zero():
    monitor = monitor_of(SHOP, 60)
    for window in windows((25, 0, 1), (10, 0.5, 1)):
        report = monitor.step(Window(window.time, {a: value for a, value in window.values.items() if value}))
    assert [(suspect.subject, suspect.ratio > 20) for suspect in report.suspects] == [("pay.errors", True)]
    assert report.parameters["pay.demand"].value == approx(0.02, rel=0.05)


def test_a_few_failures_are_no_outage_and_hide_no_regression():
    reports = replayed((40, 0.01, 1), (15, 0.01, 1.3))
    assert {report.condition for report in reports} == {"healthy"}
    assert reports[-1].drift == ["pay.demand"]


def test_failures_are_put_on_the_callee_and_hurt_only_if_they_reach_users():
    front, back = {"page": {"rate": 20, "demand": 0.01, "calls": {"read": 2}}}, {"read": {"demand": 0.005}}
    monitor = monitor_of(chain(("web", {}, None, front), ("db", {}, None, back)), 60)
    reports = [
        monitor.step(
            Window(START + 60 * i, {"page.rate": 20, "web.busy": 0.2, "page.errors": seen, "read.errors": own})
        )
        for i, (seen, own) in enumerate([(0, 0), (0, 8), (10, 8)])
    ]
    assert [report.condition for report in reports] == ["healthy", "healthy", "failing"]
    assert [suspect.subject for suspect in reports[-1].suspects] == ["read.errors", "page.errors"]
    assert reports[-1].suspects[0].evidence.startswith("20% of read requests fail")


def test_replicas_are_not_given_up_while_some_are_not_scraped():
    def needed(unscraped):
        monitor = monitor_of(SHOP, 60)
        for i, window in enumerate(windows((45, 0, 1))):
            part = {a: v / 3 for a, v in window.values.items() if a != "pay.latency"} | {"cpu.replicas": 2}
            seen = part | {"cpu.unscraped": unscraped} if i >= 30 else {"cpu.replicas": 6}
            report = monitor.step(Window(window.time, window.values | seen))
        return report.horizons["0s"].replicas["cpu"]

    assert (needed(0), needed(4)) == (2, 5)


def test_replicas_are_kept_for_an_hour_when_all_traffic_stops():
    monitor = monitor_of(SHOP, 60)
    before = [monitor.step(window) for window in windows((30, 0, 1))][-1]
    stopped = {"pay.rate": 0.0, "cpu.busy": 0.01, "cpu.replicas": 6}
    after = [monitor.step(Window(before.time + 60 * i, stopped)) for i in range(1, 80)]
    needed = [report.horizons["0s"].replicas["cpu"] for report in (before, after[55], after[-1])]
    assert needed[0] == needed[1] > needed[2]


def test_a_limit_that_the_model_lacks_shows_in_throttling():
    monitor, signals = monitor_of(SHOP, 60, objectives={"pay.latency": 0.1}), {"pay.rate": 150, "cpu.busy": 3}
    seen = [(0.03, 0.4), (0.2, 0.4), (0.2, 0.99)]
    healthy, slow, full = (
        monitor.step(Window(START + 60 * i, signals | {"pay.latency": latency, "cpu.throttled": share}))
        for i, (latency, share) in enumerate(seen)
    )
    assert [report.condition for report in (healthy, slow, full)] == ["healthy", "slow", "overloaded"]
    assert slow.condition_reason.endswith("cpu is throttled in 40% of its CPU periods")


def rows(share, seed, **options):
    return [{"time": w.time} | dict(w.values) for w in windows((20, share, 1), seed=seed, **options)]


@pytest.mark.parametrize(
    ("before", "after", "verdict"),
    [(0, 0.7, "dearer"), (0, 1, "dearer"), (0.001, 0.03, "dearer"), (0.3, 0.3, "same"), (0.7, 0, "same")],
)
def test_compare_stops_more_failures_and_not_the_release_that_mends_them(write_config, before, after, verdict):
    found = queuesight.compare(queuesight.load(write_config(SHOP, 60)), rows(before, 1), rows(after, 2))
    assert (found.verdict, found.dearer, found.cheaper) == (verdict, ["pay.errors"] * (verdict == "dearer"), [])
    assert found.failures == approx({"before": before, "after": after}, abs=0.01)


def test_failures_that_are_no_longer_counted_are_not_called_mended(write_config):
    uncounted = [{name: value for name, value in row.items() if name != "pay.errors"} for row in rows(0.3, 2)]
    found = queuesight.compare(queuesight.load(write_config(SHOP, 60)), rows(0.3, 1), uncounted)
    assert found.failures["after"] is None
    assert not [note for note in found.notes if "fewer requests fail" in note]


def test_every_format_states_both_sides_failures(write_config, tmp_path):
    for name, share in (("old", 0), ("new", 0.7)):
        (tmp_path / name).write_text("".join(f"{json.dumps(row)}\n" for row in rows(share, 1)))
    for output in ("table", "markdown"):
        done = cli(
            "compare", write_config(SHOP, 60), "old", "new", "--fail-if-dearer", "--format", output, cwd=tmp_path
        )
        assert done.returncode == 3
        assert "0.0% before, and 70." in done.stdout.replace("69.", "70.")
