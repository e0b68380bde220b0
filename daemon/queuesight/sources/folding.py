"""Fold single requests into windows."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from queuesight.common.window import Request, Window
from queuesight.model.network import PERCENTILES
from queuesight.sources.records import Schema

SAMPLE = 2_000  # requests that travel on with a window


@dataclass
class _Bin:
    counts: Counter[str] = field(default_factory=Counter)
    sums: dict[str, float] = field(default_factory=dict)
    latencies: dict[str, list[float]] = field(default_factory=dict)  # by entry, where a percentile is wanted
    sample: deque[Request] = field(default_factory=lambda: deque(maxlen=SAMPLE))


class Folder:
    """Windows are aligned to the clock, and close once a request has completed `grace` seconds after their end."""

    def __init__(self, schema: Schema, grace: float = 0.0) -> None:
        self.schema, self.grace = schema, grace
        self.closed_until = -math.inf
        self._timed = {schema.network.slots[address].name for address in schema.percentiles}
        self._bins: dict[float, _Bin] = {}
        self._first, self._last = math.inf, -math.inf

    def add(self, request: Request) -> list[Window] | None:
        """The windows that this closes, or None if its own is closed already."""
        end = round(math.ceil(round(request.time / self.schema.window, 9)) * self.schema.window, 6)
        if end <= self.closed_until:
            return None
        into = self._bins.setdefault(end, _Bin())
        into.counts[request.entry] += 1
        into.sums[request.entry] = into.sums.get(request.entry, 0.0) + request.latency
        if request.entry in self._timed:
            into.latencies.setdefault(request.entry, []).append(request.latency)
        into.sample.append(request)
        self._first, self._last = min(self._first, request.time), max(self._last, request.time)
        return [self._close(end, end) for end in sorted(self._bins) if end + self.grace < request.time]

    def flush(self) -> list[Window]:
        """Close all. The last window is taken to end with its last request."""
        return [self._close(end, min(end, self._last)) for end in sorted(self._bins)]

    def _close(self, end: float, covered_until: float) -> Window:
        closing, network, window = self._bins.pop(end), self.schema.network, self.schema.window
        self.closed_until = end
        seconds = covered_until - max(end - window, self._first)
        if seconds < window / 10:  # a sliver at either end of a log gives no rate, and its latency is no use without
            return Window(end, {}, tuple(sorted(closing.sample)))
        values = {f"{entry}.latency": closing.sums[entry] / count for entry, count in closing.counts.items()}
        for address in self.schema.percentiles:
            name, quantity = network.slots[address][:2]
            if closing.counts[name] * (1 - PERCENTILES[quantity]) > 0.999:  # or no request lies beyond it
                values[address] = float(
                    np.quantile(closing.latencies[name], PERCENTILES[quantity], method="median_unbiased")
                )
        for entry in network.entries:
            if f"{entry}.rate" in network.slots:
                values[f"{entry}.rate"] = closing.counts[entry] / seconds
            elif closing.counts[entry]:
                values[f"{entry}.throughput"] = closing.counts[entry] / seconds
        return Window(end, values, tuple(sorted(closing.sample)))
