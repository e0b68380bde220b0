"""Percentiles from a real Prometheus."""

import json
import math
import struct
import time

import pytest
from pytest import approx
from scipy.stats import lognorm

from queuesight.config.loading import load_config
from queuesight.sources.prometheus.buckets import percentile_of
from tests.support.exporter import Counters, history, queue_rates
from tests.support.models import ONE_QUEUE
from tests.support.servers import Daemon, Prometheus, WebServer, cli, until

METRIC, BOUNDS = "http_request_duration_seconds", (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, math.inf)
LATENCY = lognorm(0.7, scale=0.04)


@pytest.mark.parametrize("share", [0.5, 0.95, 0.99])
def test_between_wide_buckets_it_is_far_closer_than_a_straight_line(share):
    found = percentile_of({bound: 1e4 * LATENCY.cdf(bound) for bound in BOUNDS}, share)
    assert found == approx(LATENCY.ppf(share), rel=0.06)


def test_with_few_requests_it_stays_within_the_bucket():
    assert 0.1 < percentile_of({0.1: 0, 0.25: 3, math.inf: 3}, 0.95) < 0.25
    assert 0.1 <= percentile_of({0.1: 2, 0.25: 3, math.inf: 3}, 0.95) <= 0.25
    assert math.isnan(percentile_of({0.1: 0, math.inf: 0}, 0.95))


def measured(path):
    replay = cli("replay", path, "--from", "5m", "--to", "1m", "--format", "jsonl", check=True)
    return json.loads(replay.stdout.splitlines()[-1])["measured"]


def test_init_writes_the_signals_of_a_histogram_and_check_knows_its_reach(tmp_path, running):
    rates = queue_rates(20, 0.02, 'job="app"')
    rates |= {f'{METRIC}_bucket{{job="app",le="{str(b).replace("inf", "+Inf")}"}}': 20 * LATENCY.cdf(b) for b in BOUNDS}
    prometheus, path = running(Prometheus(tmp_path, history=history(rates))), tmp_path / "queuesight.yaml"
    path.write_text(text := cli("init", "--prometheus", prometheus.url, check=True).stdout)
    assert (measured(path)["app.p95"], measured(path)["app.p99"]) == approx(LATENCY.ppf([0.95, 0.99]), rel=0.06)
    assert cli("check", path).returncode == 0
    path.write_text(text + "    objectives: {app.p99: 2s}\n")
    checked = cli("check", path)
    assert checked.returncode == 1
    assert "the objective of 2 s is beyond the histogram's highest finite bucket, 1 s" in checked.stdout


@pytest.mark.parametrize("bounds", [(0.1, 0.5, 1), (5, 10, 25)], ids=["FastAPI", "milliseconds on seconds"])
def test_a_percentile_in_the_first_bucket_is_only_a_bound(tmp_path, running, bounds):
    rates = queue_rates(20, 0.01, 'job="app"') | {
        f'{METRIC}_bucket{{job="app",le="{b}"}}': 20 for b in (*bounds, "+Inf")
    }
    prometheus, path = running(Prometheus(tmp_path, history=history(rates))), tmp_path / "queuesight.yaml"
    text = cli("init", "--prometheus", prometheus.url, check=True).stdout
    assert "app.p95" not in text
    buckets = f"sum by (le) (rate({METRIC}_bucket[$window]))"
    path.write_text(text.replace("    signals:\n", f"    signals:\n      app.p95: {buckets}\n"))
    assert "app.p95" not in measured(path)
    checked = cli("check", path)
    assert (checked.returncode, f"first bucket, le={bounds[0]}" in checked.stdout) == (0, True)
    path.write_text(path.read_text().replace(buckets, f"histogram_quantile(0.95, {buckets})"))
    assert "FAULT: app.p95: it lies in the first bucket" in cli("check", path).stdout


def test_init_writes_the_signals_of_a_summary(tmp_path, running):
    quantiles = {
        f'{METRIC}{{job="app",instance="{i}",quantile="0.9"}}': value for i, value in enumerate((0.07, 0.09, "NaN"))
    }
    prometheus = running(Prometheus(tmp_path, history=history(queue_rates(20, 0.02, 'job="app"'), quantiles)))
    (path := tmp_path / "queuesight.yaml").write_text(cli("init", "--prometheus", prometheus.url, check=True).stdout)
    assert measured(path)["app.p90"] == approx(0.08)


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def message(*fields):
    """Protocol buffers, in which alone a native histogram is scraped. Each field is its number and its value."""
    encoded = b""
    for number, value in fields:
        if isinstance(value, bytes):
            encoded += varint(number << 3 | 2) + varint(len(value)) + value
        elif isinstance(value, float):
            encoded += varint(number << 3 | 1) + struct.pack("<d", value)
        else:
            encoded += varint(number << 3) + varint(value)
    return encoded


