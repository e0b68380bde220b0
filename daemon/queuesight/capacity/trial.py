"""While users are hurt, find out whether more replicas help by asking for some."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from queuesight.common.arrays import Floats
from queuesight.common.frozen import replace
from queuesight.model.readings import FULL

WAIT = 120.0  # seconds of hurt before a trial; most end by themselves sooner
SETTLE = 60.0  # seconds for new replicas to show what they do
STEP = 1.3  # times the replicas
FOLLOWED = 0.9  # of what was asked; Kubernetes ignores the rest
BETTER = 1.1  # times as many requests served, or as quickly


class Vitals(NamedTuple):
    """What a window shows of a service, to whoever scales it."""

    time: float
    replicas: Floats  # by processor: those that serve
    utilization: Floats  # by processor, of its CPU
    background: Floats  # the part of that which more replicas wouldn't share,
    requests: Floats  # and the part that would grow with load
    strain: float  # over the last minute: users are hurt above 1
    served: float  # good requests a second
    latency: float
    culprit: int  # the processor at which requests wait the most


class Sample(NamedTuple):
    replicas: float
    served: float
    latency: float


@dataclass(frozen=True)
class Trial:
    """It lasts as long as the hurt."""

    processor: int
    since: float
    replicas: float  # when the hurt began
    utilization: float  # likewise
    worst: float  # strain
    before: Sample  # the latest step, or the verdict that it was futile
    wanted: int = 0  # by that step, or 0 before the first
    serving_since: float | None = None
    futile: bool = False
    pinned: bool = False  # its CPU was full, and the step didn't even lower that


def follow(trial: Trial | None, now: Vitals, seconds: float) -> Trial | None:
    if now.strain <= 1:
        return None
    if trial and trial.futile and now.served > STEP * trial.before.served and now.utilization[trial.processor] >= FULL:
        trial = None  # that verdict was of another load
    if trial is None or (now.culprit != trial.processor and not trial.futile and trial.serving_since is None):
        p, since = now.culprit, trial.since if trial else now.time - seconds
        trial = Trial(p, since, float(now.replicas[p]), float(now.utilization[p]), now.strain, _sample(now, p))
    if trial.futile:
        return trial
    sample = _sample(now, trial.processor)
    before = (
        sample._replace(replicas=trial.before.replicas) if sample.replicas <= trial.before.replicas else trial.before
    )
    trial = replace(trial, worst=max(trial.worst, now.strain), before=before)
    if not trial.wanted and now.time - trial.since >= WAIT:
        trial = replace(trial, wanted=math.ceil(STEP * before.replicas))
    if not trial.wanted or sample.replicas < FOLLOWED * trial.wanted:
        return trial
    if trial.serving_since is None:
        return replace(trial, serving_since=now.time)
    if now.time - trial.serving_since < SETTLE:
        return trial
    pinned = bool(BETTER * now.utilization[trial.processor] > trial.utilization >= FULL)
    if sample.served > BETTER * before.served or (BETTER * sample.latency < before.latency and not pinned):
        return replace(trial, before=sample, wanted=math.ceil(STEP * sample.replicas), serving_since=None)
    return replace(trial, before=sample, futile=True, pinned=pinned)


def has_mended(trial: Trial, now: Vitals) -> bool:
    """The hurt has ended, and new replicas came just before."""
    has_grown = bool(now.replicas[trial.processor] > trial.replicas)
    return now.strain <= 1 and bool(trial.wanted) and not trial.futile and has_grown


def _sample(now: Vitals, p: int) -> Sample:
    return Sample(float(now.replicas[p]), now.served, now.latency)
