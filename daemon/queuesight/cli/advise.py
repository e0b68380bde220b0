from __future__ import annotations

import textwrap
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.data import file_data, period_of, stored_windows
from queuesight.cli.options import (
    ConfigFile,
    CpuFile,
    DataFile,
    Dates,
    Decimal,
    Encoding,
    Load,
    RequestTimeUnit,
    ServiceName,
    Since,
    Timezone,
    Until,
    file_options,
)
from queuesight.cli.output import expect_numerics, note, print_json
from queuesight.common.errors import InputError

if TYPE_CHECKING:
    from queuesight.capacity.advice.advice import Advice

LATELY = "7d"
MOST_LOAD = 1_000


class AdviceFormat(StrEnum):
    table = "table"
    json = "json"
    hpa = "hpa"


def advise(
    config_file: ConfigFile,
    file: DataFile = None,
    load: Load = 1.0,
    price: Annotated[float | None, typer.Option(help="Of a core for an hour, in place of capacity.core_price.")] = None,
    since: Since = None,
    until: Until = None,
    service: ServiceName = None,
    output: Annotated[
        AdviceFormat, typer.Option("--format", help="For a person, for a program, or as HorizontalPodAutoscalers.")
    ] = AdviceFormat.table,
    cpu: CpuFile = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = "UTC",
    time_unit: RequestTimeUnit = None,
) -> None:
    """Advise on an autoscaler's target, on CPU and on pools.

    It reads a file, or else the last week that Prometheus has stored.
    """
    from queuesight.capacity.advice import advice
    from queuesight.capacity.advice.manifest import manifests
    from queuesight.config.loading import load_config
    from queuesight.monitor.advising import past_of
    from queuesight.monitor.monitor import Monitor

    if not 0 < load <= MOST_LOAD:
        raise InputError(f"--load must be above 0 and at most {MOST_LOAD:,}, not {load:g}")
    if price is not None and not 0 < price < 1e9:
        raise InputError(f"--price is that of a core for an hour, and must be above 0, not {price:g}")
    config, options = load_config(config_file), file_options(encoding, decimal, dates, timezone, time_unit)
    name = config.service_of(service)
    monitor = Monitor(name, config.services[name], config.window_of(name))
    expect_numerics()
    if file is None:
        past = past_of(monitor, stored_windows(config, service, period_of(since or LATELY, until, options)))
    else:
        with file_data(config, name, file, period_of(since, until, options), options, cpu) as (windows, _, _):
            past = past_of(monitor, windows)
    settings = monitor.service.capacity
    found = advice.advise(past, settings.model_copy(update={"core_price": price or settings.core_price}), load)
    if output is AdviceFormat.hpa:
        print(manifests(found), end="")
        for remark in found.notes:
            note(remark)
    else:
        {AdviceFormat.json: print_json, AdviceFormat.table: _print}[output](found)


def _print(found: Advice) -> None:
    load = "its load" if found.load == 1 else f"{found.load:g} times its load"
    print(f"From {found.hours:.3g} hours of history, in which {found.bad_minutes_now:.1%} of the minutes were bad.")
    print(f"For {load}, expect {found.bad_minutes:.1%} to be bad with these settings.")
    for name, tier in found.processors.items():
        print(f"\n{name}")
        target = f"{tier.target_utilization:.0%} ({tier.target_cores * 1000:.0f}m)"
        _print_line("CPU target", target, tier.reasons["target_utilization"])
        _print_line("min replicas", str(tier.min_replicas), tier.reasons["min_replicas"])
        _print_line("max replicas", str(tier.max_replicas), tier.reasons["max_replicas"])
        _print_line("CPU request", f"{tier.cpu_request * 1000:.0f}m", tier.reasons["cpu_request"])
        _print_line("CPU limit", f"{tier.cpu_limit * 1000:.0f}m", tier.reasons["cpu_limit"])
    print("\nWorkers or connections, for each replica")
    for name, pool in found.pools.items():
        _print_line(name, str(pool.size), pool.reason)
    for remark in found.notes:
        print("\n" + textwrap.fill(f"Note: {remark}.", 100))


def _print_line(what: str, figure: str, reason: str) -> None:
    sentence = f"{reason[0].upper()}{reason[1:]}."
    print(textwrap.fill(sentence, 100, initial_indent=f"  {what:13} {figure:12} ", subsequent_indent=" " * 29))
