"""The API's replies, as plain data. `docs/api.md` describes them."""

import math
import time
from datetime import UTC, tzinfo
from typing import Any

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.errors import RunError
from queuesight.common.events import describe
from queuesight.common.logs import log
from queuesight.config.schema import NO_TOKEN
from queuesight.diagnosis.explain.explanation import Explanation
from queuesight.estimation import tails
from queuesight.model.network import INPUTS, PARALLEL, PARAMETERS, SENT, Network
from queuesight.monitor.explaining import explain_present
from queuesight.runtime.engine import Engine
from queuesight.runtime.member import Member
from queuesight.solver.solution import solve
from queuesight.web.headline import concern_of, headline, status_of

CURVE_POINTS = 40
WHAT_IF_EFFORT = 1e8  # operations in one pass over the model
CONCERNS = (
    "overloaded",
    "failing",
    "slow",
    "idle",
    "stale",
    "dearer",
    "unreliable",
    "tight",
    "warming_up",
    "cheaper",
    "ok",
    "waiting",
)


def overview(engine: Engine, zone: tzinfo) -> dict[str, Any]:
    """Those whose users are hurt come first; and among the like, those with least headroom."""
    services = [_summary(engine, member, zone) for member in list(engine.members.values())]
    services.sort(key=_urgency)
    return {"services": services, "concerns": CONCERNS, "ready": engine.ready} | _health(engine)


def _health(engine: Engine) -> dict[str, Any]:
    sources = {
        name: {"up": since is not None, "error": None if since else engine.health.last_error.get(name)}
        for name, since in list(engine.health.up_since.items())
    }
    return {"sources": sources, "state_healthy": engine.store.healthy}


def _urgency(summary: dict[str, Any]) -> tuple[int, float, str]:
    room = math.inf if summary["headroom"] is None else summary["headroom"]
    return CONCERNS.index(summary["concern"]), room, summary["name"]


def _summary(engine: Engine, member: Member, zone: tzinfo, baseline_headroom: float | None = None) -> dict[str, Any]:
    report, stale = member.report, engine.is_stale(member)
    fresh, error = None if stale else report, member.defect or (report.error if report else None)
    sentences = headline(member.monitor.network, report, stale, time.time(), zone, baseline_headroom, error)
    return {
        "name": member.name,
        "status": status_of(report, stale, error),
        "concern": concern_of(report, stale, error),
        "condition": fresh and fresh.condition,
        "suspects": fresh.suspects if fresh else [],
        "error": error,
        "suspended": member.standing.reason,
        "headline": " ".join(sentences),
        "sentences": sentences,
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
    network, values = monitor.model()
    before = monitor.baseline_headroom() if report and report.drift and report.trusted else None
    faults = engine.health.faults.get(member.service, {})
    return (
        _summary(engine, member, zone, before)
        | _health(engine)
        | {
            "labels": dict(zip(monitor.service.each, member.labels, strict=False)),
            "window": monitor.window,
            "silence": time.time() - member.seen if report else None,
            "warm_up": {"windows": monitor.state.windows, "needed": monitor.service.drift.warm_up},
            "signal_errors": {address: message for address, (_, message) in faults.items()},
            "findings": engine.health.findings.get(member.service, []),
            "objectives": monitor.service.objectives,
            "baseline_headroom": before,
            "explanation": _try_to_explain(engine, member),
            "canaries": {name: canary._asdict() for name, canary in member.canaries.items()},
            "accept_refusal": None if engine.config.api.has_token else NO_TOKEN,
            "token_hint": engine.token_hint,
            "model": _structure(network, values),
            "report": report,
        }
    )


def _explain(engine: Engine, member: Member) -> Explanation | None:
    monitor, report = member.monitor, member.report
    return explain_present(monitor.setup, monitor.state, report) if report and not engine.is_stale(member) else None


def _try_to_explain(engine: Engine, member: Member) -> Explanation | None:
    """A defect here must not cost the page its condition and its cause."""
    try:
        return _explain(engine, member)
    except Exception:
        if engine.health.worth_saying(f"{member.name} can't be explained"):
            log.exception("explanation_failed", service=member.name)
        return None


def explanation(engine: Engine, member: Member) -> Explanation:
    if found := _explain(engine, member):
        return found
    raise RunError(f"there is nothing to explain. {_summary(engine, member, UTC)['headline']}")


def what_if(engine: Engine, member: Member, changes: list[str], load: float) -> dict[str, Any]:
    """An answer, with the window that it starts from, and the objectives that it breaks."""
    report, objectives = member.report, member.monitor.service.objectives
    _, answer = member.monitor.what_if(changes, load, WHAT_IF_EFFORT)
    return vars(answer) | {
        "time": report and report.time,
        "stale": engine.is_stale(member),
        "warming_up": not report or report.warming_up,
        "breached": [address for address, bound in objectives.items() if answer.predicted[address] > bound],
    }


def _structure(network: Network, values: Floats) -> dict[str, Any]:
    shape = network.shape
    entries = {}
    for e, entry in enumerate(network.entries):
        manners, callees = shape.manner[network.callers == e], shape.callee[network.callers == e]
        entries[entry] = {
            "task": network.tasks[shape.task[e]],
            "calls": [network.entries[callee] for callee in callees[manners != SENT]],
            "parallel": PARALLEL in manners,
            "sends": [network.entries[callee] for callee in callees[manners == SENT]],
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
    stored = reversed(member.events(engine.store, engine.config.history))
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
    named = network.percentiles_among(a for a in (report.predicted if report else ()) if a in network.slots)
    found = (
        tails.predict(network, solved, named, member.monitor.setup.limits(member.monitor.state.model).corrections)
        if named
        else np.zeros((len(stable), 0))
    )
    percentiles = dict(zip(named, np.where(stable, found.T, np.nan).tolist(), strict=True))
    return {"load": factors.tolist(), "latency": dict(shown), "percentiles": percentiles}
