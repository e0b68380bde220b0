"""A number of replicas that an autoscaler can follow, and the reason for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from queuesight.capacity.targets import Targets
from queuesight.capacity.trial import FOLLOWED, STEP, Trial, Vitals
from queuesight.common.arrays import Floats, Ints, Stored, StoredInts

REVIEW = 120.0  # seconds between chances to come down
SPARE = 1.03  # a replica is given up only if this much more load would still fit
EASY = 0.9  # and only under this strain
ASCENT = 2.0  # times the replicas

CPU, RUSH, MODEL, UNPROVEN, UNSEEN, HURT, TRIAL, FUTILE, STEPPED, LEAST, MOST = range(11)
REASONS = {
    CPU: "that keeps its CPU under {target}%",
    RUSH: "a rush is due at this time of day",
    MODEL: "by the model, fewer would break an objective or fill a pool",
    UNPROVEN: "fewer may do, but no more than {proven}% CPU has been seen to work, so it comes down in steps",
    UNSEEN: "a part of the load is out of sight, so it doesn't come down",
    HURT: "users are hurt, so it doesn't come down",
    TRIAL: "users are hurt, and requests wait here, so it tries whether more replicas help",
    FUTILE: "users are hurt, but more replicas were tried and didn't help",
    STEPPED: "more are needed, but it at most doubles at a time",
    LEAST: "that is the configured minimum",
    MOST: "more are needed, but that is the configured maximum",
}

# By the model: given replicas, a factor on the load, and the most that a latency may ask for, those that would do.
Enough = Callable[[Floats, float, Floats], Floats]


@dataclass(frozen=True)
class Plan:
    """For one horizon. The arrays are by processor."""

    replicas: StoredInts
    reasons: StoredInts
    reviewed: float
    highest: Stored  # what the CPU has asked for since then


class Situation(NamedTuple):
    """What the plans of all horizons go by."""

    now: Vitals
    targets: Targets
    trial: Trial | None
    sees_all: bool  # of the work
    least: Ints
    most: Ints
    enough: Enough


@dataclass
class _Counts:
    """Replicas by processor, each with the reason that moved it last."""

    replicas: Floats
    reasons: Ints

    def at_least(self, floor: Floats | Ints, reason: int) -> None:
        self.reasons[floor > self.replicas] = reason
        self.replicas = np.maximum(self.replicas, floor)

    def at_most(self, ceiling: Floats | Ints, reason: int) -> None:
        self.reasons[ceiling < self.replicas] = reason
        self.replicas = np.minimum(self.replicas, ceiling)


def plan_replicas(earlier: Plan | None, situation: Situation, growth: float, *, rush: bool) -> Plan:
    """Follow the need up at once, and down at a review, if it has been lower all the while.

    `growth` is that of the load by this horizon, and `rush` says that it comes of one.
    """
    now, trial, need = situation.now, situation.trial, _need(situation, growth)
    by_cpu, by_model = (RUSH, RUSH) if rush else (CPU, MODEL)
    earlier = earlier or Plan(now.replicas.astype(np.int64), np.full(len(need), CPU), now.time - REVIEW, need)
    counts = _Counts(earlier.replicas.astype(float), earlier.reasons.copy())
    reviewed, highest = earlier.reviewed, np.maximum(earlier.highest, need)
    ventured = np.ceil(STEP * now.utilization * now.replicas * growth / np.maximum(situation.targets.recent, 1e-9))

    if abs(now.time - reviewed) >= REVIEW and now.strain < EASY and situation.sees_all:
        counts = _Counts(np.maximum(np.ceil(SPARE * highest), 1), np.full(len(need), by_cpu))
        counts.at_least(_cautious(now, situation.targets), UNPROVEN)
        if (counts.replicas < earlier.replicas).any():
            counts.at_least(situation.enough(counts.replicas, SPARE * growth, ventured), by_model)
        counts.replicas = np.minimum(counts.replicas, earlier.replicas)
        reviewed, highest = now.time, need

    counts.at_least(np.ceil(need - 1e-9), by_cpu)
    if not (trial and trial.futile):
        counts.at_least(situation.enough(counts.replicas, growth, ventured), by_model)
    if trial:
        _while_hurt(counts, trial, earlier, now)
    elif not situation.sees_all:
        counts.reasons[counts.replicas > np.ceil(need)] = UNSEEN

    counts.at_most(_furthest_step(earlier, now, trial), STEPPED)
    counts.at_least(situation.least, LEAST)
    counts.at_most(situation.most, MOST)
    return Plan(counts.replicas.astype(np.int64), counts.reasons, reviewed, highest)


def _need(situation: Situation, growth: float) -> Floats:
    """The replicas, and parts of one, at which each CPU would be at its target."""
    now, target, trial = situation.now, situation.targets.target, situation.trial
    work = (now.utilization - now.background + (growth - 1) * now.requests) * now.replicas
    need: Floats = work / np.maximum(target - now.background, target / 4)
    if trial and trial.pinned:
        need[trial.processor] = 0
    return need


def _while_hurt(counts: _Counts, trial: Trial, earlier: Plan, now: Vitals) -> None:
    """No tier comes down, and that of the trial gets what it wants."""
    p = trial.processor
    counts.reasons[counts.replicas <= np.maximum(earlier.replicas, now.replicas)] = HURT
    counts.at_least(now.replicas, HURT)
    if trial.wanted > counts.replicas[p] or (trial.wanted and counts.reasons[p] == HURT):
        counts.reasons[p] = FUTILE if trial.futile else TRIAL
        counts.replicas[p] = max(trial.wanted, counts.replicas[p])


def _furthest_step(earlier: Plan, now: Vitals, trial: Trial | None) -> Floats:
    start = now.replicas.copy()
    if trial and not trial.futile:  # a step has to show that it helps before the next is taken
        start[trial.processor] = trial.before.replicas
    return np.maximum(ASCENT * start, np.maximum(earlier.replicas, now.replicas))


def reasons_of(plans: list[Plan], targets: Targets) -> list[str]:
    """By processor, for the plan that has the most."""
    by_plan = [zip(plan.replicas.tolist(), plan.reasons.tolist(), strict=True) for plan in plans]
    reasons = [max(options, key=itemgetter(0))[1] for options in zip(*by_plan, strict=True)]
    each = zip(reasons, targets.target.tolist(), targets.proven.tolist(), strict=True)
    return [_in_words(reason, round(100 * target), round(100 * proven)) for reason, target, proven in each]


@lru_cache(4096)
def _in_words(reason: int, target: int, proven: int) -> str:
    return REASONS[reason].format(target=target, proven=proven)


def _cautious(now: Vitals, targets: Targets) -> Floats:
    """The fewest that may be tried: a limit that nobody knows of shows only on reaching it."""
    fewer = np.maximum(np.ceil(FOLLOWED * now.replicas - 1e-9) - 1, 1)  # the least step that would be followed
    allowed = np.maximum(targets.proven, 1e-9) * 1.05 * now.replicas / fewer
    return np.asarray(np.minimum(np.ceil(now.utilization * now.replicas / allowed), now.replicas))
