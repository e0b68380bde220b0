"""From a tracker's changes to their subjects: each is named no more finely than the signals allow."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.events import quantity_of
from queuesight.estimation.causes import Causes
from queuesight.estimation.estimate import Change
from queuesight.estimation.nominal import Nominal
from queuesight.model.readings import TRIFLE

CARRIED = 0.1  # the relative error of a step that is known only by its amounts
SLIGHT = 0.005  # seconds a second. A time is held against at least this much, or nobody would care that it had doubled
NOTHING = 1e-3  # of its unit. A delay or a background that is usually less is held against this much
SURE = 0.75  # the probability of a cause, beside its rivals, at which it is named


class Gauge(NamedTuple):
    """A subject's amount is `before` at the baseline, and moves by `weights` · the change in the values."""

    before: float
    weights: Floats
    scale: float  # what the tolerance is a share of


class Finding(NamedTuple):
    subject: str  # a parameter, PROCESSOR.cost or ENTRY.latency
    quantity: str  # the subject's; or `cpu`, where no latency tells a request's CPU from a job's
    changes: tuple[Change, ...]
    before: float  # at the baseline, under this load
    shifted: float  # with what has changed for good
    now: float  # and with what is fading too
    error: float  # of `shifted`
    scale: float
    tracked: bool

    @property
    def since(self) -> float:
        return min(change.since for change in self.changes)

    def size(self, amount: float) -> float:
        """To hold against the tolerance. A rise and the fall that undoes it differ only in sign."""
        ratio = max(1 + (amount - self.before) / self.scale, 1e-9)
        return math.copysign(max(ratio, 1 / ratio) - 1, ratio - 1)


def deviation_of(nominal: Nominal, changes: Iterable[Change], *, fading: bool = False) -> Floats:
    deviation = np.zeros(len(nominal.causes.each))
    for change in changes:
        deviation[change.cause] += change.shift + fading * change.transient
    return deviation


def added_by(nominal: Nominal, changes: Iterable[Change], *, fading: bool = False) -> Floats:
    return nominal.added_by(deviation_of(nominal, changes, fading=fading))


def findings_of(nominal: Nominal, changes: Collection[Change], flow: Floats, named: Collection[str]) -> list[Finding]:
    """`flow` is each entry's throughput. A cause that is `named` already needn't prove itself again."""
    causes, subjects = nominal.causes, defaultdict[str, list[Change]](list)
    for change in changes:
        if causes.each[change.cause].kind not in ("think", "wait"):
            subjects[subject_of(causes, change, named)].append(change)
    return [finding_for(nominal, changes, flow, subject, own) for subject, own in subjects.items()]


def finding_for(
    nominal: Nominal, changes: Collection[Change], flow: Floats, subject: str, own: Sequence[Change] = ()
) -> Finding:
    """Its amounts are those under all the `changes`. Its `own` are by default all that bear on it."""
    before, weights, scale = gauge_of(nominal, subject, flow)
    effects = nominal.directions @ weights
    own = own or [change for change in changes if effects[change.cause]]
    shifted, now = (
        max(before + float(weights @ added_by(nominal, changes, fading=fading)), 1e-4 * before)
        for fading in (False, True)
    )
    error = math.hypot(*(change.error * effects[change.cause] for change in own))
    tracked = subject.endswith(".latency") or any(nominal.causes.each[change.cause].tracked for change in own)
    network, quantity = nominal.causes.network, quantity_of(subject)
    timed = {network.processor_of(signal) for signal in nominal.causes.signals if signal.endswith(".latency")}
    if quantity in ("demand", "background") and network.processor_of(subject) not in timed:
        quantity = "cpu"
    return Finding(subject, quantity, tuple(own), before, shifted, now, error, scale, tracked)


