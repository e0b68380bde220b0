"""Percentiles as signals and objectives."""

import json
import math

import numpy as np
import pytest
from pytest import approx

from queuesight.common.window import Window
from queuesight.simulator.simulation import simulate
from tests.support.models import ONE_QUEUE, START, events, guessing, network_of, tier, track
from tests.support.servers import cli

IN_TURN = tier({"api": {"rate": 20, "demand": 0.01}}, discipline="fcfs")


def windows_of(model, changes, *signals):
    network = network_of(model)
    schedule = np.array([network.with_values(change) for change in changes])
    return simulate(network, schedule, 60, 1, log=True).windows(START, ("api.rate", "cpu.busy", *signals))


@pytest.mark.slow
def test_headroom_and_replicas_respect_a_percentile(write_config):
    path = write_config(IN_TURN, objectives={"api.p95": "100ms"})
    answer = json.loads(cli("solve", path, "--format", "json", "--load", "4", check=True).stdout)
    assert answer["headroom"] * 80 == approx(100 - math.log(20) / 0.1, rel=0.005)  # the latency of M/M/1 is exponential
    assert (answer["replicas"], "api.p95" in answer["model_only"]) == ({"cpu": 2}, True)
    assert "by the model alone" in cli("solve", path, check=True).stdout


@pytest.mark.slow
def test_what_is_measured_corrects_the_shape():
    """The service is far more even than its model says."""
    even = tier({"api": {"rate": 20, "demand": 0.01, "scv": 0.1}})
    loads = [{"api.rate": 35 + 20 * np.sin(i / 10)} for i in range(200)]
    bound = np.median([w.values["api.p95"] for w in windows_of(even, [{"api.rate": 70}] * 100, "api.p95")])
    found = {}
    for signals in (("api.latency",), ("api.latency", "api.p95")):
        last = track(ONE_QUEUE, windows_of(even, loads, *signals), 60, objectives={"api.p95": float(bound)})[-1]
        found[tuple(last.model_only)] = last.headroom * last.measured["api.rate"]
        assert last.headroom_low < 70 / last.measured["api.rate"] < last.headroom_high
    assert abs(found[()] - 70) < min(5, abs(found["api.p95",] - 70))


@pytest.mark.parametrize("signals", [("api.p95",), ("api.p50", "api.p99")], ids=str)
def test_a_service_with_percentiles_and_no_mean_is_tracked(signals):
    model = guessing(ONE_QUEUE, {"api.delay": 0.02})
    reports = track(ONE_QUEUE, windows_of(model, [{}] * 60 + [{"api.delay": 0.04}] * 20, *signals), 60)
    assert [p.value for p in reports[59].parameters.values()][:2] == approx([0.01, 0.02], rel=0.15)
    assert reports[59].predicted[signals[0]] == approx(reports[59].measured[signals[0]], rel=0.2)
    assert [event.subject for _, event in events(reports, "drift")] == ["api.delay"]
    assert "api.latency" not in reports[-1].measured


def test_percentiles_come_from_a_request_log_and_from_a_column_with_a_unit(write_config, tmp_path):
    path = write_config(IN_TURN, 60, objectives={"api.p90": "1s"})
    (log := tmp_path / "log.csv").write_text(
        cli("simulate", path, "--requests", "--duration", "20m", check=True).stdout
    )
    (table := tmp_path / "table.csv").write_text("time,api.rate,api.p90 (ms)\n60,20,28.8\n")
    for file in (log, table):
        reports = map(json.loads, cli("replay", path, file, "--format", "jsonl", check=True).stdout.splitlines())
        assert np.median([r["measured"]["api.p90"] for r in reports if r["measured"]]) == approx(
            math.log(10) / 80, rel=0.04
        )


def test_a_change_in_what_the_mean_is_taken_from_is_no_drift():
    even = tier({"api": {"rate": 20, "demand": 0.01, "scv": 0.1}})
    windows = windows_of(guessing(even, {"api.delay": 0.005}), [{}] * 160, "api.latency", "api.p95")
    without = ["api.latency"] * 50 + ["api.p95"] * 50 + ["api.latency"] * 60
    windows = [
        Window(w.time, {a: v for a, v in w.values.items() if a != gone})
        for w, gone in zip(windows, without, strict=True)
    ]
    reports = track(ONE_QUEUE, windows, 60)
    assert not events(reports, "drift")
    assert reports[-1].mpard is not None


@pytest.mark.slow
def test_a_percentile_that_comes_to_a_full_memory_is_learned():
    windows = windows_of(ONE_QUEUE, [{"api.rate": 3}] * 900, "api.latency", "api.p95")
    late = [
        Window(10 * w.time, {a: v for a, v in w.values.items() if a != "api.p95" or i > 800})
        for i, w in enumerate(windows)
    ]
    reports = track(ONE_QUEUE, late, 600, objectives={"api.p95": 1})
    assert (reports[800].model_only, reports[-1].model_only) == (["api.p95"], [])


def test_no_headroom_is_claimed_by_a_percentile_that_the_measurements_contradict():
    values = {"api.rate": 20, "api.latency": 0.0125, "api.p95": 0.014, "cpu.busy": 0.2}  # far steadier than M/M/1
    [first] = track(ONE_QUEUE, [Window(30, values)], objectives={"api.p95": 0.02})
    assert (first.condition, first.headroom, first.headroom_high) == ("healthy", None, None)
