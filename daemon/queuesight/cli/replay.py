from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.options import ConfigFile, Dates, Decimal, Encoding, ServiceName, Timezone, file_options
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
    file: Annotated[
        Path | None, typer.Argument(help="Windows or requests, as CSV or JSON Lines; - for standard input.")
    ] = None,
    since: Annotated[str | None, typer.Option("--from", help="A time, or how long ago, such as 6h.")] = None,
    until: Annotated[str | None, typer.Option("--to", help="Likewise. Over Prometheus the default is now.")] = None,
    service: ServiceName = None,
    output: Annotated[ReplayFormat, typer.Option("--format")] = ReplayFormat.summary,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = "UTC",
) -> None:
    """Run the daemon's pipeline over a recording, or with --from over what Prometheus has stored."""
    import time

    from queuesight.cli.summary import Summary
    from queuesight.config.loading import load_config
    from queuesight.monitor.monitor import Monitor
    from queuesight.monitor.report import REPORT
    from queuesight.runtime.member import member_name
    from queuesight.sources.cells import Locale, parse_moment
    from queuesight.sources.files.recording import open_recording

    config, options = load_config(config_file), file_options(encoding, decimal, dates, timezone)
    name, locale = config.pick(service), Locale(day_first=options.day_first, zone=options.zone)
    start, end = (text and parse_moment(text, locale, time.time()) for text in (since, until))
    if start and end and start >= end:
        raise InputError("--from must be before --to")
    monitors: dict[Labels, tuple[Monitor, Summary]] = {}
    with ExitStack() as stack:
        if file is not None:
            recording = stack.enter_context(open_recording(file, config.schema_of(name), options, note))
            span = recording.span
            windows: Iterable[tuple[Labels, Window]] = (
                ((), w) for w in recording.windows() if (start or 0) <= w.time <= (end or w.time)
            )
        elif start:
            span = start, end or time.time()
            windows = _from_prometheus(config, name, *span)
        else:
            raise InputError("give a FILE to replay, or --from to read from Prometheus")
        expect_numerics()
        for labels, window in _with_progress(windows, *span):
            if labels not in monitors:
                monitors[labels] = (
                    Monitor(member_name(name, labels), config.services[name], config.window_of(name)),
                    Summary(),
                )
            monitor, summary = monitors[labels]
            if report := monitor.step(window):
                summary.add(report)
                if output is ReplayFormat.jsonl:
                    print(REPORT.dump_json(report).decode())
    if not monitors:
        raise InputError("there is no window in that time; `queuesight check` tries each query")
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
    from queuesight.sources.prometheus.windows import Fetched, queries_of
    from queuesight.sources.settings import PrometheusSettings

    settings, schema = config.sources.get(config.source_of(name) or ""), config.schema_of(name)
    if not isinstance(settings, PrometheusSettings) or not queries_of(schema):
        raise InputError(f"to replay without a FILE, {name!r} needs a Prometheus `source` and `signals`")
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

    quiet = not sys.stderr.isatty()
    with Progress(
        console=Console(stderr=True), transient=True, disable=quiet, redirect_stdout=sys.stdout.isatty()
    ) as progress:
        task = progress.add_task("Replaying", total=max(last - first, 1.0))
        for labels, window in windows:
            yield labels, window
            progress.update(task, completed=window.time - first)
