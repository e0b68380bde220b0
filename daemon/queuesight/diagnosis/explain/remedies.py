"""What would mend a change in latency, and by how much: undoing one factor, or more of what is busiest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import quantity_of
from queuesight.diagnosis.explain.contrast import TRAFFIC, Contrast, Factor
from queuesight.diagnosis.explain.shares import Shares
from queuesight.diagnosis.wording import listed
from queuesight.model.network import RANGES, Network
from queuesight.model.readings import FULL
from queuesight.solver.means import Solution
from queuesight.solver.solution import MAX_EFFORT, effort_of, full_resource, solve

BUSIEST = 2  # resources, of which more is tried
MINOR = 0.25  # an enlargement that saves less than this share of what the best remedy does is left out
MOST_STEPS = 4  # in one enlargement
COMFORTABLE = 0.6  # the utilisation that an enlargement aims at; it is by half at the least
UNDOING = {
    "delay": "ending the longer wait in {}",
    "latency": "ending what slowed {}",
    "background": "stopping the other work on {}",
}


@dataclass(frozen=True)
class Remedy:
    subject: str  # that it undoes or enlarges
    action: str
    seconds: float | None  # that it takes off the mean request; None if how long that now takes is unknown
    latency: float  # of the mean request, afterwards


def remedies_for(contrast: Contrast, shares: Shares) -> list[Remedy]:
    """The best comes first. One that leaves a resource full is none."""
    network, end = contrast.network, contrast.end
    if shares.full is not None:  # what it refuses would come back
        rates = network.spans["rate"]
        end[rates] = np.maximum(end[rates], contrast.start[rates])
    present = solve(network, end)
    trials = [*_undoings(network, end, contrast.factors), *_enlargements(network, end, present)]
    trials = [trial for trial in trials if effort_of(network, trial[2]) < MAX_EFFORT]
    if not trials:
        return []
    solved = solve(network, np.array([values for _, _, values in trials]))
    measured, modelled = float(shares.mean(shares.after)), float(shares.mean(present.latency))
    is_full = shares.full is not None and (present.offered.max() >= FULL or measured > shares.mean(shares.before))
    now, remedies = measured if is_full else modelled, []
    for (subject, action, _), latency, offered in zip(trials, shares.mean(solved.latency), solved.offered, strict=True):
        if offered.max() < FULL and not now - latency < 1e-3 * now:
            gain = None if math.isnan(now) else float(now - latency)
            remedies.append(Remedy(subject, action, gain, float(latency) if gain is None else measured - gain))
    best = max((remedy.seconds or 0.0 for remedy in remedies), default=0.0)
    undone = {factor.subject for factor in contrast.factors}
    worthwhile = (r for r in remedies if r.subject in undone or (r.seconds or 0.0) >= MINOR * best)
    return sorted(worthwhile, key=lambda remedy: remedy.latency)


def _undoings(network: Network, values: Floats, factors: list[Factor]) -> Iterator[tuple[str, str, Floats]]:
    for subject, before, _, added, release in factors:
        if subject != TRAFFIC:
            name = network.slots[subject].name if subject in network.slots else subject.removesuffix(".cost")
            quantity = quantity_of(subject)
            action = UNDOING.get(quantity, "rolling back the change in {}").format(name)
            action = f"rolling back {release}, which changed {name}," if release else action
            if quantity in ("replicas", "threads", "cores", "quota"):
                action = f"taking {name} back to {before:g} {'cores' if quantity == 'quota' else quantity}"
            yield subject, action, np.where(added > 0, np.maximum(values - added, 0.0), values - added)


def _enlargements(network: Network, values: Floats, present: Solution) -> Iterator[tuple[str, str, Floats]]:
    """Of each of the busiest resources. If something is still full after that, it is enlarged too."""
    addresses = *network.addresses("replicas"), *network.addresses("threads")
    busiest = np.argsort(-present.utilization, kind="stable")[:BUSIEST]
    if (is_full := present.offered >= FULL).any():  # the others may only be waiting for this one
        busiest = np.array([full_resource(network, is_full)])
    for resource in busiest[present.utilization[busiest] > 0].tolist():
        enlarged, solution = values.copy(), present
        for _ in range(MOST_STEPS):
            _, quantity, _, place = network.slots[addresses[resource]]
            wanted = enlarged[place] * min(max(solution.utilization[resource] / COMFORTABLE, 1.5), 4.0)
            enlarged[place] = min(math.ceil(wanted), RANGES[quantity][1])
            if effort_of(network, enlarged) > MAX_EFFORT or (solution := solve(network, enlarged)).offered.max() < FULL:
                break
            resource = full_resource(network, solution.offered >= FULL)
        if raised := [address for address in addresses if (enlarged != values)[network.slots[address].place]]:
            slots = (network.slots[address] for address in raised)
            steps = [f"{name} from {values[i]:g} to {enlarged[i]:g} {quantity}" for name, quantity, _, i in slots]
            yield raised[0], f"raising {listed(steps)}", enlarged
