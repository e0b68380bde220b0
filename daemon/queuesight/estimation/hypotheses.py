"""Hypotheses that a cause changed in some window, and the search for the set of them that is likeliest.

A Kalman filter that expects no change has the whitened innovations v = Σ g · size + noise, where g is a hypothesis's
signature, less what the filter has absorbed of it (Willsky and Jones, 1976). So d = Σ Gᵀv and C = Σ GᵀG hold all the
evidence. With each size's prior added to them, a set has the log posterior ½ dᵀC⁻¹d − ½ log |C| + Σ its priors' terms.
"""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints, Stored, StoredInts
from queuesight.common.compiled import kernel, leaf
from queuesight.common.linear import cholesky, dot, product, whitener
from queuesight.estimation.causes import OUTLIER, STEP

LOYALTY = 1.0  # the log odds by which a rival must beat an adopted hypothesis
IMPOSSIBLE = -30.0  # the log odds of a fall by more than there is
RIVAL = 20.0  # a rival that is as likely as an adopted hypothesis is as promising as this squared score
MOST_MOVES = 30


class Hypotheses(NamedTuple):
    cause: StoredInts
    lifetime: Stored
    onset: Stored
    end: Stored  # the first window without it; infinite while it lasts
    odds: Stored  # the logarithm of its prior probability,
    falling: Stored  # and what is added to that if its size is negative
    variance: Stored  # of its size, beforehand
    least: Stored  # a smaller size is impossible
    score: Stored  # d
    absorbed: Stored  # by hypothesis and cause: how far a size of 1 has moved the filter

    @property
    def steps(self) -> Flags:
        """Those that stay."""
        return np.isinf(np.minimum(self.lifetime, self.end))

    def take(self, rows: Ints | slice) -> "Hypotheses":
        return Hypotheses._make([column[rows] for column in self])

    def join(self, other: "Hypotheses") -> "Hypotheses":
        return Hypotheses._make(map(np.concatenate, zip(self, other, strict=True)))


class Information(NamedTuple):
    """C, as that of the `earlier` hypotheses and this window's `signatures`. Few of its rows are ever needed."""

    earlier: Floats
    signatures: Floats  # by hypothesis and signal


class Verdict(NamedTuple):
    """A set of adopted hypotheses, and the log odds of each move away from it."""

    adopted: Ints
    sizes: Floats
    covariance: Floats  # of those
    imitation: Floats  # by adopted and by any hypothesis: the sizes at which they best imitate it
    left: Floats  # by hypothesis: d, given the adopted,
    precision: Floats  # and that of its size
    adding: Floats
    dropping: Floats  # by adopted
    swapping: Floats  # by adopted, and by the hypothesis that would take its place
    posterior: float  # its logarithm, beside that of the empty set


@kernel
def effects(hypotheses: Hypotheses, count: int, time: float) -> Floats:
    """By cause, for so many of the first: what a size of 1 adds to the filter's mean, to give the deviation."""
    effect = np.empty((count, hypotheses.absorbed.shape[1]))
    for k in range(count):
        for c in range(effect.shape[1]):
            effect[k, c] = -hypotheses.absorbed[k, c]
        if time < hypotheses.end[k]:
            effect[k, hypotheses.cause[k]] += math.exp((hypotheses.onset[k] - time) / hypotheses.lifetime[k])
    return effect


@leaf
def _entry(information: Information, j: int, k: int) -> float:
    earlier, signatures = information
    return dot(signatures[j], signatures[k], signatures.shape[1]) + (earlier[j, k] if max(j, k) < len(earlier) else 0.0)


def block_of(information: Information, rows: Ints) -> Floats:
    signatures = information.signatures.take(rows, 0)
    return _with_earlier(signatures.dot(signatures.T.copy()), information.earlier, rows)


@kernel
def _with_earlier(block: Floats, earlier: Floats, rows: Ints) -> Floats:
    for i, j in enumerate(rows):
        for other, k in enumerate(rows):
            if max(j, k) < len(earlier):
                block[i, other] += earlier[j, k]
    return block


@leaf
def _prior_terms(h: Hypotheses, k: int, size: float) -> float:
    sign = h.falling[k] * (size < 0) + IMPOSSIBLE * (size < h.least[k])
    return float(h.odds[k] + sign - math.log(h.variance[k]) / 2)


@leaf
def _gain(h: Hypotheses, k: int, left: float, precision: float) -> float:
    return (left**2 / precision - math.log(precision)) / 2 + _prior_terms(h, k, left / precision)


