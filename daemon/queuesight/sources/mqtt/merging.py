"""Messages with one timestamp make one window. It is let go as soon as it has the signals that the last one had."""

import math
from dataclasses import dataclass, replace

from queuesight.common.window import Window
from queuesight.model.network import LATENCIES
from queuesight.sources.records import Schema

FIRST_WAIT = 4.0  # seconds, at most, for a missing part; it grows if parts come later than that
MAX_PENDING = 1_000  # windows


@dataclass
class Pending:
    window: Window
    seen: float  # the wall-clock time at which it was current
    arrived: float


class Merger:
    """Of one service, or one member of a fleet."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.pending: dict[float, Pending] = {}
        self._wait = min(schema.window / 2, FIRST_WAIT)
        self._expected: frozenset[str] | None = None
        self._last: Pending | None = None

    def add(self, part: Window, seen: float, now: float) -> bool:
        """Returns whether it adds anything. Where two parts differ on a signal, the first stands."""
        held = self.pending.setdefault(part.time, Pending(part, seen, now))
        if held.window is part:
            return True
        known = {address: value for address, value in held.window.values.items() if not math.isnan(value)}
        values = {**held.window.values, **part.values, **known}
        grown = values.keys() != held.window.values.keys()
        held.window = replace(held.window, values=values, requests=held.window.requests or part.requests)
        return grown

    def missed(self, part: Window, now: float) -> frozenset[str]:
        """What a part that came after its window had gone would have added. The next windows wait for that."""
        if self._last is None or self._expected is None or part.time < self._last.window.time - 2 * self.schema.window:
            return frozenset()
        news = frozenset(part.values) - self._expected
        if news:
            late_by = now - self._last.arrived + self._last.window.time - part.time
            self._expected |= news
            self._wait = max(self._wait, min(1.5 * late_by, 3 * self.schema.window))
        return news

    def release(self, now: float, until: float = math.inf) -> list[Pending]:
        """All up to the newest that is complete, or has waited long enough and ends by `until`."""
        times = sorted(self.pending)
        due = (
            time
            for i, time in reversed(list(enumerate(times)))
            if self._is_complete(self.pending[time].window)
            or (now - self.pending[time].arrived > self._wait and time <= until)
            or len(times) - i > MAX_PENDING
        )
        newest = next(due, -math.inf)
        released = [self.pending.pop(time) for time in times if time <= newest]
        for pending in released:
            self._last = pending
            if any(address.endswith((".rate", ".throughput", ".latency")) for address in pending.window.values):
                self._expected = frozenset(pending.window.values)
        return released

    def _is_complete(self, window: Window) -> bool:
        network, values = self.schema.network, window.values
        if self._expected is None:
            measured = (network.cpu_signal(p, values) for p in range(len(network.processors)))
            timed = any(address.endswith(".latency") for address in values)
            return timed and all(measured) and values.keys() >= set(network.addresses("rate"))
        missing = (address.rpartition(".") for address in self._expected - values.keys())
        return all(quantity in LATENCIES and values.get(f"{name}.rate") == 0 for name, _, quantity in missing)
