"""Variances that are learned from a service's own past.

Theory says how each source of noise varies with traffic. What is learned is a factor on its variance, which grows while
the estimates of that source are larger than expected, and shrinks while they are smaller.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Stored
from queuesight.common.compiled import kernel
from queuesight.common.sparse import Sparse
from queuesight.estimation.causes import Causes

WILD, TAME = 4.0, 0.92  # a squared standard score counts as at most the first, and so has the second as its mean


class Pace(NamedTuple):
    """A lesson has the weight 2 / (youth + their number), and at least 1 / memory."""

    youth: float
    memory: float
    least: float  # factor
    most: float


NOISE, WANDER = Pace(4.0, 200.0, 0.02, 1e4), Pace(1.0, 30.0, 0.25, 100.0)


@dataclass(frozen=True)
class Scales:
    names: tuple[str, ...]
    factors: Stored
    lessons: Stored

    def select(self, names: tuple[str, ...]) -> "Scales":
        """Those that are new begin at 1."""
        known = dict(zip(self.names, zip(self.factors.tolist(), self.lessons.tolist(), strict=True), strict=True))
        return Scales(names, *np.array([known.get(name, (1.0, 0.0)) for name in names]).reshape(-1, 2).T.copy())

    def learn(self, estimates: Floats, expected: Floats, weight: float, pace: Pace) -> "Scales":
        """`expected` is the variance of each estimate, and is next to 0 for a source that the window doesn't show."""
        factors, lessons = self.factors.copy(), self.lessons.copy()
        _learn(factors, lessons, estimates, expected, weight, pace)
        return Scales(self.names, factors, lessons)


@kernel
def _learn(factors: Floats, lessons: Floats, estimates: Floats, expected: Floats, weight: float, pace: Pace) -> None:
    for i, variance in enumerate(expected):
        if variance > 1e-12:
            surprise = min(estimates[i] ** 2 / variance, WILD) - TAME
            factor = factors[i] * math.exp(weight * max(2 / (pace.youth + lessons[i]), 1 / pace.memory) * surprise)
            factors[i], lessons[i] = min(max(factor, pace.least), pace.most), lessons[i] + weight


UNLEARNED = Scales((), np.zeros(0), np.zeros(0))


def sources_of(causes: Causes) -> tuple[str, ...]:
    return (*causes.names, *causes.signals)


def covariance_of(noise: Scales, sources: Sparse, rfac: float | None) -> Floats:
    """R. A configured `rfac` stands in for all the sources that are learned."""
    factors = np.ones(sources.width)
    factors[: len(noise.factors)] = noise.factors if rfac is None else 0.0
    covariance = sources.T.gram(factors)
    return covariance if rfac is None else covariance + rfac**2 * np.eye(sources.height)


def learn_noise(noise: Scales, sources: Sparse, whitener: Floats, innovation: Floats) -> Scales:
    """`whitener` is L⁻¹, where L Lᵀ is the covariance of the innovation, which has been multiplied by it."""
    white = (sources.T @ whitener.T)[: len(noise.names)]
    return noise.learn(white @ innovation, np.vecdot(white, white), 1.0, NOISE)