@kernel
def weigh(h: Hypotheses, information: Information, adopted: Ints) -> Verdict:
    count, total = len(adopted), len(h.cause)
    rows, block, score = np.empty((count, total)), np.empty((count, count)), np.empty(count)
    for i, j in enumerate(adopted):
        for k in range(total):
            rows[i, k] = _entry(information, j, k) + (j == k) / h.variance[j]
        for other, k in enumerate(adopted):
            block[i, other] = rows[i, k]
        score[i] = h.score[j]
    white = whitener(cholesky(block))
    covariance = product(white.T.copy(), white)
    sizes, imitation, dropping, posterior = np.empty(count), product(covariance, rows), np.empty(count), 0.0
    for i, j in enumerate(adopted):
        sizes[i] = dot(covariance[i], score, count)
        dropping[i] = -_gain(h, j, sizes[i] / covariance[i, i], 1 / covariance[i, i])
        posterior += sizes[i] * score[i] / 2 + math.log(white[i, i]) + _prior_terms(h, j, sizes[i])

    left, precision, adding, swapping = np.empty(total), np.empty(total), np.empty(total), np.empty((count, total))
    for k in range(total):
        left[k], own = h.score[k], _entry(information, k, k)
        for i in range(count):
            left[k], own = left[k] - sizes[i] * rows[i, k], own - rows[i, k] * imitation[i, k]
        precision[k] = max(own, 0.0) + 1 / h.variance[k]
        adding[k] = _gain(h, k, left[k], precision[k])
        for i in range(count):
            freed = imitation[i, k] / covariance[i, i]
            swapping[i, k] = (
                _gain(h, k, left[k] + freed * sizes[i], precision[k] + freed * imitation[i, k]) + dropping[i]
            )
    for j in adopted:
        adding[j] = -math.inf
        swapping[:, j].fill(-math.inf)
    return Verdict(adopted, sizes, covariance, imitation, left, precision, adding, dropping, swapping, posterior)


def search(hypotheses: Hypotheses, information: Information, adopted: Ints) -> Verdict:
    """Climb from one set, by adding, dropping or swapping one hypothesis at a time."""
    verdict = weigh(hypotheses, information, adopted)
    for _ in range(MOST_MOVES):
        moves = [(verdict.adding[best := int(verdict.adding.argmax())], -1, best)]
        if len(adopted):
            old, new = divmod(int(verdict.swapping.argmax()), len(verdict.adding))
            moves += [(verdict.dropping[worst := int(verdict.dropping.argmax())], worst, -1)]
            moves += [(verdict.swapping[old, new] - LOYALTY, old, new)]
        gain, old, new = max(moves)
        if gain <= 0:
            break
        adopted = np.array([k for i, k in enumerate(adopted.tolist()) if i != old] + [new] * int(new >= 0), np.int64)
        if (moved := weigh(hypotheses, information, adopted)).posterior <= verdict.posterior:
            break
        verdict = moved
    return verdict


def rivals_of(hypotheses: Hypotheses, verdict: Verdict, i: int) -> dict[int, float]:
    """By cause, the probability that it is the one behind the i-th adopted hypothesis."""
    odds = np.exp(np.minimum(verdict.swapping[i], 50))
    odds[verdict.adopted[i]] = 1.0
    chances = np.bincount(hypotheses.cause, odds) / odds.sum()
    return {int(cause): float(chances[cause]) for cause in np.flatnonzero(chances > 0.01)}


def promising(hypotheses: Hypotheses, verdict: Verdict, since: float, count: int) -> Ints:
    """The adopted, and so many others: their closest rivals, or any that began or ended `since` then.

    Causes take turns, so that each has some.
    """
    promise = verdict.left**2 / verdict.precision
    recent = np.where(hypotheses.end < math.inf, hypotheses.end, hypotheses.onset) > since
    if len(verdict.adopted):
        # An outlier is of one window. A change that explains it too needn't be as likely yet: the next will tell.
        head_start = verdict.dropping * (hypotheses.lifetime[verdict.adopted] == OUTLIER)
        promise = np.maximum(promise, RIVAL + 2 * (verdict.swapping - head_start[:, None]).max(axis=0))
        recent[_closest_rivals(hypotheses, verdict)] = True
    order, turns = _turns(hypotheses, (-promise).argsort(kind="stable"), verdict.adding, recent)
    return np.concatenate([verdict.adopted, order[turns.argsort(kind="stable")[:count]]])


def _closest_rivals(hypotheses: Hypotheses, verdict: Verdict) -> Ints:
    """Of the adopted steps. Two causes that look alike may take many hours to tell apart."""
    steps, cause = hypotheses.steps, hypotheses.cause
    rivals = steps & steps[verdict.adopted, None] & (cause != cause[verdict.adopted, None])
    odds = np.where(rivals, verdict.swapping, -math.inf)
    return np.asarray(odds.argmax(axis=1)[odds.max(axis=1) > -RIVAL])


@kernel
def _turns(h: Hypotheses, order: Ints, adding: Floats, recent: Flags) -> tuple[Ints, Ints]:
    """Those of the `order` that may be kept, and how many like it come before each."""
    kept, turns, count, causes = np.empty(len(order), np.int64), np.empty(len(order), np.int64), 0, 0
    for cause in h.cause:
        causes = max(causes, cause + 1)
    taken = np.zeros(4 * causes, np.int64)
    for k in order:
        if adding[k] > -math.inf and h.lifetime[k] > OUTLIER and recent[k]:
            like = 4 * h.cause[k] + 2 * (h.end[k] < math.inf) + (h.lifetime[k] == STEP)
            kept[count], turns[count] = k, taken[like]
            taken[like], count = taken[like] + 1, count + 1
    return kept[:count], turns[:count]
