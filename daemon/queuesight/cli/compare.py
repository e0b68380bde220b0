from __future__ import annotations

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.data import Period, ask, file_data, period_of, stored_windows
from queuesight.cli.options import (
    ConfigFile,
    Dates,
    Decimal,
    Encoding,
    RequestTimeUnit,
    ServiceName,
    Timezone,
    Until,
    file_options,
)
from queuesight.cli.output import expect_numerics, note, print_json
from queuesight.common.errors import InputError, quoted

if TYPE_CHECKING:
    from queuesight.common.window import Window
    from queuesight.config.schema import Config
    from queuesight.sources.files.lines import FileOptions

DEARER = 3  # the exit status
LATELY = "6h"
_LABEL = re.compile(r"([a-zA-Z]\w*)=\"?([^\"]+)\"?", re.ASCII)
_SIDE = "A file, a time range such as 2h..1h, or a label such as version=1.4."


class CompareFormat(StrEnum):
    table = "table"
    json = "json"
    markdown = "markdown"


def compare(
    config_file: ConfigFile,
    before: Annotated[str, typer.Argument(help=_SIDE)],
    after: Annotated[str, typer.Argument(help="Likewise.")],
    fail_if_dearer: Annotated[bool, typer.Option("--fail-if-dearer", help=f"Then exit with {DEARER}.")] = False,
    tolerance: Annotated[float, typer.Option(metavar="SHARE", help="The relative change that counts.")] = 0.1,
    since: Annotated[
        str, typer.Option("--from", metavar="TIME", help="For a side that is a label: how far back.")
    ] = LATELY,
    until: Until = None,
    service: ServiceName = None,
    output: Annotated[
        CompareFormat, typer.Option("--format", help="For a person, a program, or a pull request.")
    ] = CompareFormat.table,
    cpu: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="CPU for the files: once for both, or twice. By default NAME.cpu.csv beside each."
        ),
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = "UTC",
    time_unit: RequestTimeUnit = None,
) -> None:
    """Say whether requests are dearer after a release.

    It allows for a different load and mix. The verdict is dearer, cheaper, same or undecided.
    """
    from queuesight.cli.verdict import as_markdown, print_comparison
    from queuesight.config.loading import load_config
    from queuesight.diagnosis.compare.comparison import compare_versions, compare_windows

    config, options = load_config(config_file), file_options(encoding, decimal, dates, timezone, time_unit)
    name, sides, cpus = config.service_of(service), (before, after), cpu or []
    question = config.services[name].question(config.window_of(name), tolerance)
    if len(cpus) > 2 or before == after == "-":
        raise InputError("--cpu is given at most twice, and only one side can be standard input")
    labelled = [bool(_LABEL.fullmatch(side)) and not Path(side).exists() for side in sides]
    old, new = (
        _of_label(config, service, side, period_of(since, until, options))
        if is_label
        else _of_file_or_range(config, service, side, options, own_cpu)
        for side, is_label, own_cpu in zip(sides, labelled, (cpus[0], cpus[-1]) if cpus else (None, None), strict=True)
    )
    expect_numerics()
    result = (compare_versions if all(labelled) else compare_windows)(question, old, new)
    if output is CompareFormat.json:
        print_json(result)
    elif output is CompareFormat.markdown:
        print(as_markdown(result, before, after, tolerance))
    else:
        print_comparison(result, tolerance)
    if fail_if_dearer and result.verdict == "dearer":
        raise typer.Exit(DEARER)


def _of_label(config: Config, member: str | None, side: str, period: Period) -> list[Window]:
    from queuesight.sources.prometheus.sides import windows_of_version

    def tell(_cause: str, message: str) -> None:
        note(f"{side}: {message}")

    label, _, value = side.replace('"', "").partition("=")
    return ask(config, member, period, lambda client, stretch: windows_of_version(client, stretch, label, value, tell))


def _of_file_or_range(
    config: Config, member: str | None, side: str, options: FileOptions, cpu: Path | None
) -> list[Window]:
    from collections import deque

    from queuesight.calibration.batch import MAX_WINDOWS

    start, dots, end = side.partition("..")
    if side == "-" or Path(side).exists():
        with file_data(config, config.service_of(member), Path(side), Period(), options, cpu) as (windows, _, _):
            return list(deque(windows, MAX_WINDOWS))
    if dots and start and not start.endswith("/"):
        period = period_of(start, end, options)
        # The window that ends at the start is of the time before it.
        return stored_windows(
            config, member, period._replace(start=period.start + 0.999 * config.window_of(config.service_of(member)))
        )
    raise InputError(f"there is no file {quoted(side)}. A side is {_SIDE[0].lower()}{_SIDE[1:-1]}")
