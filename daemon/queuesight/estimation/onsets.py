"""The hypotheses that begin in one window, and how likely each is beforehand."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.compiled import kernel
from queuesight.common.frozen import replace
from queuesight.common.sparse import Sparse
from queuesight.estimation.belief import NEGLIGIBLE, SIZE, UNDECIDED, Belief
from queuesight.estimation.causes import COST, STEP, WARMING, Causes, Onsets
from queuesight.estimation.hypotheses import Hypotheses
from queuesight.estimation.sensor import Linearization, Sensor

EXPECTED = 5.0  # added to the log odds of a change where one is expected
AGAIN = 4.0  # and to those of a step in a cause that has lately stepped: releases come in runs, and are rolled back
TAIL = 1.5  # the exponent with which larger changes are rarer
NO_PART = 1e-5  # a smaller share of a signal is that of an idle route, or a rounding error
BURST = 0.5  # the size of a brief rise that may be a process starting
NO_JOB = 9.0  # taken off those of background CPU where a tier is full, which hides whose work that is
PINNED_CREDIT = 0.5  # the most log odds, on average, that a pinned CPU gives a job in a window by merely staying level
LIKELIEST = -2.0  # no change in one window has higher log odds


def fresh_hypotheses(belief: Belief, sensor: Sensor, expected: Mapping[int, Collection[float]]) -> Hypotheses:
    """`expected` has, by processor, the lifetimes of the changes that a known event makes likelier."""
    causes, onsets, earlier = sensor.nominal.causes, sensor.nominal.causes.onsets, belief.hypotheses
    starting = {  # a process starts with a burst of CPU
        causes.each[earlier.cause[k]].processor: (WARMING,)
        for k, size in enumerate(belief.sizes.tolist())
        if size > BURST and not earlier.steps[k] and earlier.onset[k] > belief.time - UNDECIDED
    }
    if np.count_nonzero(sensor.full):
        onsets = onsets._replace(odds=onsets.odds - NO_JOB * _hidden_jobs(sensor)[onsets.cause])
    for processor, lifetimes in (*starting.items(), *expected.items()):
        likelier = (causes.processors[onsets.cause] == processor) & np.isin(onsets.lifetime, list(lifetimes))
        onsets = onsets._replace(odds=onsets.odds + EXPECTED * likelier)
    return _priors(onsets, belief.time, belief.unrest * causes.modelled, belief.shifts(), sensor.nominal.floor)


@kernel
def _priors(onsets: Onsets, time: float, unrest: Floats, shifts: Floats, floor: Floats) -> Hypotheses:
    count = len(onsets.cause)
    onset, end, odds, falling, variance, least, score = np.zeros((7, count))
    for k, c in enumerate(onsets.cause):
        stepped = unrest[c] * (onsets.lifetime[k] == STEP)
        onset[k], end[k] = time, math.inf
        odds[k] = min(onsets.odds[k] + AGAIN * (stepped > 3 * NEGLIGIBLE), LIKELIEST)
        falling[k] = onsets.falling[k] * (shifts[c] <= 0)
        variance[k] = onsets.size[k] ** 2 + (stepped / 2) ** 2
        least[k] = floor[c] - shifts[c] if c < len(floor) else -math.inf
    absorbed = np.zeros((count, 0))
    return Hypotheses(onsets.cause, onsets.lifetime, onset, end, odds, falling, variance, least, score, absorbed)


def without_pinned_credit(belief: Belief, sensor: Sensor) -> Belief:
    """A full tier's throughput varies while its CPU can't. That looks like a job, whatever has filled the tier."""
    if not np.count_nonzero(sensor.full):
        return belief
    hypotheses = belief.hypotheses
    rivals = _hidden_jobs(sensor)[hypotheses.cause]
    rivals[: len(belief.sizes)] = False
    return replace(belief, hypotheses=hypotheses._replace(odds=hypotheses.odds - PINNED_CREDIT * rivals))


def _hidden_jobs(sensor: Sensor) -> Flags:
    """By cause: is it the background of a full tier?"""
    causes = sensor.nominal.causes
    return causes.kinds["background"] & sensor.full[causes.processors]


def widened(fresh: Hypotheses, causes: Causes, linear: Linearization, blur: Floats) -> Hypotheses:
    """As wide as the window asks."""
    asked = _asked(linear.jacobian, linear.ratio, linear.sources.squares() + blur)
    return with_heavy_tails(fresh, causes, asked[fresh.cause] * causes.may_be_large, linear.jacobian.largest())


@kernel
def _asked(jacobian: Sparse, ratio: Floats, noise: Floats) -> Floats:
    """By cause, the square of the size that would explain the window, less what chance adds to that."""
    precision, score, asked = np.zeros((3, jacobian.width))
    for k, slope in enumerate(jacobian.cells):
        s, c = jacobian.rows[k], jacobian.columns[k]
        precision[c] += slope**2 / noise[s]
        score[c] += slope * (ratio[s] - 1) / noise[s]
    for c in range(len(asked)):
        asked[c] = max(score[c] ** 2 / (precision[c] + 1e-12) - 1, 0.0) / (precision[c] + 1e-12)
    return asked


def with_heavy_tails(hypotheses: Hypotheses, causes: Causes, asked: Floats, shares: Floats) -> Hypotheses:
    """Add the `asked` squares to the variances of their sizes. `shares` has each cause's greatest part in a signal."""
    variance, odds = hypotheses.variance.copy(), hypotheses.odds.copy()
    _widen(hypotheses.cause, causes.traits.kind, asked, shares, variance, odds)
    return hypotheses._replace(variance=variance, odds=odds)


@kernel
def _widen(causes: Ints, kinds: Ints, asked: Floats, shares: Floats, variance: Floats, odds: Floats) -> None:
    """A cause is less likely if it is a small part of every signal, and so has to change far more than they did.

    So is a step that more than doubles all of a tier's costs alike: one route's code is far likelier to do that.
    """
    for k, c in enumerate(causes):
        wider = 1 + asked[k] * (shares[c] > NO_PART) / variance[k]
        rarity = min(math.sqrt(wider), 1 / min(max(shares[c], NO_PART), 1.0))
        variance[k] *= wider
        odds[k] -= TAIL * math.log(max(rarity, asked[k] * (kinds[c] == COST)))


def hypotheses_of(
    cause: Ints, lifetime: Floats | float, onset: Floats | float, odds: Floats | float, causes: int
) -> Hypotheses:
    """Of any size, and with no evidence yet."""
    none = np.zeros(len(cause))
    return Hypotheses(
        cause,
        none + lifetime,
        none + onset,
        none + np.inf,
        none + odds,
        none,
        none + SIZE**2,
        none - np.inf,
        none,
        np.zeros((len(cause), causes)),
    )
