"""Arguments and options that several commands share."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from queuesight.common.errors import InputError, quoted

if TYPE_CHECKING:
    from queuesight.sources.files.lines import FileOptions


class Format(StrEnum):
    table = "table"
    json = "json"


class DecimalMark(StrEnum):
    point = "point"
    comma = "comma"


class DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"


class TimeUnit(StrEnum):
    s = "s"
    ms = "ms"
    us = "us"


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")]
DaemonUrl = Annotated[str | None, typer.Option(help="Of the daemon, if not where `listen` says.")]
ServiceName = Annotated[
    str | None, typer.Option("--service", metavar="NAME", help="Which service, if there are several.")
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="ADDRESS=VALUE", help="Change a value; repeatable.")
]
Load = Annotated[float, typer.Option(metavar="FACTOR", help="Multiply every rate and number of users.")]
Listen = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Listen here instead.")]
OutputFormat = Annotated[Format, typer.Option("--format", help="For a person, or for a program.")]
Encoding = Annotated[str | None, typer.Option(help="Of the file, if it is not UTF-8, UTF-16 or Windows-1252.")]
Decimal = Annotated[DecimalMark | None, typer.Option(help="The decimal mark, if the file leaves it open.")]
Dates = Annotated[
    DateOrder | None, typer.Option("--date-order", help="How to read 01/02/2026, if the file leaves it open.")
]
RequestTimeUnit = Annotated[
    TimeUnit | None, typer.Option(help="Of an access log's request times, if they are whole numbers.")
]
DataFile = Annotated[
    Path | None,
    typer.Argument(help="CSV, JSON Lines, or a log of JMeter, k6, Locust, nginx or Apache; - for standard input."),
]
CpuFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="CPU over the same time. By default NAME.cpu.csv beside the file.")
]
Since = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="Such as 2026-01-31T14:05Z, or 6h for six hours ago.")
]
Until = Annotated[
    str | None, typer.Option("--to", metavar="TIME", help="Likewise. Over Prometheus the default is now.")
]
Timezone = Annotated[str, typer.Option(help="Of dates that name none, such as Europe/Berlin.")]


def file_options(
    encoding: str | None, decimal: DecimalMark | None, dates: DateOrder | None, timezone: str, unit: TimeUnit | None
) -> FileOptions:
    from queuesight.common.settings import SECONDS
    from queuesight.sources.files.lines import FileOptions

    try:
        zone = ZoneInfo(timezone)
    except (LookupError, ValueError, OSError):
        raise InputError(f"unknown time zone {quoted(timezone)}; use a name such as Europe/Berlin") from None
    mark = None if decimal is None else "," if decimal is DecimalMark.comma else "."
    return FileOptions(
        encoding, mark, None if dates is None else dates is DateOrder.dmy, zone, SECONDS[unit] if unit else None
    )
