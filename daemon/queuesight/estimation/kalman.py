"""The extended Kalman filter. Every function takes one Gaussian, or a stack of them along a first axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Stored
from queuesight.common.compiled import kernel
from queuesight.common.errors import NumericalError

SETTLED = 0.01  # iteration ends when a step would change no measurement by this much


@dataclass(frozen=True)
class Gaussian:
    mean: Stored
    covariance: Stored


class Tangent(NamedTuple):
    """A measurement function h to first order: h(x) ≈ value + jacobian · (x − point)."""

    point: Floats
    value: Floats
    jacobian: Floats


class Update(NamedTuple):
    posterior: Gaussian
    log_likelihood: Floats
    tangent: Tangent


def apply(matrix: Floats, vector: Floats) -> Floats:
    return (matrix @ vector[..., None])[..., 0]


def predict(state: Gaussian, mean: Floats, jacobian: Floats, noise: Floats) -> Gaussian:
    """x ← f(x), which is `mean`, and P ← F P Fᵀ + Q, for f's `jacobian` F and the process `noise` Q."""
    return Gaussian(mean, jacobian @ state.covariance @ jacobian.mT + noise)


def update(prior: Gaussian, measured: Floats, noise: Floats, tangent: Tangent) -> Update:
    """x ← x + K v and P ← (I − K H) P (I − K H)ᵀ + K R Kᵀ, with the gain K = P Hᵀ S⁻¹.

    v is the innovation, S = H P Hᵀ + R its covariance, and R the measurement `noise`. This form of P, which is
    Joseph's, stays positive definite under rounding.
    """
    innovation = measured - tangent.value - apply(tangent.jacobian, prior.mean - tangent.point)
    jacobian = tangent.jacobian
    cross = prior.covariance @ jacobian.mT
    white = np.linalg.inv(np.linalg.cholesky(jacobian @ cross + noise))  # W, for which WᵀW = S⁻¹
    gain, standard = cross @ white.mT @ white, apply(white, innovation)
    log_likelihood = (np.log(np.linalg.diagonal(white)) - (standard**2 + math.log(2 * math.pi)) / 2).sum(axis=-1)
    if not np.isfinite(log_likelihood).all():
        raise NumericalError("an innovation is not finite")
    kept = np.eye(cross.shape[-2]) - gain @ jacobian
    covariance = kept @ prior.covariance @ kept.mT + gain @ noise @ gain.mT
    posterior = Gaussian(prior.mean + apply(gain, innovation), (covariance + covariance.mT) / 2)
    return Update(posterior, log_likelihood, tangent)


def project(state: Gaussian, floor: Floats) -> Gaussian:
    """Raise the mean to `floor` along the covariance, so that whatever is well known stays as it is."""
    if not np.count_nonzero(state.mean < floor):
        return state
    size, mean = len(floor), state.mean.copy()
    _project(mean.reshape(-1, size), np.ascontiguousarray(state.covariance).reshape(-1, size, size), floor.copy())
    return Gaussian(np.maximum(mean, floor), state.covariance)


@kernel
def _project(means: Floats, covariances: Floats, floor: Floats) -> None:
    """Fix the parameter that is furthest below, in standard deviations; condition the rest on that; and repeat."""
    size = len(floor)
    pulls = np.empty((size, size))  # conditioning on those fixed so far takes Σ pull · pullᵀ off the covariance
    for i in range(len(means)):
        mean, covariance = means[i], covariances[i]
        for fixed in range(size):
            worst, furthest = 0, 0.0
            for j in range(size):
                below = (floor[j] - mean[j]) / math.sqrt(abs(covariance[j, j]) + 1e-300)
                if below > furthest:
                    worst, furthest = j, below
            if not furthest:
                break
            column = covariance[worst].copy()
            for earlier in range(fixed):
                pull = pulls[earlier]
                share = pull[worst]
                for j in range(size):
                    column[j] -= share * pull[j]
            if not column[worst] > 1e-9 * covariance[worst, worst]:
                break
            short, variance = floor[worst] - mean[worst], column[worst]
            for j in range(size):
                mean[j] += column[j] / variance * short
                pulls[fixed, j] = column[j] / math.sqrt(variance)
            mean[worst] = max(mean[worst], floor[worst])


def iterate(
    prior: Gaussian,
    measured: Floats,
    noise: Floats,
    linearize: Callable[[Floats], Tangent],
    iterations: int,
    floor: Floats,
    max_step: float = np.inf,
    start: Floats | None = None,
) -> Update:
    """Update one Gaussian, linearising again at each new estimate: Gauss-Newton on the posterior.

    Latency is a wall near saturation and flat far from it, so a step that doesn't help is halved.
    """
    free = prior.covariance.diagonal() > 0  # a mode without a trend holds its growth factors
    deviation = np.sqrt(prior.covariance.diagonal()[free])
    correlation = prior.covariance[np.ix_(free, free)] / np.outer(deviation, deviation)
    prior_weight = np.linalg.inv(correlation + 1e-12 * np.eye(len(deviation)))
    noise_weight = np.linalg.inv(noise)

    def cost(tangent: Tangent) -> float:
        moved, missed = (tangent.point - prior.mean)[free] / deviation, measured - tangent.value
        return float(moved @ prior_weight @ moved + missed @ noise_weight @ missed)

    tangent, share = linearize(np.maximum(prior.mean if start is None else start, floor)), 1.0
    for left in range(iterations - 1, -1, -1):
        result = update(prior, measured, noise, tangent)
        posterior = project(result.posterior, floor)
        step = posterior.mean - tangent.point
        effect, length = np.abs(tangent.jacobian * step).max(), np.abs(step).max()
        if iterations == 1 or (effect < SETTLED and length <= max_step):
            return result._replace(posterior=posterior)
        share = min(share, max_step / length)
        if not left or share * effect < SETTLED / 10:
            break
        trial = linearize(tangent.point + share * step)
        tangent, share = (trial, min(2 * share, 1.0)) if cost(trial) < cost(tangent) else (tangent, share / 2)

    # The tangent promises a fit that wasn't reached, so the likelihood is that of the point that was.
    innovation_covariance = tangent.jacobian @ prior.covariance @ tangent.jacobian.T + noise
    log_likelihood = -0.5 * (cost(tangent) + np.linalg.slogdet(2 * np.pi * innovation_covariance)[1])
    return Update(Gaussian(tangent.point, posterior.covariance), log_likelihood, tangent)
