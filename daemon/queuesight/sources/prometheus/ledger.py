"""Which of the windows that a store gave are final, and from where to ask again.

A store fills in order of time. So a window that looks unfinished is held back until it looks whole, or a later one
does. Each member of a fleet has its own account, as their samples may come by different ways.
"""

import bisect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from queuesight.common.window import Window
from queuesight.model.network import LATENCIES, MEASUREMENTS
from queuesight.sources.prometheus.freshness import Sampled
from queuesight.sources.prometheus.ranges import MAX_POINTS
from queuesight.sources.prometheus.windows import Fetched, Span, queries_of
from queuesight.sources.records import Schema
from queuesight.sources.sink import Labels

AWAITED = 600.0  # seconds. A window missing for longer is asked for again only when its member is back
AGES_KEPT = 16


def patience_of(schema: Schema) -> float:
    """Seconds to wait for one signal when the others have come. VictoriaMetrics holds points back for 30."""
    return max(3 * schema.window, 31.0)


class Usual(NamedTuple):
    """What a member's whole windows look like."""

    values: Mapping[str, float] = {}
    varies: bool = False
    ages: tuple[float, ...] = ()  # of the newest sample, at each window's end


@dataclass(slots=True)
class Account:
    done: int  # the number of the last window that is final
    whole: int = 0  # of the newest that was seen whole
    usual: Usual = field(default_factory=Usual)
    lacking_since: float | None = None


class Reading(NamedTuple):
    number: int
    window: Window
    age: float | None


class Ledger:
    def __init__(self, schema: Schema, last_time: Callable[[Labels], float | None]) -> None:
        self.accounts: dict[Labels, Account] = {}
        self.refilling_until = 0.0  # until then, not even a gap between whole windows is final
        self._oldest = 0
        self._step, self._patience, self._last_time = round(schema.window, 3), patience_of(schema), last_time
        quantities = {address: schema.network.slots[address].quantity for address in queries_of(schema)}
        rates = {address for address, quantity in quantities.items() if quantity == "rate"}
        self._vital = rates or {address for address, quantity in quantities.items() if quantity in MEASUREMENTS}
        # A latency comes and goes with the requests.
        self._steady = {address for address, quantity in quantities.items() if quantity not in LATENCIES}

    def has_substance(self, window: Window) -> bool:
        """Gauges and constants have a value for minutes after the last sample, and a rate has none."""
        return not self._vital.isdisjoint(window.values)

    def settle(
        self, span: Span, fetched: Fetched, sampled: Sampled, now: float, excused: Collection[str]
    ) -> list[tuple[Labels, Window]]:
        """The windows that have become final, oldest first."""
        readings: dict[Labels, list[Reading]] = {}
        for number, (at, members) in zip(span.numbers, fetched.windows, strict=True):
            for labels, window in members.items():
                if self.has_substance(window):
                    age = at - sampled[labels, number] if (labels, number) in sampled else None
                    readings.setdefault(labels, []).append(Reading(number, window, age))
        final = []
        for labels, own in readings.items():
            account = self.accounts.get(labels) or self._open(labels, span, now)
            final += [(labels, window) for window in self._advance(account, span, own, now, excused)]
        return sorted(final, key=lambda item: item[1].time)

    def returned(self, done: int) -> int:
        """`done`, or further back for a member that is whole again after a gap that may have been filled since."""
        behind = [account for account in self.accounts.values() if account.done < min(account.whole, done)]
        done = self._affordable(behind, done)
        for account in behind:
            account.done = max(account.done, done)
        return done

    def give_up(self, oldest: int) -> None:
        """Nothing up to that number is wanted any more."""
        self._oldest = oldest
        self.accounts = {labels: account for labels, account in self.accounts.items() if account.done >= oldest}

    def awaited(self, newest: int) -> int:
        """The number after which to ask again, now that all up to `newest` has been asked for."""
        recent = newest - math.ceil(AWAITED / self._step)
        living = [account for account in self.accounts.values() if account.done >= recent]
        return self._affordable(living, newest) if living else recent

    def _affordable(self, accounts: list[Account], done: int) -> int:
        """Asking again costs the whole fleet's points. Each member that gains by it may have one full reply."""
        lasts = sorted(account.done for account in accounts if account.done < done)
        for last in lasts:
            gaining = bisect.bisect_right(lasts, (last + done) // 2)
            if (done - last) * len(self.accounts) <= gaining * MAX_POINTS:
                return last
        return done

    def _open(self, labels: Labels, span: Span, now: float) -> Account:
        last = self._last_time(labels)
        is_new = last is None or last > now  # or the clock has stepped back
        done = span.first - 1 if is_new or not last else max(round(last / self._step), self._oldest)
        account = self.accounts[labels] = Account(done)
        return account

    def _advance(
        self, account: Account, span: Span, readings: list[Reading], now: float, excused: Collection[str]
    ) -> list[Window]:
        newest_sample = max((r.window.time - r.age for r in readings if r.age is not None), default=0.0)
        readings = [reading for reading in readings if reading.number > account.done]
        refilling, usual, unbroken = now < self.refilling_until, account.usual, account.done
        for reading in readings:
            if self._is_stale(usual, reading, newest_sample):
                continue
            if self._is_lacking(usual, reading, excused):
                account.lacking_since = account.lacking_since or now
                recent = refilling or now - reading.window.time < AWAITED
                if recent and now - account.lacking_since < self._patience:
                    continue
            account.whole, account.lacking_since = max(account.whole, reading.number), None
            unbroken += reading.number == unbroken + 1
            usual = self._after(usual, reading)
        until = min(unbroken if refilling else account.whole, span.last)
        if span.first > account.done + 1 or until <= account.done:
            return []
        account.done, account.usual = until, usual
        return [reading.window for reading in readings if reading.number <= until]

    def _is_stale(self, usual: Usual, reading: Reading, newest_sample: float) -> bool:
        """Its last samples are still to come, or it is a copy of the window before."""
        if reading.age is None or newest_sample >= reading.window.time:
            return False
        return reading.age > max(usual.ages, default=self._step) + self._step / 50

    def _is_lacking(self, usual: Usual, reading: Reading, excused: Collection[str]) -> bool:
        values = reading.window.values
        if reading.age is None and (usual.ages or (usual.varies and values == usual.values)):
            return True  # nothing vouches for it, or it may be a copy
        return any(a in self._steady and a not in excused for a in usual.values.keys() - values.keys())

    def _after(self, usual: Usual, reading: Reading) -> Usual:
        values = reading.window.values
        ages = () if reading.age is None else (*usual.ages[1 - AGES_KEPT :], reading.age)
        varies = any(abs(values.get(a, value) - value) > 1e-6 * abs(value) for a, value in usual.values.items())
        return Usual(values, varies, ages)
