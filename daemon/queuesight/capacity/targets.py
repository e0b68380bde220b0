"""How busy each tier's CPU may be, learned from the minutes in which users were hurt. It needs no model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from queuesight.capacity.settings import CapacitySettings
from queuesight.capacity.trial import WAIT, Trial, Vitals, has_mended
from queuesight.common.arrays import Floats, Stored

LESSON = 0.01  # of a target, that a bad minute takes away
PULL, FAR = 0.15, 0.85  # it takes more where the peak that hurt was under this share of the target
NEAR_MISS = 0.015  # a minute that misses being bad by this share counts as a quarter of one
OVERDUE = 4.0  # bad minutes that were allowed and never came double a target's rise
NEAR = 0.6  # of a target; a tier that is less busy says nothing of it
PEAK_FADING = 0.04  # a minute. New replicas run cold, so the harm of a peak comes just after it
RECENT = 900.0  # seconds
BUSIER = 0.04  # a peak that is so much higher than of late takes all the blame for a bad minute
MARGIN, MARGIN_BY_STRAIN = 0.08, 0.12  # kept from a limit; the worse it hurt, the more


@dataclass(frozen=True)
class Targets:
    """Each array holds a utilisation of the CPU, by processor."""

    target: Stored
    recent: Stored  # over the last minutes without hurt
    proven: Stored  # the most that has been seen to work
    peak: Stored
    recent_peak: Stored
    ceiling: float  # the configured most
    clean: float = 0.0  # minutes since the last bad one


def start(now: Vitals, settings: CapacitySettings) -> Targets:
    seen = now.utilization
    return Targets(np.full(len(seen), settings.utilization), seen, seen, seen, seen, settings.utilization)


def carried_over(old: Targets, names: Sequence[str], new: Targets, now_named: Sequence[str]) -> Targets:
    """Into a model with other processors."""
    rows = np.array([names.index(name) if name in names else -1 for name in now_named])
    target, proven = np.where(rows >= 0, [old.target[rows], old.proven[rows]], [new.target, new.proven])
    return replace(new, target=target, proven=proven, ceiling=old.ceiling)


def learn(targets: Targets, now: Vitals, trial: Trial | None, settings: CapacitySettings, seconds: float) -> Targets:
    """Targets rise with time and fall with bad minutes, and so settle where the set share of minutes is bad.

    `trial` is that of the window before.
    """
    minutes, hurt, recent, proven = seconds / 60, now.strain > 1, targets.recent, targets.proven
    rise = LESSON * settings.bad_minutes * (1 + min(targets.clean * settings.bad_minutes / OVERDUE, OVERDUE) ** 2)
    target = targets.target * np.exp(rise * minutes * (now.utilization > NEAR * targets.target))
    if settings.utilization > targets.ceiling:  # what held these down was the setting, and no lesson
        target[target > 0.95 * targets.ceiling] = settings.utilization

    peak = np.maximum(now.utilization, targets.peak * (1 - PEAK_FADING) ** minutes)
    if (trial is None or now.time - trial.since <= WAIT) and peak[p := now.culprit] > NEAR * target[p]:
        # Bad minutes that have nothing to do with load come as often below the recent peaks as above, and cancel.
        blame = min(max(math.log(peak[p] / max(targets.recent_peak[p], 1e-9)) / BUSIER, -1.0), 1.0)
        lowest = min(target[p], NEAR * recent[p])  # or it would fall without end where nobody follows it
        lesson = LESSON + PULL * max(math.log(FAR * target[p] / peak[p]), 0.0)
        target[p] = max(target[p] * math.exp(-lesson * min(minutes, 2) * blame * _badness(now.strain)), lowest)

    if trial and has_mended(trial, now):
        p, recent, proven = trial.processor, recent.copy(), proven.copy()
        # Where more load has worked before, the hurt may have ended by itself. It is believed if it comes again.
        if trial.utilization > 0.95 * proven[p] > 0:
            target[p] = min(target[p], trial.utilization * math.exp(-MARGIN) / trial.worst**MARGIN_BY_STRAIN)
        recent[p] = proven[p] = now.utilization[p]

    speed = 0.0 if hurt else min(seconds / RECENT, 1.0)
    recent, recent_peak = _towards(recent, now.utilization, speed), _towards(targets.recent_peak, peak, speed)
    target, clean = np.minimum(target, settings.utilization), 0.0 if hurt else targets.clean + minutes
    return Targets(target, recent, np.maximum(proven, recent), peak, recent_peak, settings.utilization, clean)


def _towards(level: Floats, reading: Floats, speed: float) -> Floats:
    return level + speed * (reading - level)


def _badness(strain: float) -> float:
    """A near miss counts a little, so that a limit is felt before it is met."""
    return 0.5 + 0.5 * math.tanh(math.log(max(strain, 1e-9)) / NEAR_MISS / 2)
