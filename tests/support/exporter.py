"""Metrics for a real Prometheus: live from an exporter, or as stored history."""

import time

SIGNALS = {
    "api.rate": "sum(rate(http_request_duration_seconds_count[$window]))",
    "api.latency": "sum(rate(http_request_duration_seconds_sum[$window]))"
    " / sum(rate(http_request_duration_seconds_count[$window]))",
    "cpu.busy": 'sum(rate(process_cpu_seconds_total{job="app"}[$window]))',
}


def queue_rates(rate, demand, labels=""):
    """How fast the counters of an M/M/1 queue grow, by series."""
    return {
        f"http_request_duration_seconds_count{{{labels}}}": rate,
        f"http_request_duration_seconds_sum{{{labels}}}": rate * demand / (1 - rate * demand),
        f"process_cpu_seconds_total{{{labels}}}": rate * demand,
    }


class Counters:
    """An exporter's `respond`. Its counters grow at `rates`, which may be replaced at any time."""

    def __init__(self, rates):
        self.rates, self._totals, self._last = rates, {}, time.time()

    def __call__(self, *_):
        now = round(time.time(), 3)
        self._totals = {
            series: self._totals.get(series, 0) + rate * (now - self._last) for series, rate in self.rates.items()
        }
        self._last = now
        # With its own timestamps, a scrape that a busy machine delays doesn't bend the rates.
        return 200, "".join(f"{series} {total} {round(now * 1000)}\n" for series, total in self._totals.items())


def history(rates, gauges=None, seconds=600, step=15, end=None):
    """OpenMetrics text up to `end`, or now. `rates` may be a function of the seconds since the start."""
    end, lines, totals = end or time.time(), {}, {}
    for elapsed in range(0, seconds + 1, step):
        for series, rate in (rates(elapsed) if callable(rates) else rates).items():
            totals[series] = totals.get(series, 1000) + rate * step
        for series, value in (totals | (gauges or {})).items():
            lines.setdefault(series, []).append(f"{series.removesuffix('{}')} {value} {end - seconds + elapsed:.3f}\n")
    return "".join(line for series in lines.values() for line in series)
