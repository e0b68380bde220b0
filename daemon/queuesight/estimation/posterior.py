"""What a belief says, given the verdict on its hypotheses: the changes, the modes, and how sure each parameter is."""

import math

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import kernel
from queuesight.estimation.belief import Belief
from queuesight.estimation.causes import OUTLIER, STEP, Causes
from queuesight.estimation.estimate import Change
from queuesight.estimation.hypotheses import Verdict, effects, rivals_of

MODES = ("steady", "moving", "jump", "noisy")


def changes_in(belief: Belief, verdict: Verdict) -> tuple[Change, ...]:
    changes = []
    for c in sorted({int(belief.hypotheses.cause[k]) for k in belief.lasting()}):
        adopted = belief.adopted
        own = (adopted.cause == c) & np.isinf(adopted.end)
        parts = verdict.sizes * np.exp((adopted.onset - belief.time) / adopted.lifetime) * own
        steps = own & adopted.steps
        main = int(np.where(own, parts * parts.sum(), -np.inf).argmax())
        rivals = rivals_of(belief.hypotheses, verdict, main)
        shift, error = float(parts[steps].sum()), math.sqrt(abs(steps @ verdict.covariance @ steps))
        changes.append(Change(c, shift, float(parts.sum()) - shift, error, float(adopted.onset[main]), rivals))
    return tuple(changes)


def modes_of(belief: Belief, verdict: Verdict) -> dict[str, float]:
    """The probability of each kind of change having begun in the last window."""
    h = belief.hypotheses
    weights = _weights(h.onset, h.lifetime, verdict.dropping, verdict.adding, belief.time)
    return {mode: weight / sum(weights) for mode, weight in zip(MODES, weights, strict=True)}


@kernel
def _weights(onset: Floats, lifetime: Floats, dropping: Floats, adding: Floats, time: float) -> tuple[float, ...]:
    moving = jump = noisy = 0.0
    for k in range(len(onset)):
        if onset[k] == time:
            odds = math.exp(min(-dropping[k] if k < len(dropping) else adding[k], 50.0))
            moving += odds * (OUTLIER < lifetime[k] < STEP)
            jump += odds * (lifetime[k] == STEP)
            noisy += odds * (lifetime[k] == OUTLIER)
    return 1.0, moving, jump, noisy


def variances_of(belief: Belief, verdict: Verdict, causes: Causes) -> Floats:
    """By tracked parameter, in its unit: of the wander, the adopted sizes, and all that might have been adopted."""
    effect = effects(belief.hypotheses, len(belief.information), belief.time)
    return _variances(belief.filter.covariance, effect, verdict, causes.costs)


@kernel
def _variances(wander: Floats, effect: Floats, verdict: Verdict, costs: Ints) -> Floats:
    variances, count = np.zeros(len(costs)), len(verdict.adopted)
    for c, cost in enumerate(costs):
        variances[c] = wander[c, c] + (2 * wander[c, cost] + wander[cost, cost] if cost >= 0 else 0.0)
    for k, precision in enumerate(verdict.precision):
        doubt = math.exp(min(verdict.adding[k], 0.0)) * (verdict.left[k] ** 2 / precision + 1) / precision
        for c, cost in enumerate(costs):
            own = left = effect[k, c] + (effect[k, cost] if cost >= 0 else 0.0)
            for i in range(count):
                adopted = effect[i, c] + (effect[i, cost] if cost >= 0 else 0.0)
                left -= adopted * verdict.imitation[i, k]
                variances[c] += own * verdict.covariance[k, i] * adopted if k < count else 0.0
            variances[c] += doubt * left**2
    return variances
