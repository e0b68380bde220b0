from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.options import Assignments, ConfigFile, Format, Load, OutputFormat, ServiceName
from queuesight.cli.output import breached, expect_numerics, print_json, print_table, room_in_words
from queuesight.common.errors import InputError, RunError
from queuesight.common.events import amount, moment

if TYPE_CHECKING:
    from queuesight.capacity.what_if import Answer
    from queuesight.common.arrays import Floats
    from queuesight.config.schema import Config
    from queuesight.monitor.monitor import Monitor
    from queuesight.monitor.service import Service


def solve(
    config_file: ConfigFile,
    folder: Annotated[
        Path | None, typer.Argument(help="With --state: the state folder, if not the configured one.")
    ] = None,
    assignments: Assignments = None,
    load: Load = 1.0,
    state: Annotated[
        bool, typer.Option("--state", help="Start from the daemon's tracked parameters and latest load.")
    ] = False,
    service: ServiceName = None,
    output: OutputFormat = Format.table,
) -> None:
    """Answer what-if and capacity questions with the model."""
    from queuesight.capacity.what_if import answer, scenario
    from queuesight.config.loading import load_config

    config = load_config(config_file)
    if folder and not state:
        raise InputError(f"unexpected argument {folder}; a state folder goes after --state")
    name = config.service_of(service) if state else config.pick(service)
    settings = config.services[name]
    expect_numerics()
    if state:
        monitor = _tracked(config, name, service or name, folder)
        values, result = monitor.what_if(assignments or (), load)
        basis = f"This is by the values that the daemon has tracked, as of {moment(max(monitor.state.time, 0))}."
        basis = (
            basis
            if monitor.state.windows
            else "This is by the guesses in the file: the daemon has tracked no window yet."
        )
    else:
        values = scenario(settings.network, settings.network.values, assignments or (), load)
        result = answer(settings.network, values, settings.limits)
        basis = "This is by the values in the file, which may be only guesses; --state uses the daemon's tracked ones."
    if output is Format.json:
        print_json(result)
    else:
        print(*_verdict(settings, result), basis, "", sep="\n")
        _print(settings, values, result)


def _tracked(config: Config, service: str, member: str, folder: Path | None) -> Monitor:
    from queuesight.runtime.member import Member, fingerprint_of
    from queuesight.runtime.storage.opening import read_row
    from queuesight.runtime.storage.tables import Damaged

    folder = folder or config.state
    if folder is None:
        raise InputError("this configuration keeps no state; set `state` to a folder")
    row = read_row(folder, member)
    if row is None:
        hint = "; name a member, as in --service FLEET/LABEL" if config.services[service].each else ""
        raise InputError(f"the state in {folder} has nothing on {member!r} yet{hint}")
    try:
        restored = Member.restore(config, row, fingerprint_of(config, service))
    except Damaged:
        raise InputError(f"the state of {member!r} in {folder} is damaged") from None
    if restored.defect:
        raise RunError(f"a defect in Queuesight kept the state of {member!r} from being restored: {restored.defect}")
    return restored.monitor


def _print_percentiles(service: Service, result: Answer) -> None:
    from queuesight.model.network import PERCENTILES

    def cell(address: str) -> str:
        bound = service.objectives.get(address)
        verdict = "BREACHES" if bound and result.predicted[address] > bound else "objective"
        return amount(address, result.predicted[address]) + (f" ({verdict} {amount(address, bound)})" if bound else "")

    rows = [
        [
            entry,
            *(cell(f"{entry}.{p}") for p in PERCENTILES),
            "by the model alone" * (f"{entry}.p50" in result.model_only),
        ]
        for entry in service.network.entries
    ]
    print_table(["entry", *PERCENTILES, ""], rows)


def _print(service: Service, values: Floats, result: Answer) -> None:
    network, predicted = service.network, result.predicted

    def seconds(value: float | None) -> str:
        return amount(".latency", value) if value and value >= 5e-7 else "-"

    rows = []
    for entry, parts in result.breakdown.items():
        latency, objective = predicted[f"{entry}.latency"], service.objectives.get(f"{entry}.latency")
        mark = " BREACHED" if objective and latency > objective else ""
        times = [seconds(latency), seconds(objective) + mark, *map(seconds, vars(parts).values())]
        rows.append([entry, amount(".rate", predicted[f"{entry}.throughput"]), *(times if result.stable else [])])
    timing = ["latency", "objective", "thread wait", "CPU per request", "CPU wait", "other waiting", "in calls"]
    print_table(["entry", "throughput", *(timing if result.stable else [])], rows)
    if result.stable:
        _print_percentiles(service, result)

    def given(address: str) -> str:
        return f"{values[network.slots[address].place]:g}".replace("inf", "unlimited")

    needed = result.replicas or {}
    print_table(
        ["processor", "cores", "quota", "replicas", "utilization", "replicas needed"],
        [
            [
                p,
                given(f"{p}.cores"),
                given(f"{p}.quota").replace("unlimited", "-"),
                given(f"{p}.replicas"),
                f"{predicted[f'{p}.utilization']:.0%}",
                str(needed.get(p, "-")),
            ]
            for p in network.processors
        ],
    )
    if result.stable:
        print_table(
            ["task", "threads", "busy"],
            [[t, given(f"{t}.threads"), f"{predicted[f'{t}.busy_threads']:.3g}"] for t in network.tasks],
        )


def _verdict(service: Service, result: Answer) -> list[str]:
    if not result.stable:
        full = result.bottleneck or " and ".join(result.saturated)
        lines = [f"Unstable: the load asks more of {full} than there is, so queues grow without bound."]
    else:
        fits = "The load fits, and every objective is met." if service.objectives else "The load fits."
        lines = breached(service.objectives, result.predicted) or [fits]
    if result.unreliable:
        return [
            f"The model doesn't explain the data, so headroom and replicas are withheld: {result.unreliable}.",
            *lines,
        ]
    if result.headroom is None:
        return [*lines, "No load would reach a limit."]
    if result.headroom == 0:
        return [*lines, "No load is low enough: an objective is broken, or a processor full, even with no requests."]
    return [*lines, f"Headroom {room_in_words(result)}."]
