"""Deliver every window of a service in order, for ever: the backfill or what was missed, then each as it ends."""

import asyncio
import math
import time
from dataclasses import replace
from functools import partial

from queuesight.common.logs import log
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.freshness import newest_samples
from queuesight.sources.prometheus.ledger import Ledger, patience_of
from queuesight.sources.prometheus.ranges import Ranges
from queuesight.sources.prometheus.windows import Fetched, Outage, Span, lag_of
from queuesight.sources.records import Schema
from queuesight.sources.sink import Sink, backoff

# Unless `backfill` is configured: the latest windows, and before them a sample of some days for the baseline.
BACKFILL = 60
SAMPLED, SAMPLES = 3 * 86_400, 432  # seconds, and windows from them
FEWEST_SAMPLES, FLEET_SAMPLES = 48, 30_000  # for a member, and for all, so that a large fleet starts in minutes
REFILL = 10  # windows after an outage in which a gap may still be filled
MAX_LATENESS = 120.0  # seconds that a store may be late without its services going stale


class Follower:
    """Windows go by number: the one that ends at time t is t divided by the window length."""

    def __init__(self, client: Client, source: str, service: str, schema: Schema, sink: Sink) -> None:
        self.client, self.source, self.service, self.schema, self.sink = client, source, service, schema, sink
        self.step = round(schema.window, 3)
        self.lag = self.lateness = lag_of(client.settings, self.step)
        self.ranges = Ranges(client, schema)
        self.ledger = Ledger(schema, partial(sink.last_time, service))
        self._failing: dict[str, float] = {}  # by signal: since when its query alone has failed
        self._answered: set[str] = set()
        self._frontier = self._counted = 0.0  # the times of the newest window delivered, and counted as empty
        self._out_since: float | None = None  # since when all of its queries have failed
        self._misses = 0  # rounds in a row that brought nothing

    async def run(self) -> None:
        settings = self.client.settings
        backfill = BACKFILL * self.step if settings.backfill is None else settings.backfill
        reach = int(max(settings.catch_up, backfill) / self.step)
        resume = self.sink.resume_time(self.service)
        start = self._due(backfill) - 1 if resume is None else round(resume / self.step)
        self._frontier = resume or 0.0
        done, failures, unsampled = start, 0, settings.backfill is None
        while True:
            newest = self._due()
            if done > newest + 2:  # the clock stepped back
                start = done = newest - 1
                self.ledger.accounts, self._frontier = {}, 0.0
            oldest = max(start, newest - 1 - reach)
            self.ledger.give_up(oldest)
            # With nothing due, as after a restart, the last window is asked for again: that shows the source is up.
            done, frontier = min(max(done, oldest), newest - 1), self._frontier
            try:
                if unsampled:
                    await self._sample_the_past(done)
                    unsampled = False
                while done < newest:
                    done = await self._take(Span(done + 1, newest), after_outage=failures > 0)
                    failures = 0
            except Outage as error:
                failures, self._failing = failures + 1, {}
                self._report_outage(error)
                await asyncio.sleep(backoff(failures, min(max(2 * self.step, 0.5), 30.0)))
                continue
            done = self.ledger.awaited(newest)
            await self._wait(newest, advanced=self._frontier > frontier)

    def _due(self, ago: float = 0.0) -> int:
        return math.floor((time.time() - self.lag - ago) / self.step)

    async def _take(self, wanted: Span, *, after_outage: bool) -> int:
        """Ask for the first part of `wanted`, and deliver what is final. Returns the number after which to go on."""
        # Asked first, so that it never vouches for samples that came too late for the signals.
        sampled = await newest_samples(self.client, self.schema, self.ranges.first_part(wanted))
        span, fetched = await self.ranges.fetch_first_part(wanted, self._excused())
        self.sink.health.source_up(self.source)
        self.client.answered[self.service], self._out_since = time.monotonic(), None
        if after_outage and self._frontier:
            self.ledger.refilling_until = time.time() + min(REFILL * self.step, MAX_LATENESS)
        if self._awaits_a_signal(fetched):
            self.sink.health.source_error(self.source, *fetched.faults[min(fetched.unanswered)], down=False)
            return wanted.first - 1

        faulty = {address for address, (cause, _) in fetched.faults.items() if cause != "no_series"}
        final = await asyncio.to_thread(self.ledger.settle, span, fetched, sampled, time.time(), excused=faulty)
        if final:
            self._frontier = max(self._frontier, final[-1][1].time)
        self._report(fetched, conclusive=span.last == wanted.last and (bool(final) or self._is_overdue()))
        lateness = min(max(self.lateness, time.time() - self._frontier - self.step), MAX_LATENESS)
        for labels, window in final:
            await self.sink.deliver(self.service, labels, window, min(window.time + lateness, time.time()))
        done = self.ledger.returned(span.last)
        if done < span.last and time.time() < self.ledger.refilling_until:
            await asyncio.sleep(self.step / 4)
        return done

    def _report_outage(self, error: Outage) -> None:
        """It is this service's own if the store has answered another since. Until another has asked, nobody knows."""
        now, others = time.monotonic(), self.client.answered
        others.pop(self.service, None)
        since = self._out_since = self._out_since or now
        own = max(others.values(), default=0.0) > since
        down = not own and (not others or error.cause == "connection" or now - since > 2 * self.step + self.lateness)
        self.sink.health.source_error(self.source, error.cause, str(error), down=down)
        # A query that was refused as wrong may be at fault, whatever the state of the store.
        self.sink.health.signal_faults(self.service, {a: f for a, f in error.faults.items() if own or f[0] == "query"})

    def _excused(self) -> set[str]:
        """The signals that windows go on without, as their queries have always failed, or for too long."""
        long_ago = time.time() - patience_of(self.schema)
        return {a for a, since in self._failing.items() if a not in self._answered or since < long_ago}

    def _awaits_a_signal(self, fetched: Fetched) -> bool:
        self._failing = {address: self._failing.get(address, time.time()) for address in fetched.unanswered}
        self._answered |= self.schema.signals.keys() - fetched.unanswered
        return not self._failing.keys() <= self._excused()

    def _is_overdue(self) -> bool:
        return time.time() - self._frontier > self.lateness + patience_of(self.schema)

    def _report(self, fetched: Fetched, *, conclusive: bool) -> None:
        """No series in a stretch of the past, or in a store that is late, is no fault of the query."""
        faults = {address: fault for address, fault in fetched.faults.items() if conclusive or fault[0] != "no_series"}
        self.sink.health.signal_faults(self.service, faults)
        if self.schema.each or self.sink.last_time(self.service, ()) is None:
            return
        passed = max(self._frontier, time.time() - self.lateness - patience_of(self.schema))
        for at, members in fetched.windows:
            if self._counted < at <= passed and not any(map(self.ledger.has_substance, members.values())):
                self.sink.count(self.service, (), "empty")
                self._counted = at

    async def _wait(self, newest: int, *, advanced: bool) -> None:
        """Until the next window is likely to be there. How late the store is shows in when the last one was."""
        now, next_due = time.time(), (newest + 1) * self.step + self.lag
        behind = self._frontier < (newest - 0.5) * self.step
        if advanced:
            observed = min(now - self._frontier, math.inf if behind or self._misses else self.lateness)
            self.lateness = max(min(observed, MAX_LATENESS) - self.step / 10, self.lag)  # it may be early next time
        self._misses = 0 if advanced or not behind else self._misses + 1
        if self._misses:
            wake = min(now + self.step / 4 * self._misses, now + self.step)
        else:
            wake = max(self._frontier + self.step + self.lateness, now + self.step / 4 if behind else next_due)
        while 0 < (left := wake - time.time()) < 2 * self.step + self.lateness:  # noqa: ASYNC110 (the clock may step)
            await asyncio.sleep(min(left + 0.005, 2.0))

    async def _sample_the_past(self, last: int) -> None:
        """Evenly spaced windows up to number `last`. They are only a help, and are skipped if the past can't be had."""
        resume = self.sink.resume_time(self.service)
        first = max(last - int(SAMPLED / self.step), round(resume / self.step) + 1 if resume else 0)
        if first > last:
            return
        present = Span(last + 1, last + 1)
        living = (await self.ranges.fetch_first_part(present))[1].windows[0][1].keys() if self.schema.each else {()}
        samples = min(max(FLEET_SAMPLES // max(len(living), 1), FEWEST_SAMPLES), SAMPLES)
        stride = math.ceil(SAMPLED / self.step / samples)
        span = Span(-(-first // stride) * stride, last if living else 0, stride)  # a query front end may align it so
        try:
            async for fetched in self.ranges.over(span):
                for at, members in fetched.windows:
                    for labels, window in members.items():
                        if labels in living and at > (self.sink.last_time(self.service, labels) or 0):
                            await self.sink.deliver(self.service, labels, replace(window, sampled=True), at)
        except Outage as error:
            await self.ranges.fetch_first_part(present)  # raises unless the trouble is with the past alone
            log.warning("backfill_cut_short", service=self.service, error=str(error))


async def follow(client: Client, source: str, service: str, schema: Schema, sink: Sink) -> None:
    await Follower(client, source, service, schema, sink).run()
