"""Fold single requests into windows."""

import math
from array import array
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.window import Request, Window
from queuesight.model.network import PERCENTILES, Network
from queuesight.sources.records import Schema

SAMPLE = 2_000  # requests that travel on with a window
WHOLE = 0.95  # of a window
# A silence is a gap in the data if it is this share of a window, dwarfs the others, and there are enough to compare.
GAP_SHARE, GAP_RATIO, GAP_REQUESTS = 0.2, 8.0, 10


@dataclass
class _Bin:
    counts: Counter[str] = field(default_factory=Counter)  # of the requests that were served
    failures: Counter[str] = field(default_factory=Counter)
    failing_time: dict[str, float] = field(default_factory=dict)
    times: "array[float]" = field(default_factory=lambda: array("d"))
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
        self._previous = -math.inf  # the time of the last request in a closed window
        self._usual_silence = 0.0

    def add(self, request: Request) -> list[Window] | None:
        """The windows that this closes, or None if its own is closed already."""
        end = end_of_window(request.time, self.schema.window)
        if end <= self.closed_until:
            return None
        into = self._bins.setdefault(end, _Bin())
        if request.failed is not None:
            into.failures[request.entry] += request.failed
        if request.failed:  # it is quick or slow for reasons of its own, and would bend the means
            into.failing_time[request.entry] = into.failing_time.get(request.entry, 0.0) + request.latency
        else:
            into.counts[request.entry] += 1
            into.sums[request.entry] = into.sums.get(request.entry, 0.0) + request.latency
            if request.entry in self._timed:
                into.latencies.setdefault(request.entry, []).append(request.latency)
            into.sample.append(request)
        into.times.append(request.time)
        return [self._close(end) for end in sorted(self._bins) if end + self.grace < request.time]

    def flush(self) -> list[Window]:
        """Close all. The last window is taken to end with its last request."""
        return [self._close(end) for end in sorted(self._bins)]

    def _covered(self, end: float, times: Floats) -> float:
        """The seconds of a window that lie in no gap. Before the first request and after the last there is one."""
        window = self.schema.window
        following = min(self._bins[min(self._bins)].times) if self._bins else math.inf
        edges = np.concatenate([[self._previous], np.sort(times), [following]])
        silences = np.diff(edges)
        gaps = np.isinf(silences)
        if len(times) >= GAP_REQUESTS:
            usual = max(np.sort(silences)[-3], self._usual_silence)
            gaps |= silences > max(GAP_SHARE * window, GAP_RATIO * usual)
        # Requests that come in regular batches have a long silence in every window.
        self._previous, self._usual_silence = edges[-2], silences[:-1].max(where=silences[:-1] < 2 * window, initial=0)
        return window - float(np.diff(edges.clip(end - window, end))[gaps].sum())

    def _close(self, end: float) -> Window:
        closing, network, window = self._bins.pop(end), self.schema.network, self.schema.window
        self.closed_until = end
        seconds = self._covered(end, np.array(closing.times))
        if seconds < window / 10:  # a sliver gives no rate, and its latency is no use without
            return Window(end, {}, tuple(sorted(closing.sample)), partial=True)
        values = {f"{entry}.latency": closing.sums[entry] / count for entry, count in closing.counts.items()}
        for address in self.schema.percentiles:
            name, quantity = network.slots[address][:2]
            if closing.counts[name] * (1 - PERCENTILES[quantity]) > 0.999:  # or no request lies beyond it
                values[address] = float(
                    np.quantile(closing.latencies[name], PERCENTILES[quantity], method="median_unbiased")
                )
        values |= traffic_signals(network, closing.counts + closing.failures, seconds)
        values |= {f"{entry}.errors": count / seconds for entry, count in closing.failures.items()}
        # A failure that took half as long as a good request is taken to have done half of its work.
        unserved = {
            entry: max(closing.failures[entry] - spent / (values.get(f"{entry}.latency") or math.inf), 0.0) / seconds
            for entry, spent in closing.failing_time.items()
        }
        return Window(end, values, tuple(sorted(closing.sample)), seconds < WHOLE * window, unserved=unserved)


def end_of_window(time: float, window: float) -> float:
    return round(math.ceil(round(time / window, 9)) * window, 6)


def traffic_signals(network: Network, counts: Mapping[str, int], seconds: float) -> dict[str, float]:
    values = {}
    for entry in network.entries:
        if f"{entry}.rate" in network.slots:
            values[f"{entry}.rate"] = counts.get(entry, 0) / seconds
        elif counts.get(entry):
            values[f"{entry}.throughput"] = counts[entry] / seconds
    return values
