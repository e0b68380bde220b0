"""The interacting multiple-model filter (Blom and Bar-Shalom), as Zhang and others apply it to queueing models.

With one mode it is the iterated extended Kalman filter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from queuesight.common.arrays import Floats, Stored
from queuesight.estimation import kalman
from queuesight.estimation.kalman import Gaussian, Tangent

FAR = 0.1  # a mode that moves a measurement further than this along its tangent has to iterate
CONTENDERS = 3  # but only the likeliest few do
ASTRAY = 0.5  # a measurement this far from its prediction is first approached with blunt noise,
BLUNT = 0.1  # of this standard deviation


@dataclass(frozen=True)
class Bank:
    """One Gaussian for each mode, stacked, and the probability of each."""

    states: Gaussian
    probabilities: Stored


def blend(states: Gaussian, weights: Floats) -> Gaussian:
    """The mean and covariance of a mixture; of several, for a matrix of weights."""
    mean = weights @ states.mean
    apart = states.mean - mean[..., None, :]
    return Gaussian(mean, np.tensordot(weights, states.covariance, 1) + (apart * weights[..., None]).mT @ apart)


def combine(bank: Bank) -> Gaussian:
    if len(bank.probabilities) == 1:
        return Gaussian(bank.states.mean[0], bank.states.covariance[0])
    return blend(bank.states, bank.probabilities)


def mix(bank: Bank, switching: Floats) -> Bank:
    """Start each mode from the mixture of those that lead to it. `switching[j, i]` is the probability of i after j."""
    paths = switching.T * bank.probabilities + 1e-300
    probabilities = paths.sum(axis=1)
    return Bank(blend(bank.states, paths / probabilities[:, None]), probabilities)


def update(
    prior: Bank,
    measured: Floats,
    noise: Floats,
    tangents: Tangent,
    linearize: Callable[[int, Floats], Tangent],
    iterations: int,
    floor: Floats,
) -> Bank:
    """Update every mode, and weigh it by how well it foresaw `measured`.

    `noise` and `tangents` are stacked by mode. Modes may share a tangent, which is what makes many of them cheap;
    `linearize(mode, x)` serves those that then move too far from it.
    """
    odds = np.log(prior.probabilities)
    posterior, log_likelihood, _ = kalman.update(prior.states, measured, noise, tangents)
    scores = log_likelihood + odds
    posterior = kalman.project(posterior, floor)
    far = np.abs(kalman.apply(tangents.jacobian, posterior.mean - tangents.point)).max(axis=1) > FAR
    plausible = scores > scores.max() - 3

    # After a surprise no tangent can be trusted to rank the modes, so the unlikely get their turn too.
    expected = prior.probabilities.argmax()
    surprise = far[expected] or not plausible[expected]
    contenders = sorted((far if surprise else far & plausible).nonzero()[0], key=lambda m: -scores[m])[:CONTENDERS]
    if surprise:  # and the mode that expects the largest change, which a tangent can't judge at all
        boldest = np.argmax(prior.states.covariance[:, 0, 0])
        contenders += [] if boldest in contenders else [boldest]
    if contenders:
        scores[far & surprise] = -np.inf
    for m in contenders:
        state = Gaussian(prior.states.mean[m], prior.states.covariance[m])
        start = None
        if iterations > 1 and np.abs(measured - tangents.value[m]).max() > ASTRAY:
            # So far off, precise and correlated noise can point the search the wrong way. Begin with blunt noise.
            blunt = np.diag(noise[m].diagonal() + BLUNT**2)
            start = kalman.iterate(state, measured, blunt, partial(linearize, m), iterations, floor).posterior.mean
        result = kalman.iterate(state, measured, noise[m], partial(linearize, m), iterations, floor, start=start)
        posterior.mean[m], posterior.covariance[m] = result.posterior.mean, result.posterior.covariance
        scores[m] = result.log_likelihood + odds[m]
    weights = np.exp(scores - scores.max())
    return Bank(posterior, weights / weights.sum())
