from __future__ import annotations

import csv
import json
import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.options import Assignments, ConfigFile, Load, ServiceName
from queuesight.cli.output import expect_numerics
from queuesight.common.errors import InputError, quoted

if TYPE_CHECKING:
    from queuesight.common.arrays import Floats
    from queuesight.model.network import Network

MAX_WINDOWS = 1_000_000
MAX_LOGGED = 5e6


class FileFormat(StrEnum):
    csv = "csv"
    jsonl = "jsonl"


def simulate(
    config_file: ConfigFile,
    duration: Annotated[str, typer.Option(help="How long to simulate.")] = "1h",
    requests: Annotated[bool, typer.Option("--requests", help="Write single requests, not windows.")] = False,
    assignments: Assignments = None,
    load: Load = 1.0,
    changes: Annotated[
        list[str] | None,
        typer.Option("--change", metavar="TIME:ADDRESS=VALUE", help="From then on, as in 30m:query.demand=20ms."),
    ] = None,
    burst: Annotated[float, typer.Option(min=1, max=1000, help="How many requests arrive together, on average.")] = 1,
    elasticity: Annotated[
        float, typer.Option(min=-1, max=1, help="Demands go as the load to this power: -0.2 for economies of scale.")
    ] = 0,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same output.")] = 1,
    start: Annotated[str, typer.Option(help="When the recording begins.")] = "2026-01-01T00:00:00Z",
    service: ServiceName = None,
    output: Annotated[FileFormat, typer.Option("--format", help="Of the output.")] = FileFormat.csv,
) -> None:
    """Write windows or requests from a simulation of the model."""
    import numpy as np

    from queuesight.capacity.what_if import scenario
    from queuesight.common.settings import parse_duration
    from queuesight.config.loading import load_config
    from queuesight.model.network import SIZES
    from queuesight.simulator.simulation import simulate as run_simulation
    from queuesight.simulator.simulation import with_elastic_demands
    from queuesight.sources.cells import Locale, parse_time

    config = load_config(config_file)
    name = config.pick(service)
    settings, window, begin = config.services[name], config.window_of(name), parse_time(start, Locale())
    network, count = settings.network, parse_duration(duration) / window
    if not 1 <= count <= MAX_WINDOWS:
        raise InputError(f"--duration must hold from 1 to {MAX_WINDOWS:,} windows of {window:g} s")
    schedule = np.tile(scenario(network, network.values, assignments or (), load), (round(count), 1))
    _schedule(network, schedule, window, changes or [])
    percentiles = config.schema_of(name).percentiles
    logged = requests or bool(percentiles)
    if logged and schedule[:, network.spans["rate"]].sum() * window > MAX_LOGGED:
        raise InputError(f"that would be more than the limit of {MAX_LOGGED:,.0f} requests; shorten --duration")

    expect_numerics()
    schedule = with_elastic_demands(network, schedule, elasticity)
    simulation = run_simulation(network, schedule, window, seed, burst=burst, log=logged)
    if requests:
        rows = [
            {"time": round(r.time, 6), "entry": r.entry, "latency": round(r.latency, 6)}
            for r in simulation.requests(begin)
        ]
    else:
        usual = network.addresses("rate", "users", *SIZES, "latency", "busy")
        windows = simulation.windows(begin, settings.signals or (*usual, *percentiles))
        rows = [{"time": _plain(w.time)} | {a: float(f"{v:.6g}") for a, v in w.values.items()} for w in windows]
    _write(rows, output)


def _plain(time: float) -> object:
    return int(time) if time == int(time) else time


def _schedule(network: Network, schedule: Floats, window: float, changes: list[str]) -> None:
    from queuesight.capacity.what_if import scenario
    from queuesight.common.settings import parse_duration

    timed = []
    for change in changes:
        when, colon, assignment = change.partition(":")
        if not colon:
            raise InputError(
                f"expected --change TIME:ADDRESS=VALUE, such as 30m:query.demand=20ms, not {quoted(change)}"
            )
        first = parse_duration(when) / window
        if not 0 <= first < len(schedule) - 0.5:
            raise InputError(f"--change {quoted(change)} falls outside --duration")
        timed.append((round(first), assignment))
    for first, assignment in sorted(timed, key=lambda change: change[0]):
        schedule[first:] = scenario(network, schedule[first], [assignment], 1.0)


def _write(rows: list[dict[str, object]], output: FileFormat) -> None:
    if output is FileFormat.jsonl:
        sys.stdout.writelines(json.dumps(row) + "\n" for row in rows)
        return

    def text(cell: object) -> object:
        """A spreadsheet would run a cell that starts like a formula."""
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell

    columns = list({column: None for row in rows for column in row}) or ["time", "entry", "latency"]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(text, columns))
    writer.writerows([text(row.get(column, "")) for column in columns] for row in rows)
