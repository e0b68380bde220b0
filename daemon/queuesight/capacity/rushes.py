"""Rushes that come at the same time each day. The forecaster's daily profile goes by the hour, and smooths them out."""

import math
from dataclasses import dataclass, field

import numpy as np

from queuesight.common.arrays import Stored
from queuesight.common.frozen import replace

SLOT, SLOTS = 300.0, 288  # seconds, and so many to a day
LEVEL_SPEED = 0.2  # for each slot
FADING = 0.25  # of a rush, for each day on which it stays away; one is still expected after a weekend
RUSH, SPREADS = 1.3, 4.0  # a rush is so many times the level, and so many times as far from it as a slot usually is


@dataclass(frozen=True)
class Rushes:
    slot: int = 0  # counted from 1970
    load: float = 0.0  # summed over that slot's windows so far
    windows: int = 0
    slots: int = 0  # with load, so far
    previous: float = 0.0  # the load of the slot before
    level: float = 0.0  # of those before that, so that a rush which begins late in a slot is seen whole in the next
    spread: float = 0.0  # the mean distance of a slot from the level, in logarithms
    ratios: Stored = field(default_factory=lambda: np.ones(SLOTS))  # by slot of the day: its load over the level


def follow(rushes: Rushes, load: float, time: float) -> Rushes:
    if (slot := int(time // SLOT)) != rushes.slot:
        rushes = replace(_close(rushes) if rushes.windows else rushes, slot=slot, load=0.0, windows=0)
    return replace(rushes, load=rushes.load + load, windows=rushes.windows + 1)


def expected(rushes: Rushes, time: float) -> float:
    """The load of a rush that is due at about this time, or 0."""
    slot = int(time // SLOT)
    ratio = float(max(rushes.ratios[slot % SLOTS], rushes.ratios[(slot + 1) % SLOTS]))
    return rushes.level * ratio if ratio > max(RUSH, math.exp(SPREADS * rushes.spread)) else 0.0


def _close(rushes: Rushes) -> Rushes:
    mean, ratios, slots = rushes.load / rushes.windows, rushes.ratios.copy(), rushes.slots + 1
    level, today = rushes.level or mean, rushes.slot % SLOTS
    ratio = mean / level if mean else 0.0
    ratios[today] = max(ratio, ratios[today] + FADING * (ratio - ratios[today]))
    if not mean:
        return replace(rushes, ratios=ratios)
    spread = rushes.spread + (abs(math.log(ratio)) - rushes.spread) / min(slots, SLOTS)
    level += LEVEL_SPEED * ((rushes.previous or mean) - level)
    return replace(rushes, slots=slots, previous=mean, level=level, spread=spread, ratios=ratios)
