"""Apply the policy, and say of each new alert what it does and what it follows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from queuesight.capacity.headroom import headroom
from queuesight.capacity.limits import Limits
from queuesight.capacity.money import monthly_in_words
from queuesight.common.events import Event, describe, moment, quantity_of
from queuesight.diagnosis import releases
from queuesight.diagnosis.policy import Case, apply_policy
from queuesight.diagnosis.releases import Rollout
from queuesight.diagnosis.subjects import Finding, deviation_of
from queuesight.diagnosis.suspects import signals_behind
from queuesight.estimation.sensor import Sensor
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import Observed
from queuesight.monitor.tracking import Tracked
from queuesight.solver.solution import solve

UNJUDGED = 1_800.0  # seconds without traffic, after which an alert has nothing left to stand on
DOUBTS = {"latency": "; CPU and waiting can't be told apart", "cost": "; it may be any or all of its routes"}


def alert(
    setup: Setup,
    cases: Mapping[str, Case],
    findings: Sequence[Finding],
    observed: Observed,
    tracked: Tracked,
    limits: Limits | None,
) -> tuple[dict[str, Case], list[Event]]:
    """With no `limits`, nothing is said of headroom."""
    condition, time, settings = observed.condition, observed.time, setup.service.drift
    if condition.name == "idle" and time - condition.since >= UNJUDGED:
        _, ended = apply_policy(cases, [], condition.name, settings, math.inf, setup.seconds)
        return {}, [replace(event, time=time, detail="there has been no traffic to judge by") for event in ended]
    if not tracked.innovation.miss:  # nothing was measured, so nothing has lasted or ended
        return dict(cases), []
    kept, events = apply_policy(cases, findings, condition.name, settings, time, setup.seconds)
    price = setup.service.capacity.core_price
    for i, event in enumerate(events):
        if event.kind == "drift":
            finding = next(finding for finding in findings if finding.subject == event.subject)
            detail = _consequences(tracked.sensor, finding, observed.rollouts, limits, price)
            events[i] = replace(event, detail=detail)
            kept[finding.subject] = replace(kept[finding.subject], alert=describe(events[i]))
    return kept, events


def _consequences(
    sensor: Sensor, finding: Finding, rollouts: Mapping[str, Rollout], limits: Limits | None, price: float | None
) -> str:
    nominal, causes, network = sensor.nominal, sensor.nominal.causes, sensor.nominal.causes.network
    detail = signals_behind(sensor, sensor.at_baseline(), finding)
    detail += DOUBTS.get(quantity_of(finding.subject), "")
    both = [solve(network, v) for v in (nominal.values, nominal.values_at(deviation_of(nominal, finding.changes)))]
    if price and abs(cores := (both[1].measurements - both[0].measurements)[network.spans["busy"]].sum()) >= 0.005:
        detail += f"; it uses {abs(cores):.2f} {'more' if cores > 0 else 'fewer'} cores at this load"
        detail += monthly_in_words(abs(cores), price)
    if limits:
        before, after = (headroom(network, solution.values, solution, limits).factor for solution in both)
        if before is not None and after is not None:
            was, now = f"{before:.3g}×", f"{after:.3g}×"
            detail += f"; it leaves headroom at {now}" if was == now else f"; it takes headroom from {was} to {now}"
    tier = network.processors[causes.each[finding.changes[0].cause].processor]
    if release := releases.preceding(rollouts, tier, finding.since, causes.seconds):
        detail += f"; it follows the release of {release[0]}, at {moment(release[1])}"
    return detail.removeprefix("; ")
