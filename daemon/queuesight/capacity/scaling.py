"""A number of replicas that an autoscaler can follow, and the reason for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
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
    CPU: "that keeps its CPU under {target:.0%}",
    RUSH: "a rush is due at this time of day",
    MODEL: "by the model, fewer would break an objective or fill a pool",
    UNPROVEN: "fewer may do, but no more than {proven:.0%} CPU has been seen to work, so it comes down in steps",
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


def plan_replicas(earlier: Plan | None, situation: Situation, growth: float, *, rush: bool) -> Plan:
    """Follow the need up at once, and down at a review, if it has been lower all the while.

    `growth` is that of the load by this horizon, and `rush` says that it comes of one.
    """
    now, targets, trial, *_ = situation
    work = (now.utilization - now.background + (growth - 1) * now.requests) * now.replicas
    need = work / np.maximum(targets.target - now.background, targets.target / 4)
    if trial and trial.pinned:
        need[trial.processor] = 0
    ventured = np.ceil(STEP * now.utilization * now.replicas * growth / np.maximum(targets.recent, 1e-9))
    by_cpu, by_model = (RUSH, RUSH) if rush else (CPU, MODEL)
    if earlier is None:
        earlier = Plan(now.replicas.astype(np.int64), np.full(len(need), CPU), now.time - REVIEW, need)
    replicas, reasons = earlier.replicas.astype(float), earlier.reasons.copy()
    reviewed, highest = earlier.reviewed, np.maximum(earlier.highest, need)

    def at_least(counts: Floats | Ints, reason: int) -> None:
        reasons[counts > replicas] = reason
        np.maximum(replicas, counts, out=replicas)

    def at_most(counts: Floats | Ints, reason: int) -> None:
        reasons[counts < replicas] = reason
        np.minimum(replicas, counts, out=replicas)

    if abs(now.time - reviewed) >= REVIEW and now.strain < EASY and situation.sees_all:
        replicas[:], reasons[:] = np.maximum(np.ceil(SPARE * highest), 1), by_cpu
        at_least(_cautious(now, targets), UNPROVEN)
        if (replicas < earlier.replicas).any():
            at_least(situation.enough(replicas, SPARE * growth, ventured), by_model)
        np.minimum(replicas, earlier.replicas, out=replicas)
        reviewed, highest = now.time, need
    at_least(np.ceil(need - 1e-9), by_cpu)
    if not (trial and trial.futile):
        at_least(situation.enough(replicas, growth, ventured), by_model)

    serving = now.replicas.copy()
    if trial:
        reasons[replicas <= np.maximum(earlier.replicas, serving)] = HURT
        at_least(serving, HURT)
        if trial.wanted > replicas[trial.processor] or (trial.wanted and reasons[trial.processor] == HURT):
            reasons[trial.processor] = FUTILE if trial.futile else TRIAL
            replicas[trial.processor] = max(trial.wanted, replicas[trial.processor])
        if not trial.futile:  # a step has to show that it helps before the next is taken
            serving[trial.processor] = trial.before.replicas
    elif not situation.sees_all:
        reasons[replicas > np.ceil(need)] = UNSEEN
    at_most(np.maximum(ASCENT * serving, np.maximum(earlier.replicas, now.replicas)), STEPPED)
    at_least(situation.least, LEAST)
    at_most(situation.most, MOST)
    return Plan(replicas.astype(np.int64), reasons, reviewed, highest)


def reasons_of(plans: list[Plan], targets: Targets) -> list[str]:
    """By processor, for the plan that has the most."""
    reasons = np.array([plan.replicas for plan in plans]).argmax(axis=0).choose([plan.reasons for plan in plans])
    return list(map(_in_words, reasons.tolist(), targets.target.round(2).tolist(), targets.proven.round(2).tolist()))


@lru_cache(4096)
def _in_words(reason: int, target: float, proven: float) -> str:
    return REASONS[reason].format(target=target, proven=proven)


def _cautious(now: Vitals, targets: Targets) -> Floats:
    """The fewest that may be tried: a limit that nobody knows of shows only on reaching it."""
    fewer = np.maximum(np.ceil(FOLLOWED * now.replicas - 1e-9) - 1, 1)  # the least step that would be followed
    allowed = np.maximum(targets.proven, 1e-9) * 1.05 * now.replicas / fewer
    return np.asarray(np.minimum(np.ceil(now.utilization * now.replicas / allowed), now.replicas))