def change_behind(nominal: Nominal, subject: str, before: float, after: float, since: float) -> Change | None:
    """A step that takes a subject from one amount to the other; None if the model has no cause for that."""
    causes, (name, _, quantity) = nominal.causes, subject.rpartition(".")
    network = causes.network
    demands = [c.name for c in causes.each if c.kind == "demand" and network.processors[c.processor] == name]
    candidates = {"latency": [f"{name}.delay", f"{name}.demand"], "cost": [subject, *demands]}.get(quantity, [subject])
    if not (found := [causes.names.index(cause) for cause in candidates if cause in causes.names]):
        return None
    c, ratio = found[0], after / before
    if quantity in ("delay", "background", "latency"):
        shift = (after - before) / nominal.units[c]
    else:
        shift = (ratio - 1) * (1.0 if quantity == "cost" else nominal.values[causes.places[c]] / nominal.units[c])
    return Change(c, float(shift), 0.0, CARRIED * abs(float(shift)), since, {c: 1.0})


def subject_of(causes: Causes, change: Change, named: Collection[str] = ()) -> str:
    network, cause = causes.network, causes.each[change.cause]
    if cause.kind not in ("demand", "delay"):
        return cause.name
    entry, own = network.slots[cause.name].name, change.rivals.get(change.cause, 0.0)
    if network.cpu_signal(cause.processor, causes.signals) is None:
        return f"{entry}.latency"
    rivals = [(causes.each[c], chance) for c, chance in change.rivals.items() if c != change.cause]
    of_entry = sum(chance for rival, chance in rivals if rival.name in (f"{entry}.demand", f"{entry}.delay"))
    of_tier = sum(p for rival, p in rivals if rival.kind in ("demand", "cost") and rival.processor == cause.processor)
    if cause.name in named or own >= SURE * (own + max(of_entry, of_tier)):
        return cause.name
    return (
        f"{network.processors[cause.processor]}.cost"
        if cause.kind == "demand" and of_tier > of_entry
        else f"{entry}.latency"
    )


def gauge_of(nominal: Nominal, subject: str, flow: Floats) -> Gauge:
    network, weights, name = nominal.causes.network, np.zeros(len(nominal.values)), subject.rpartition(".")[0]
    if quantity_of(subject) == "cost":  # the cores that its requests use
        span = network.spans["demand"]
        weights[span] = (flow + 1e-9) * (network.hosts == network.processors.index(name))
        before = scale = float(weights[span] @ nominal.values[span])
    elif quantity_of(subject) == "latency":
        weights[network.places([f"{name}.demand", f"{name}.delay"])] = 1
        before = scale = float(nominal.latencies[network.slots[subject].owner])
    else:
        weights[place := network.slots[subject].place] = 1
        before, scale = float(nominal.values[place]), float(nominal.units[nominal.causes.names.index(subject)])
        before = max(before, NOTHING * scale)
    if quantity_of(subject) in ("demand", "delay", "latency"):
        scale = max(scale, SLIGHT / max(flow[network.slots[subject].owner], 1.0))
    elif quantity_of(subject) == "background":
        scale = max(scale, TRIFLE)
    return Gauge(max(before, 1e-12), weights, max(scale, 1e-12))


def ratios_of(nominal: Nominal, changes: Collection[Change], flow: Floats) -> dict[str, float]:
    """What has changed for good, over the baseline: by tracked parameter, and by tier that has several."""
    parameters, numbers, costs = _subjects(nominal.causes)
    if not any(change.shift for change in changes):
        return dict.fromkeys((*parameters, *costs), 1.0)
    added, places = added_by(nominal, changes), nominal.causes.places[numbers]
    before = np.maximum(nominal.values[places], NOTHING * nominal.units[numbers])
    ratios = dict(zip(parameters, (1 + added[places] / before).tolist(), strict=True))
    gauges = {subject: gauge_of(nominal, subject, flow) for subject in costs}
    return ratios | {subject: 1 + float(gauge.weights @ added) / gauge.before for subject, gauge in gauges.items()}


@lru_cache(256)
def _subjects(causes: Causes) -> tuple[list[str], Ints, list[str]]:
    tracked = [cause for cause in causes.each[: len(causes.tracked)] if cause.kind != "think"]
    parts = Counter(cause.processor for cause in tracked if cause.kind in ("demand", "background"))
    costs = [f"{name}.cost" for p, name in enumerate(causes.network.processors) if parts[p] > 1]
    names = [cause.name for cause in tracked]
    return names, np.array([causes.names.index(name) for name in names], np.int64), costs
