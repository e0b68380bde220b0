"""Services that call one another, as their exporters would show them."""

import numpy as np

from tests.support.cluster import TICK, Store


class Stack(Store):
    """Counts are by tick, and all load shares one swing, so that only chance tells who calls whom."""

    def __init__(self, minutes=100):
        super().__init__(minutes)
        self.rng, self.ticks = np.random.default_rng(1), minutes * 60 // TICK
        self.swing = 1 + 0.3 * np.sin(np.arange(self.ticks) * TICK / 240)

    def arrivals(self, rate):
        return self.rng.poisson(rate * TICK * self.swing)

    def spent(self, counts, seconds):
        return self.rng.gamma(counts, seconds)

    def counter(self, metric, labels, steps, **timing):
        self.series(metric, labels, np.cumsum(steps * np.ones(self.ticks)), np.ones(self.ticks), **timing)

    def gauge(self, metric, labels, value):
        self.series(metric, labels, value * np.ones(self.ticks), np.ones(self.ticks))

    def timer(self, metric, labels, counts, spent, **timing):
        self.counter(f"{metric}_count", labels, counts, **timing)
        self.counter(f"{metric}_sum", labels, spent, **timing)

    def service(self, name, routes, metric="http_request_duration_seconds", *, cpu=True, **timing):
        """`routes` has each one's counts and the time spent in its callees. Returns its labels, and each one's time."""
        labels, times, work = {"job": name, "instance": f"{name}:8080"}, {}, 0
        for route, (counts, calling) in routes.items():
            own = self.spent(counts, 0.004)
            times[route], work = 1.3 * own + calling, work + own
            self.timer(metric, labels | {"route": route, "status": "200"}, counts, times[route], **timing)
        if cpu:
            self.counter("process_cpu_seconds_total", labels, work, **timing)
        self.gauge("up", labels, 1)
        return labels, times

    def group(self, host, name, steps, processes=1):
        labels = {"job": "processes", "instance": f"{host}:9256", "groupname": name}
        self.counter("namedprocess_namegroup_cpu_seconds_total", labels | {"mode": "user"}, steps)
        for metric in ("num_procs", "num_threads"):
            self.gauge(f"namedprocess_namegroup_{metric}", labels, processes)
