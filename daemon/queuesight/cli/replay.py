from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.data import NO_WINDOW, Period, file_data, period_of
from queuesight.cli.options import (
    ConfigFile,
    CpuFile,
    DataFile,
    Dates,
    Decimal,
    Encoding,
    RequestTimeUnit,
    ServiceName,
    Since,
    Timezone,
    Until,
    file_options,
)
from queuesight.cli.output import expect_numerics, note, remark
from queuesight.common.errors import InputError

if TYPE_CHECKING:
    from queuesight.common.window import Window
    from queuesight.config.schema import Config
    from queuesight.sources.sink import Labels


class ReplayFormat(StrEnum):
    summary = "summary"
    jsonl = "jsonl"


def replay(
    config_file: ConfigFile,
    file: DataFile = None,
    since: Since = None,
    until: Until = None,
    service: ServiceName = None,
    output: Annotated[
        ReplayFormat, typer.Option("--format", help="For a person, or a line of JSON for each window.")
    ] = ReplayFormat.summary,
    cpu: CpuFile = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = "UTC",
    time_unit: RequestTimeUnit = None,
) -> None:
    """Say what the daemon would have said of the past.

    It reads a file, or with --from what Prometheus has stored.
    """
    import gc
    import time

    from queuesight.cli.summary import Summary
    from queuesight.config.loading import load_config
    from queuesight.monitor.monitor import Monitor
    from queuesight.monitor.report import REPORT
    from queuesight.runtime import precompile
    from queuesight.runtime.member import member_name
    from queuesight.sources.files import pipe

    config, options = load_config(config_file), file_options(encoding, decimal, dates, timezone, time_unit)
    name, period = config.pick(service), period_of(since, until, options)
    monitors: dict[Labels, tuple[Monitor, Summary]] = {}
    with ExitStack() as stack:
        is_live, called = False, None
        windows: Iterable[tuple[Labels, Window]]
        if str(file) == "-" and output is ReplayFormat.jsonl and cpu is None:
            (file, is_live), called = stack.enter_context(pipe.beginning()), pipe.NAME
        if file is not None and is_live:
            live = pipe.live_windows(file, config.schema_of(name), options, note)
            windows = (((), window) for window in live if period.holds(window.time))
        elif file is not None:
            in_file, _, span = stack.enter_context(file_data(config, name, file, period, options, cpu, called))
            windows = _with_progress((((), window) for window in in_file), *span)
        elif since:
            span = Period(period.start, min(period.end, time.time()))
            windows = _with_progress(_from_prometheus(config, name, *span), *span)
        else:
            raise InputError("give a FILE to replay, or --from to read from Prometheus")
        expect_numerics()
        precompile.begin()
        gc.freeze()  # or each full collection walks through all that was imported
        for labels, window in windows:
            if labels not in monitors:
                monitors[labels] = (
                    Monitor(member_name(name, labels), config.services[name], config.window_of(name)),
                    Summary(config.services[name]),
                )
            monitor, summary = monitors[labels]
            if report := monitor.step(window):
                summary.add(report)
                if output is ReplayFormat.jsonl:
                    print(REPORT.dump_json(report).decode(), flush=is_live)
    if not monitors:
        raise InputError(NO_WINDOW)
    for _, summary in monitors.values():
        if summary.rejected:
            note(f"readings were dropped: {summary.rejections()}")
        if output is ReplayFormat.summary:
            summary.print()


def _from_prometheus(config: Config, name: str, start: float, end: float) -> Iterator[tuple[Labels, Window]]:
    import asyncio
    from contextlib import AsyncExitStack

    from queuesight.sources.prometheus.client import connect
    from queuesight.sources.prometheus.ranges import history
    from queuesight.sources.prometheus.windows import Fetched

    settings, schema = config.prometheus_of(name, "to replay without a FILE"), config.schema_of(name)
    said, stack = set(), AsyncExitStack()
    with asyncio.Runner() as runner:
        chunks = history(runner.run(stack.enter_async_context(connect(settings, remark))), schema, start, end)

        async def next_chunk() -> Fetched | None:
            return await anext(chunks, None)

        try:
            while fetched := runner.run(next_chunk()):
                for address, (cause, message) in fetched.faults.items():
                    if (address, cause) not in said:
                        said.add((address, cause))
                        note(f"{address}, for at least part of the time: {message}")
                yield from (item for _, members in fetched.windows for item in members.items())
        finally:
            runner.run(stack.aclose())


def _with_progress(
    windows: Iterable[tuple[Labels, Window]], first: float, last: float
) -> Iterator[tuple[Labels, Window]]:
    from rich.console import Console
    from rich.progress import Progress

    if not sys.stderr.isatty():
        yield from windows
        return
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        task = progress.add_task("Replaying", total=max(last - first, 1.0))
        for labels, window in windows:
            yield labels, window
            progress.update(task, completed=window.time - first)
