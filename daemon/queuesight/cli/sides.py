"""The two sides that `compare` and `explain` take."""

from __future__ import annotations

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.data import Period, ask, file_data, period_of, stored_windows
from queuesight.cli.output import expect_numerics, note
from queuesight.common.errors import InputError, quoted

if TYPE_CHECKING:
    from queuesight.common.window import Window
    from queuesight.config.schema import Config
    from queuesight.diagnosis.compare.comparison import Question
    from queuesight.diagnosis.compare.gap import Sides
    from queuesight.sources.files.lines import FileOptions

LATELY = "6h"
SIDE = "A file, a time range such as 2h..1h, or a label such as version=1.4."
_LABEL = re.compile(r"([a-zA-Z]\w*)=\"?([^\"]+)\"?", re.ASCII)


class ReportFormat(StrEnum):
    table = "table"
    json = "json"
    markdown = "markdown"


Output = Annotated[ReportFormat, typer.Option("--format", help="For a person, a program, or a written report.")]
Tolerance = Annotated[float, typer.Option(metavar="SHARE", help="The relative change that counts.")]
Since = Annotated[str, typer.Option("--from", metavar="TIME", help="For a side that is a label: how far back.")]
CpuFiles = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE", help="CPU for the files: once for both, or twice. By default NAME.cpu.csv beside each."
    ),
]


def read_sides(
    config: Config,
    service: str | None,
    question: Question,
    sides: tuple[str, str],
    period: tuple[str, str | None],
    cpus: list[Path],
    options: FileOptions,
) -> Sides:
    """`period` is where a label is looked for."""
    from queuesight.diagnosis.compare.comparison import sides_in_turn, sides_of_versions

    if len(cpus) > 2 or sides == ("-", "-"):
        raise InputError("--cpu is given at most twice, and only one side can be standard input")
    labelled = [bool(_LABEL.fullmatch(side)) and not Path(side).exists() for side in sides]
    old, new = (
        _of_label(config, service, side, period_of(*period, options))
        if is_label
        else _of_file_or_range(config, service, side, options, own_cpu)
        for side, is_label, own_cpu in zip(sides, labelled, (cpus[0], cpus[-1]) if cpus else (None, None), strict=True)
    )
    expect_numerics()
    return (sides_of_versions if all(labelled) else sides_in_turn)(question, old, new)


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
    raise InputError(f"there is no file {quoted(side)}. A side is {SIDE[0].lower()}{SIDE[1:-1]}")
