"""The data that a command is given: a file, or a stretch of what Prometheus has stored."""

from __future__ import annotations

import math
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from queuesight.cli.output import note, remark
from queuesight.common.errors import InputError

if TYPE_CHECKING:
    from queuesight.common.window import Request, Window
    from queuesight.config.schema import Config
    from queuesight.sources.files.lines import FileOptions
    from queuesight.sources.prometheus.client import Client
    from queuesight.sources.prometheus.sides import Stretch

NO_WINDOW = "there is no window in that time; `queuesight check` tries each query"
T = TypeVar("T")


class Period(NamedTuple):
    start: float = 0.0
    end: float = math.inf

    def holds(self, moment: float) -> bool:
        return self.start <= moment <= self.end


def period_of(since: str | None, until: str | None, options: FileOptions) -> Period:
    from queuesight.sources.cells import Locale, parse_moment

    locale, now = Locale(day_first=options.day_first, zone=options.zone), time.time()
    period = Period(
        parse_moment(since, locale, now) if since else 0.0, parse_moment(until, locale, now) if until else math.inf
    )
    if period.start >= period.end:
        raise InputError(f"the start, {since}, must be before the end, {until}")
    return period


def ask(config: Config, member: str | None, period: Period, read: Callable[[Client, Stretch], Awaitable[T]]) -> T:
    """What `read` gets from the Prometheus of a service, or of a member of a fleet."""
    import asyncio

    from queuesight.sources.prometheus.client import connect
    from queuesight.sources.prometheus.sides import Stretch
    from queuesight.sources.prometheus.windows import lag_of

    name, labels = config.pick_member(member)
    settings, schema = config.prometheus_of(name, "for anything but a file"), config.schema_of(name)
    end = min(period.end, time.time() - lag_of(settings, schema.window))
    if period.start >= end:
        raise InputError(NO_WINDOW)

    async def asking() -> T:
        async with connect(settings, remark) as client:
            return await read(client, Stretch(schema, labels, period.start, end))

    return asyncio.run(asking())


def stored_windows(config: Config, member: str | None, period: Period) -> list[Window]:
    from queuesight.sources.prometheus.sides import windows_of

    if windows := ask(config, member, period, lambda client, stretch: windows_of(client, stretch, remark)):
        return windows
    raise InputError(NO_WINDOW)


@contextmanager
def file_data(
    config: Config,
    name: str,
    file: Path,
    period: Period,
    options: FileOptions,
    cpu: Path | None,
    called: str | None = None,
) -> Iterator[tuple[Iterator[Window], Iterator[Request], Period]]:
    """Those of its windows and requests that lie in `period`, and the time that they span."""
    from queuesight.common.events import moment
    from queuesight.sources.files.recording import open_recording

    with open_recording(file, config.schema_of(name), options, note, cpu, called) as recording:
        first, last = recording.span
        if first > period.end or last < period.start:
            raise InputError(
                f"there is no window in that time; {recording.name} is of {moment(first)} to {moment(last)}"
            )
        yield (
            (window for window in recording.windows() if period.holds(window.time)),
            (request for request in recording.requests() if period.holds(request.time)),
            Period(max(first, period.start), min(last, period.end)),
        )
