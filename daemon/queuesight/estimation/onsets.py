"""The hypotheses that begin in one window, and how likely each is beforehand."""

from collections.abc import Collection, Mapping

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.frozen import replace
from queuesight.estimation.belief import NEGLIGIBLE, SIZE, UNDECIDED, Belief
from queuesight.estimation.causes import OUTLIER, STEP, WARMING, Causes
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
    nominal, causes, shifts = sensor.nominal, sensor.nominal.causes, belief.shifts()
    cause, lifetime, odds, falling, size = causes.onsets
    odds = odds - NO_JOB * _hidden_jobs(sensor)[cause]
    unrest = (belief.unrest * causes.modelled)[cause] * (lifetime == STEP)
    odds += AGAIN * (unrest > 3 * NEGLIGIBLE)
    if len(belief.sizes):  # a process starts with a burst of CPU
        adopted = belief.adopted
        bursts = adopted.cause[(belief.sizes > BURST) & ~adopted.steps & (adopted.onset > belief.time - UNDECIDED)]
        odds += EXPECTED * (np.isin(causes.processors[cause], causes.processors[bursts]) & (lifetime == WARMING))
    for processor, lifetimes in expected.items():
        odds += EXPECTED * ((causes.processors[cause] == processor) & np.isin(lifetime, list(lifetimes)))
    least = np.concatenate([nominal.floor, np.full(len(causes.signals), -np.inf)]) - shifts
    fresh = hypotheses_of(cause, lifetime, belief.time, np.minimum(odds, LIKELIEST), 0)
    return fresh._replace(
        falling=falling * (shifts[cause] <= 0), variance=size**2 + (unrest / 2) ** 2, least=least[cause]
    )


def without_pinned_credit(belief: Belief, sensor: Sensor) -> Belief:
    """A full tier's throughput varies while its CPU can't. That looks like a job, whatever has filled the tier."""
    if not sensor.full.any():
        return belief
    hypotheses, rivals = belief.hypotheses, _hidden_jobs(sensor)[belief.hypotheses.cause]
    rivals[: len(belief.sizes)] = False
    return replace(belief, hypotheses=hypotheses._replace(odds=hypotheses.odds - PINNED_CREDIT * rivals))


def _hidden_jobs(sensor: Sensor) -> Flags:
    """By cause: is it the background of a full tier?"""
    causes = sensor.nominal.causes
    return causes.kinds["background"] & sensor.full[causes.processors]


def widened(fresh: Hypotheses, causes: Causes, linear: Linearization, blur: Floats) -> Hypotheses:
    """As wide as the window asks. A transient is modest; so is a change in queueing, which could imitate a delay."""
    white = linear.jacobian.by_row(weights := (linear.sources.squares() + blur) ** -0.5).T
    precision = white.squares() + 1e-12
    asked = np.maximum((white @ (weights * (linear.ratio - 1))) ** 2 / precision - 1, 0.0) / precision
    asked[causes.kinds["wait"]] = 0.0
    asked = asked[fresh.cause] * ((fresh.lifetime == STEP) | (fresh.lifetime == OUTLIER))
    return with_heavy_tails(fresh, causes, asked, linear.jacobian.largest())


def with_heavy_tails(hypotheses: Hypotheses, causes: Causes, asked: Floats, shares: Floats) -> Hypotheses:
    """Add the `asked` squares to the variances of their sizes. `shares` has each cause's greatest part in a signal.

    A cause is less likely if it is a small part of every signal, and so has to change far more than they did. So is a
    step that more than doubles all of a tier's costs alike: one route's code is far likelier to do that.
    """
    shares = np.minimum(shares, 1.0)[hypotheses.cause]
    wider = 1 + asked * (shares > NO_PART) / hypotheses.variance
    rarity = np.minimum(np.sqrt(wider), 1 / np.maximum(shares, NO_PART))
    rarity = np.maximum(rarity, asked * causes.kinds["cost"][hypotheses.cause])
    return hypotheses._replace(variance=hypotheses.variance * wider, odds=hypotheses.odds - TAIL * np.log(rarity))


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
