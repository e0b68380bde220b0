from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING, Annotated

import typer

from queuesight.cli.options import ConfigFile, ServiceName
from queuesight.cli.output import expect_numerics, print_table, remark
from queuesight.common.compiled import compilation
from queuesight.common.errors import RunError

if TYPE_CHECKING:
    from queuesight.config.schema import Config
    from queuesight.monitor.service import Service
    from queuesight.sources.finding import Finding
    from queuesight.sources.prometheus.windows import Fetched
    from queuesight.sources.records import Schema
    from queuesight.sources.settings import PrometheusSettings

RECENT = 5  # windows
DEAR = 0.05  # seconds of CPU for a window
UNCOMPILED = 10.0  # seconds for which --offline may run the solver as plain Python


def check(
    config_file: ConfigFile,
    service: ServiceName = None,
    offline: Annotated[bool, typer.Option("--offline", help="Ask no server, and compile nothing.")] = False,
) -> None:
    """Find what is wrong with a configuration or its data.

    It tries each query, says which parameters the signals can determine, and measures what a window costs.
    """
    from queuesight.config.loading import load_config

    config = load_config(config_file)
    names = [config.pick(service)] if service else list(config.services)
    if not offline:
        config.check_secrets()
    print(f"{config_file} is valid.\n")
    expect_numerics()
    compilation.wanted, faults = not offline, 0
    deadline = time.monotonic() + (UNCOMPILED if offline else math.inf)
    for name in names:
        print(f"Service {name}\n")
        faults += 0 if offline else _try_signals(config, name)
        _show_parameters(config.services[name], deadline)
        if not offline:
            _show_cost(config.services[name], config.window_of(name))
    if faults:
        raise RunError(f"{faults} of the signals or sources {'has a fault' if faults == 1 else 'have faults'}")


async def _ask(settings: PrometheusSettings, schema: Schema) -> tuple[Fetched, list[Finding]]:
    from queuesight.runtime.checkup import examine
    from queuesight.sources.prometheus.client import connect
    from queuesight.sources.prometheus.windows import Span, fetch, lag_of

    last = int((time.time() - lag_of(settings, schema.window)) / schema.window)
    async with connect(settings, remark) as client:
        return await fetch(client, schema, Span(last - RECENT + 1, last)), await examine(client, schema)


def _try_signals(config: Config, name: str) -> int:
    """Returns the number of faults."""
    import asyncio

    from queuesight.sources.prometheus.windows import queries_of
    from queuesight.sources.settings import PrometheusSettings

    settings, schema = config.sources.get(config.source_of(name) or ""), config.schema_of(name)
    if not isinstance(settings, PrometheusSettings) or not queries_of(schema):
        return 0
    try:
        fetched, findings = asyncio.run(_ask(settings, schema))
    except RunError as error:
        print(f"FAULT: {error}\n")
        return 1
    faulty = _show_signals(schema, fetched, {finding.signal for finding in findings if finding.fault})
    for finding in findings:
        print(f"{'FAULT' if finding.fault else 'Warning'}: {finding.signal}: {finding.message}.\n")
    return faulty


def _show_signals(schema: Schema, fetched: Fetched, found_faulty: set[str]) -> int:
    from queuesight.common.events import amount
    from queuesight.quality.signals import is_only_bounded, signal_fault, typical
    from queuesight.quality.trust import faster_than_calls, latencies_in
    from queuesight.sources.prometheus.windows import queries_of

    windows, network = [window for _, members in fetched.windows for window in members.values()], schema.network
    values = {
        address: typical([w.values[address] for w in windows if address in w.values]) for address in queries_of(schema)
    }
    rows = []
    for address, value in values.items():
        if address in fetched.faults:
            rows.append([address, "-", f"FAULT: {fetched.faults[address][1]}"])
        elif fault := signal_fault(network, address, values):
            rows.append([address, "NaN" if math.isnan(value) else amount(address, value), f"FAULT: {fault}"])
        else:
            missing = "only a bound" if is_only_bounded(network, address, values) else "no traffic"
            shown = missing if math.isnan(value) else amount(address, value)
            rows.append([address, shown, "see below" if address in found_faulty else "ok"])
    members = len({labels for _, members in fetched.windows for labels in members})
    print_table(["signal", f"median of {members} members" if schema.each else "now", ""], rows, text_columns=3)
    for _, reason in faster_than_calls(network, latencies_in(network, values), network.values):
        print(f"Warning: {reason}.\n")
    return sum(row[2] != "ok" for row in rows)


def _show_cost(service: Service, window: float) -> None:
    from queuesight.common.budget import OverBudget, within
    from queuesight.monitor.cost import seconds_per_window

    remedy = "use `rate` in place of many `users`, leave `threads` out where a pool never fills, or split the model"
    try:
        cost, _ = within(service.budget, lambda: seconds_per_window(service, window))
    except OverBudget:
        print(f"Warning: a few windows take over {service.budget:g} s, so this service may be suspended; {remedy}.\n")
        return
    figure = f"window costs about {cost * 1e3:.0f} ms of CPU, which is {cost / window:.2%} of a core"
    print(f"Warning: a {figure}; {remedy}.\n" if cost > DEAR else f"A {figure}.\n")


def _rank_test(service: Service) -> tuple[tuple[str, ...], dict[str, str]]:
    """What would be tracked, and why some of that is left open."""
    from queuesight.estimation.observability import open_parameters

    tracked = service.parameters_for(frozenset(service.signals))
    return tracked, open_parameters(service.network, tracked, service.signals) if tracked else {}


def _show_parameters(service: Service, deadline: float) -> None:
    from queuesight.common.budget import OverBudget, within

    if not service.signals:
        print("It lists no signals, so the data will say what is measured, and `replay` what that determines.\n")
        return
    try:
        (tracked, remarks), _ = within(deadline - time.monotonic(), lambda: _rank_test(service))
    except OverBudget:
        print("Finding what its signals determine takes too long offline; `check` without --offline says.\n")
        return
    network = service.network
    rows = [[address, remarks.get(address, "determined")] for address in tracked]
    rows += [
        [address, "not tracked: it stays at its value in the model"]
        for address in network.addresses("demand")
        if address not in tracked
    ]
    print_table(["parameter", "by these signals"], rows, text_columns=2)
    measured = {network.slots[address].name for address in network.percentiles_among(service.signals)}
    for address in service.limits.percentiles:
        if network.slots[address].name not in measured:
            print(f"Warning: {address} has an objective and no signal, so it rests on the model alone.\n")
    for p, name in enumerate(network.processors):
        if not network.cpu_signal(p, service.signals) and p in map(network.processor_of, tracked):
            print(
                f"Warning: {name} has no CPU signal, so CPU and waiting can't be told apart. An alert will only say "
                f"that a route is slower, and headroom will be less sure. Add {name}.busy or {name}.utilization.\n"
            )
    for address in network.addresses("rate"):
        if not {address, address.removesuffix("rate") + "throughput"} & service.signals.keys():
            print(f"Warning: {address} has no signal, so more traffic will look like more expensive requests.\n")
