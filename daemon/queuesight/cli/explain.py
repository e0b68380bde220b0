from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.options import (
    ConfigFile,
    DaemonUrl,
    Dates,
    Decimal,
    Encoding,
    RequestTimeUnit,
    ServiceName,
    Timezone,
    Until,
    file_options,
)
from queuesight.cli.output import escaped, markdown_table, print_json, print_table
from queuesight.cli.sides import LATELY, SIDE, CpuFiles, Output, ReportFormat, Since, Tolerance, read_sides
from queuesight.common.errors import InputError

if TYPE_CHECKING:
    from queuesight.diagnosis.explain.explanation import Explanation


def explain(
    config_file: ConfigFile,
    before: Annotated[str | None, typer.Argument(help=SIDE)] = None,
    after: Annotated[str | None, typer.Argument(help="Likewise.")] = None,
    url: DaemonUrl = None,
    tolerance: Tolerance = 0.1,
    since: Since = LATELY,
    until: Until = None,
    service: ServiceName = None,
    output: Output = ReportFormat.table,
    cpu: CpuFiles = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = "UTC",
    time_unit: RequestTimeUnit = None,
) -> None:
    """Say why requests are slower, and what would mend that.

    It splits the change in latency among traffic, costs and replicas. With no sides, it sets the running daemon's
    present against its baseline.
    """
    from queuesight.config.loading import load_config
    from queuesight.diagnosis.explain.sides import explain_sides
    from queuesight.runtime.client import present_explanation

    config = load_config(config_file)
    if before is None:
        found = present_explanation(config, service, url)
    elif after is None or url:
        raise InputError("give two sides, BEFORE and AFTER; or none, to ask the running daemon, and then --url applies")
    else:
        name, options = config.service_of(service), file_options(encoding, decimal, dates, timezone, time_unit)
        question = config.services[name].question(config.window_of(name), tolerance)
        sides = read_sides(config, service, question, (before, after), (since, until), cpu or [], options)
        found = explain_sides(question, sides)
    {ReportFormat.json: print_json, ReportFormat.markdown: _print_markdown, ReportFormat.table: _print}[output](found)


def _print(found: Explanation) -> None:
    print(*(textwrap.fill(text, 100) + "\n" for text in (found.summary, found.advice) if text), sep="\n")
    if found.latencies:
        print_table(*_table(found))
    for note in found.notes:
        print(textwrap.fill(f"Note: {note}.", 100))


def _print_markdown(found: Explanation) -> None:
    blocks = ["### Why latency changed", escaped(found.summary), escaped(found.advice)]
    if found.latencies:
        blocks.append(markdown_table(*_table(found)))
    blocks.append("\n".join(f"- Note: {escaped(note)}." for note in found.notes))
    print("\n\n".join(filter(None, blocks)))


def _table(found: Explanation) -> tuple[list[str], list[list[str]]]:
    """A row for each route, and a column for each cause."""
    splits = {address.removesuffix(".latency"): split for address, split in found.latencies.items()}
    if found.mean and len(splits) > 1:
        splits["mean request"] = found.mean
    rows = [
        [name, f"{split.before * 1e3:,.1f}", f"{split.after * 1e3:,.1f}"]
        + [f"{part * 1e3:+z,.1f}" for part in (*split.parts.values(), split.unexplained)]
        for name, split in splits.items()
    ]
    return ["milliseconds", "before", "after", *found.causes, "unexplained"], rows
