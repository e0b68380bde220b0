"""The API's replies, as plain data. `docs/api.md` describes them."""

import math
import time
from datetime import tzinfo
from typing import Any

import numpy as np

from queuesight.analysis.capacity.headroom import headroom
from queuesight.common.arrays import Floats
from queuesight.common.events import describe
from queuesight.model.network import INPUTS, PARAMETERS, Network
from queuesight.runtime.engine import Engine
from queuesight.runtime.member import EVENT, Member
from queuesight.solver.solution import solve
from queuesight.web.headline import headline, status_of

CURVE_POINTS = 40


def overview(engine: Engine, zone: tzinfo) -> dict[str, Any]:
    """Drift first, then least headroom."""
    services = [_summary(engine, member, zone) for member in list(engine.members.values())]
    services.sort(key=lambda s: (not s["drift"], math.inf if s["headroom"] is None else s["headroom"], s["name"]))
    sources = {
        name: {"up": since is not None, "error": None if since else engine.health.last_error.get(name)}
        for name, since in list(engine.health.up_since.items())
    }
    return {"services": services, "sources": sources, "ready": engine.ready, "state_healthy": engine.store.healthy}


def _summary(engine: Engine, member: Member, zone: tzinfo, baseline_headroom: float | None = None) -> dict[str, Any]:
    report, stale = member.report, engine.is_stale(member)
    fresh = None if stale else report
    return {
        "name": member.name,
        "status": status_of(report, stale),
        "headline": headline(member.monitor.network, report, stale, time.time(), zone, baseline_headroom),
        "time": report and report.time,
        "drift": report.drift if report else [],
        "headroom": fresh and fresh.headroom,
        "headroom_low": fresh and fresh.headroom_low,
        "headroom_high": fresh and fresh.headroom_high,
        "highest_load": fresh and fresh.highest_load,
        "reason": report and report.unreliable,
        "bottleneck": fresh and fresh.bottleneck,
        "mpard": fresh and fresh.mpard,
    }


def service(engine: Engine, member: Member, zone: tzinfo) -> dict[str, Any]:
    monitor, report = member.monitor, member.report
    (network, values), before = monitor.model(), None
    if report and report.drift and report.trusted and (normal := monitor.normal_values()) is not None:
        before = headroom(network, normal, solve(network, normal), monitor.service.limits).factor
    faults = engine.health.faults.get(member.service, {})
    return _summary(engine, member, zone, before) | {
        "labels": dict(zip(monitor.service.each, member.labels, strict=False)),
        "window": monitor.window,
        "warm_up": {"windows": monitor.state.informative, "needed": monitor.service.drift.warm_up},
        "signal_errors": {address: message for address, (_, message) in faults.items()},
        "objectives": monitor.service.objectives,
        "baseline_headroom": before,
        "model": _structure(network, values),
        "report": report,
    }


def _structure(network: Network, values: Floats) -> dict[str, Any]:
    shape = network.shape
    entries = {
        entry: {
            "task": network.tasks[shape.task[e]],
            "calls": [
                network.entries[callee] for callee in shape.callee[shape.first_call[e] : shape.first_call[e + 1]]
            ],
        }
        for e, entry in enumerate(network.entries)
    }
    addresses = network.addresses(*INPUTS, *PARAMETERS)
    return {
        "tasks": {
            task: {"processor": network.processors[p]} for task, p in zip(network.tasks, shape.processor, strict=True)
        },
        "entries": entries,
        "values": dict(zip(addresses, values[network.places(addresses)].tolist(), strict=True)),
    }


def events(engine: Engine, member: Member) -> dict[str, Any]:
    stored = (EVENT.validate_json(data) for data in reversed(engine.store.events(member.name)))
    return {"events": [vars(event) | {"message": describe(event)} for event in stored]}


def curve(member: Member) -> dict[str, Any]:
    """The latency of each entry with outside load or an objective, from no load to a little past the limit."""
    (network, values), report = member.monitor.model(), member.report
    most = 1.3 * max((report and report.headroom) or 1.0, 1.0)
    factors = np.linspace(0, most, CURVE_POINTS + 1)
    solved = solve(network, np.array([network.with_load(values, factor) for factor in factors]))
    stable = solved.offered.max(axis=1) < 1
    shown = [
        (entry, np.where(stable, solved.latency[:, e], np.nan).tolist())
        for e, entry in enumerate(network.entries)
        if network.shape.load[e] or f"{entry}.latency" in member.monitor.service.objectives
    ]
    return {"load": factors.tolist(), "latency": dict(shown)}
