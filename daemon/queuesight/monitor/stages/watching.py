"""Hold each window against the normal."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from queuesight.analysis import overload, releases
from queuesight.analysis.capacity.headroom import headroom
from queuesight.analysis.drift import attribution, evidence
from queuesight.analysis.drift.causes import Baseline, apply
from queuesight.analysis.drift.patience import Scene
from queuesight.analysis.drift.watch import find_changes, follow_alerts
from queuesight.analysis.normal.normal import Normal
from queuesight.analysis.normal.table import Table
from queuesight.common.errors import InputError, unknown
from queuesight.common.events import Event, describe
from queuesight.common.frozen import replace
from queuesight.monitor.comparison import Comparison, compare, tracked_change
from queuesight.monitor.models import baseline_of, limits_in, traffic
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages.coasting import MOST_WAITING
from queuesight.monitor.stages.filtering import Filtered, Present
from queuesight.monitor.stages.learning import keep_up, make_normal, row_of
from queuesight.monitor.state import State
from queuesight.solver.solution import solve

NEARLY_FULL = 0.9  # a saturated tier that the normal model has this busy is overloaded by traffic alone
UNJUDGED = 1_800.0  # seconds without traffic, after which an alert has nothing left to stand on
SPIKE = 8.0  # standard deviations of one window's latency
RESIZE = 48  # windows, within which the least change that would be found is worked out again
RETELL = 6 * 3_600.0  # seconds between two events of a frequent kind


def note_releases(setup: Setup, state: State, versions: Mapping[str, tuple[str, ...]]) -> tuple[State, list[Event]]:
    rollouts, events = {name: r for name, r in state.rollouts.items() if name in setup.service.releases}, []
    for name in sorted(versions.keys() & setup.service.releases.keys()):
        earlier = rollouts.get(name, releases.Rollout())
        rollouts[name], found = releases.follow(earlier, name, versions[name], state.time, setup.seconds)
        events += found
    return state if rollouts == state.rollouts else replace(state, rollouts=rollouts), events


def watch(
    setup: Setup, state: State, present: Present, filtered: Filtered, signals: Mapping[str, float]
) -> tuple[State, Comparison, list[Event]]:
    """Follow the alerts, look for new changes, and accept those that have lasted `accept_after`."""
    state, events = keep_up(setup, _catch_up(setup, state)), list[Event]()
    normal = state.memory.normal
    if normal is None:
        return state, compare(setup, state), events
    baseline = baseline_of(setup, state, normal)
    by_traffic = state.overload.spoils_latency and baseline.utilization >= NEARLY_FULL
    if present.outcome == "idle":
        state, events = _without_traffic(state)
    elif present.outcome in ("tracked", "overloaded") and filtered.load_complete and not by_traffic:
        state, events = _judge(setup, state, normal, baseline, row_of(setup, state, signals))

    patience = setup.service.drift.accept_after
    if old := [subject for subject, alert in state.watch.alerts.items() if state.time - alert.since >= patience]:
        state, accepted = accept(setup, state, old)
        return state, compare(setup, state), events + accepted
    return state, compare(setup, state, baseline, present.solution), events


def _catch_up(setup: Setup, state: State) -> State:
    """Take in the windows that were left waiting in a calm."""
    normal = state.memory.normal
    if normal is None or state.calm is None or not state.calm.waiting:
        return state
    waiting = evidence.Recent(Table.of(state.calm.waiting), abnormal=(False,) * len(state.calm.waiting))
    waiting = evidence.restate(waiting, setup.network, normal, traffic(setup, state), setup.seconds)
    recent, white = evidence.extend(state.watch.recent, state.white, waiting)
    return replace(state, calm=None, white=white, watch=replace(state.watch, recent=recent))


def _judge(
    setup: Setup, state: State, normal: Normal, baseline: Baseline, row: dict[str, float]
) -> tuple[State, list[Event]]:
    settings, overloaded = setup.service.drift, state.overload.spoils_latency
    row = overload.without(setup.network, row, "latency", "busy_threads") if overloaded else row
    [discrepancy], [unknown] = normal.scatter.discrepancy(setup.network, baseline.values[None])
    recent, white = evidence.add(state.watch.recent, state.white, baseline, discrepancy, state.time, row)
    recent = recent.mark(recent.table.times == state.time) if overloaded else recent
    weighed = evidence.weigh(recent, white, normal, baseline, unknown, settings.tolerance)
    if not state.settling and (not state.detectable or state.informative % RESIZE <= MOST_WAITING):
        state = replace(state, detectable=_detectable(baseline, weighed, settings.tolerance))
    watched, scene, events = follow_alerts(
        replace(state.watch, recent=recent), Scene(baseline, weighed, settings, setup.seconds)
    )
    if not state.settling and len(watched.recent):
        watched, found = find_changes(watched, scene)
        events += found
    state, events = _with_consequences(setup, replace(state, watch=watched, white=white), baseline, events)
    state, spikes = _note_spike(state, scene)
    return state, events + spikes


def _detectable(baseline: Baseline, weighed: evidence.Evidence, tolerance: float) -> dict[str, float]:
    sizes, ratios = attribution.detectable(baseline, weighed, tolerance).tolist(), {}
    for cause, size, direction in zip(baseline.causes, sizes, baseline.directions, strict=True):
        if cause.tracked and cause.quantity != "think" and math.isfinite(size):
            place = baseline.network.slots[cause.members[0]].place
            ratios[cause.name] = 1 + size * float(direction[place] / baseline.values[place])
    return ratios


def accept(setup: Setup, state: State, subjects: Collection[str]) -> tuple[State, list[Event]]:
    """Make the present level of these subjects, or else of all that are drifting, their baseline."""
    if state.memory.normal is None:
        raise InputError(f"{setup.name} is still warming up, and has no baseline")
    comparison, alerts = compare(setup, state), state.watch.alerts
    changes, events = {}, []
    for subject in subjects or alerts:
        if subject not in comparison.ratios:
            raise InputError(unknown("parameter", subject, comparison.ratios))
        alert, before = alerts.get(subject), comparison.baselines[subject]
        changes[subject] = alert.change if alert else tracked_change(setup, state, subject, comparison)
        since = alert.since if alert else state.time
        events.append(Event(state.time, "drift_accepted", subject, before, before * comparison.ratios[subject], since))
    return make_normal(setup, state, changes) if changes else state, events


def _with_consequences(
    setup: Setup, state: State, baseline: Baseline, events: list[Event]
) -> tuple[State, list[Event]]:
    """Add to each new alert what it does to headroom and the release that it follows, and keep its sentence."""
    network, alerts, told = setup.network, dict(state.watch.alerts), []
    for event in events:
        if event.kind == "drift" and event.subject:
            alert = alerts[event.subject]
            before, after = (
                headroom(network, values, solve(network, values), limits_in(setup, state)).factor
                for values in (baseline.values, apply(network, baseline.values, alert.change))
            )
            if before is not None and after is not None and state.trust.reason is None:
                event = replace(event, detail=f"{event.detail}; it takes headroom from {before:.3g}× to {after:.3g}×")
            tier = network.processors[network.processor_of(next(iter(alert.change)))]
            if release := releases.preceding(state.rollouts, tier, alert.since, setup.seconds):
                event = replace(event, detail=f"{event.detail}; {release}")
            alerts[str(event.subject)] = replace(alert, evidence=describe(event))
        told.append(event)
    return replace(state, watch=replace(state.watch, alerts=alerts)), told


def _without_traffic(state: State) -> tuple[State, list[Event]]:
    quiet = Event(state.time, "set_aside", since=state.time, detail="a quiet spell, with too few requests to judge")
    state, told = _now_and_then(state, "quiet", quiet)
    if state.watch.judged is None:
        return replace(state, watch=replace(state.watch, judged=state.time)), told
    if state.time - state.watch.judged < UNJUDGED or not state.watch.alerts:
        return state, told
    detail = "there has been no traffic to judge by"
    cleared = [
        Event(state.time, "drift_cleared", subject, alert.before, alert.now, alert.since, detail=detail)
        for subject, alert in state.watch.alerts.items()
    ]
    return replace(state, watch=replace(state.watch, alerts={}, recent=evidence.Recent())), told + cleared


def _note_spike(state: State, scene: Scene) -> tuple[State, list[Event]]:
    """A latency that was far too high in one window, between two that weren't."""
    found = scene.evidence
    if len(found.times) < 3:
        return state, []
    noise = np.sqrt(found.units[-3:] ** 2 * found.white.diagonal() + found.lasting.diagonal())
    before, spike, after = found.residuals[-3:] / noise
    for s in (spike > SPIKE).nonzero()[0]:
        alone = not (before[s] >= SPIKE / 3 or after[s] >= SPIKE / 3)
        if alone and (signal := scene.baseline.signals[s]).endswith(".latency"):
            detail = "one slow window, as a few timeouts make"
            return _now_and_then(
                state, "spike", Event(state.time, "set_aside", signal, since=float(found.times[-2]), detail=detail)
            )
    return state, []


def _now_and_then(state: State, kind: str, event: Event) -> tuple[State, list[Event]]:
    if kind in state.told and 0 <= state.time - state.told[kind] < RETELL:
        return state, []
    return replace(state, told=state.told | {kind: state.time}), [event]
