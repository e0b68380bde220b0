"""The last hours of a query, on an even grid."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.settings import format_duration
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.replies import BadQuery


@dataclass(frozen=True)
class Past:
    client: Client
    step: float  # seconds
    end: float
    steps: int
    span: int = 1  # steps in the query's window

    async def by(self, label: str, query: str) -> dict[str, Floats]:
        """NaN where there is no value. It is only a help, so a query that fails gives nothing."""
        start, found = self.end - (self.steps - 1) * self.step, {}
        query = query.replace("$window", format_duration(self.span * self.step))
        with suppress(BadQuery):
            for series in await self.client.query_range(query, start, self.end, self.step):
                row = found[series.labels.get(label, "")] = np.full(self.steps, np.nan)
                for moment, value in series.samples:
                    row[min(max(round((moment - start) / self.step), 0), self.steps - 1)] = value
        return found

    async def of(self, query: str | None) -> Floats:
        return (await self.by("", query) if query else {}).get("", np.full(self.steps, np.nan))
