"""A long stretch of windows, in ranges that the store can afford."""

import asyncio
import math
from collections.abc import AsyncIterator, Collection

from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.versions import with_versions
from queuesight.sources.prometheus.windows import RETRIES, Fetched, Outage, Span, TooCostly, fetch
from queuesight.sources.records import Schema
from queuesight.sources.sink import backoff

MAX_STEPS = 1_000  # in one range query; the server refuses more than 11,000
MAX_POINTS = 20_000  # steps times members
FIRST_FLEET_STEPS = 20  # the size of a fleet isn't known until some windows have come
GROW_AFTER = 10  # full ranges that were answered


class Ranges:
    """The range shrinks to a quarter when it is too costly, and doubles again by degrees."""

    def __init__(self, client: Client, schema: Schema) -> None:
        self.client, self.schema = client, schema
        self.members = 0
        self._affordable, self._answered = MAX_STEPS, 0

    @property
    def steps(self) -> int:
        if self.schema.each and not self.members:
            return min(self._affordable, FIRST_FLEET_STEPS)
        return max(min(self._affordable, MAX_POINTS // max(self.members, 1)), 1)

    def first_part(self, span: Span) -> Span:
        return span._replace(last=span.numbers[: self.steps][-1])

    async def fetch_first_part(self, span: Span, excused: Collection[str] = ()) -> tuple[Span, Fetched]:
        while True:
            part = self.first_part(span)
            steps = len(part.numbers)
            try:
                fetched = await fetch(self.client, self.schema, part, divisible=steps > 1, excused=excused)
            except TooCostly:
                self._affordable, self._answered = max(steps // 4, 1), 0
                continue
            self.members = max(len(members) for _, members in fetched.windows) or self.members
            self._answered += steps == self._affordable
            if self._answered == GROW_AFTER:
                self._affordable, self._answered = min(2 * self._affordable, MAX_STEPS), 0
            return part, await with_versions(self.client, self.schema, part, fetched)

    async def over(self, span: Span) -> AsyncIterator[Fetched]:
        """All of a span. A short outage is waited out."""
        failures, excused = 0, frozenset[str]()
        while span.numbers:
            try:
                part, fetched = await self.fetch_first_part(span, excused)
            except Outage:
                if (failures := failures + 1) > RETRIES:
                    raise
                await asyncio.sleep(backoff(failures, 2.0))
                continue
            failures, excused, span = 0, fetched.unanswered, span._replace(first=part.last + span.stride)
            yield fetched


def history(client: Client, schema: Schema, start: float, end: float) -> AsyncIterator[Fetched]:
    step = round(schema.window, 3)
    return Ranges(client, schema).over(Span(math.ceil(start / step), math.floor(end / step)))
