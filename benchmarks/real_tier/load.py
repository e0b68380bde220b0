"""Load is doubled and tripled, and then one route gets dearer."""

import json
import time
from contextlib import suppress

import numpy as np

from benchmarks.real_tier.app import COSTS
from benchmarks.real_tier.tier import RATES
from benchmarks.real_tier.watched import FIRING, watched
from tests.support.servers import http, until

SETTLING, USUAL, DOUBLED, TRIPLED, REGRESSED = 30, 30, 90, 180, 480  # seconds


def load(marks):
    with watched() as (app, load, prometheus, daemon):
        time.sleep(USUAL)
        compare_demands(marks, daemon, "at the usual load")
        load.factor = 2
        time.sleep(DOUBLED)
        # A multiple of the measured rates would be a few percent off those to come, and its latency thrice that.
        settings = "&".join(f"set={route[1:]}.rate={3 * rate}" for route, rate in RATES.items())
        predicted = daemon.api(f"services/shop/what-if?{settings}")["predicted"]
        load.factor = 3
        time.sleep(TRIPLED)
        compare_latencies(marks, prometheus, predicted)
        compare_tails(marks, json.loads(http(f"{app}/served")[1]), predicted)
        compare_demands(marks, daemon, "at three times the load")
        alarms = [event["message"] for event in daemon.events("drift")]
        marks.add("drift while traffic tripled", "; ".join(alarms) or "none", "none", not alarms)

        load.factor = 1
        time.sleep(SETTLING)
        http(f"{app}/dearer?1.4")
        released = time.monotonic()
        with suppress(TimeoutError):
            until(lambda: time.sleep(1) or prometheus.query(FIRING), REGRESSED)
        named = sorted(labels["parameter"] for labels, _ in prometheus.query(FIRING))
        outcome = f"{', '.join(named) or 'nothing'} after {time.monotonic() - released:.0f} s"
        marks.add("rule firing on 40% more CPU in /checkout", outcome, "checkout.demand", named == ["checkout.demand"])


def compare_demands(marks, daemon, when):
    for route, cost in COSTS.items():
        tracked = daemon.gauge("demand_seconds", entry=route[1:])
        measured = f"{tracked * 1e3:.1f} ms for {cost * 1e3:.0f} ms ({tracked / cost - 1:+.1%})"
        marks.add(f"demand of {route} {when}", measured, "within 15%", abs(tracked / cost - 1) <= 0.15)


def compare_latencies(marks, prometheus, predicted):
    seconds, count = (f"rate(http_request_duration_seconds_{part}[{TRIPLED - 5}s])" for part in ("sum", "count"))
    for labels, measured in prometheus.query(f"{seconds} / {count}"):
        foreseen = predicted[f"{labels['route'][1:]}.latency"]
        outcome = f"{foreseen * 1e3:.1f} ms for {measured * 1e3:.1f} ms ({foreseen / measured - 1:+.1%})"
        marks.add(
            f"latency of {labels['route']} predicted for 150% load",
            outcome,
            "within 20%",
            abs(foreseen / measured - 1) <= 0.2,
        )


def compare_tails(marks, served, predicted):
    """Against each request's own time. The daemon has seen only the histogram's default buckets."""
    for route in COSTS:
        times = [took for start, path, took in served if path == route and start > time.monotonic() - TRIPLED + 5]
        foreseen, measured = predicted[f"{route[1:]}.p95"], np.quantile(times, 0.95)
        outcome = f"{foreseen * 1e3:.0f} ms for {measured * 1e3:.0f} ms ({foreseen / measured - 1:+.1%})"
        marks.add(
            f"p95 of {route} predicted for 150% load", outcome, "within 25%", abs(foreseen / measured - 1) <= 0.25
        )