def native_histogram(requests):
    """With schema 2, in which bucket i ends at 2^(i / 4)."""

    def signed(number):
        return 2 * abs(number) - (number < 0)

    counts = [int(requests * (LATENCY.cdf(2 ** (i / 4)) - LATENCY.cdf(2 ** ((i - 1) / 4)))) for i in range(-40, 1)]
    deltas = [(13, signed(after - before)) for before, after in zip([0, *counts], counts, strict=False)]
    span = message((1, signed(-40)), (2, len(counts)))
    histogram = message((1, sum(counts)), (2, requests * 0.05), (5, signed(2)), (6, 1e-9), (12, span), *deltas)
    family = message((1, METRIC.encode()), (3, 4), (4, message((7, histogram))))
    return varint(len(family)) + family


@pytest.mark.parametrize("version", ["", 3])
def test_a_native_histogram(tmp_path, running, version):
    start, kind = (
        time.time(),
        "application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily; encoding=delimited",
    )
    app = running(WebServer(lambda *_: (200, native_histogram(5_000 * (time.time() - start)), {"Content-Type": kind})))
    prometheus = running(Prometheus(tmp_path, {"app": app.port}, features="native-histograms", version=version))
    rate = f"sum(rate({METRIC}[$window]))"
    service = {
        "model": ONE_QUEUE,
        "signals": {"api.rate": "vector(20)", "api.p95": rate},
        "objectives": {"api.p95": "5s"},
    }
    source = {"type": "prometheus", "url": prometheus.url}
    daemon = running(
        Daemon(tmp_path, {"version": 1, "window": 2, "sources": {"p": source}, "services": {"shop": service}})
    )
    daemon.wait_for("measured_tail_latency_seconds", lambda found: found == approx(LATENCY.ppf(0.95), rel=0.02))
    assert (daemon.gauge("tail_latency_objective_seconds", percentile="p95"), daemon.gauge("signal_error")) == (5, None)
    assert len(daemon.api("services/shop/curve")["percentiles"]["api.p95"]) == 41

    until(lambda: time.time() > start + 8)  # the shortest window that `init` chooses, and its lag
    (path := tmp_path / "found.yaml").write_text(cli("init", "--prometheus", prometheus.url, check=True).stdout)
    signals = load_config(path).services["app"].signals
    found = {q: prometheus.query(signals[f"app.{q}"].query.replace("$window", "2s"))[0][1] for q in ("rate", "latency")}
    assert found == approx({"rate": 5000, "latency": 0.05}, rel=0.1)
    assert signals["app.p95"].query == f'sum(rate({METRIC}{{job="app"}}[$window]))'
    until(lambda: cli("check", path).returncode == 0, 20, "a whole window")


def test_prometheus_3_makes_native_histograms_of_classic_ones_whose_buckets_differ(tmp_path, running):
    def exporter(rate, *bounds):
        rates = {f'{METRIC}_bucket{{le="{b}"}}': rate * LATENCY.cdf(float(b)) for b in (*bounds, "+Inf")}
        counters = Counters(rates | {f"{METRIC}_count": rate, f"{METRIC}_sum": rate / 20})
        kind = {"Content-Type": "text/plain; version=0.0.4"}
        return running(WebServer(lambda *_: (200, f"# TYPE {METRIC} histogram\n{counters()[1]}", kind))).port

    targets, settings = (
        {"a": exporter(50, 0.05, 0.5), "b": exporter(9, 0.01, 1)},
        {"convert_classic_histograms_to_nhcb": True},
    )
    prometheus = running(Prometheus(tmp_path, targets, features="native-histograms", version=3, settings=settings))
    until(lambda: len(prometheus.query(f"count_over_time({METRIC}[1m]) > 10")) == 2)
    written = cli("init", "--prometheus", prometheus.url, check=True)
    assert ("a.p95" in written.stdout, "b.p95" in written.stdout) == (True, True), written.stderr
