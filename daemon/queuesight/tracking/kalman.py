"""The extended Kalman filter. Every function takes one Gaussian, or a stack of them along a first axis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Stored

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

    v is the innovation, S = H P Hᵀ + R its covariance, and R the measurement `noise`. This form of P, Joseph's, stays
    positive definite under rounding.
    """
    jacobian = tangent.jacobian
    innovation = measured - tangent.value - apply(jacobian, prior.mean - tangent.point)
    cross = jacobian @ prior.covariance
    innovation_covariance = cross @ jacobian.mT + noise
    solved = np.linalg.solve(innovation_covariance, np.concatenate([cross, innovation[..., None]], axis=-1))
    gain = solved[..., :-1].mT
    kept = np.eye(prior.mean.shape[-1]) - gain @ jacobian
    covariance = kept @ prior.covariance @ kept.mT + gain @ noise @ gain.mT
    distance = np.sum(innovation * solved[..., -1], axis=-1)
    log_likelihood = -0.5 * (distance + np.linalg.slogdet(2 * np.pi * innovation_covariance)[1])
    return Update(
        Gaussian(prior.mean + apply(gain, innovation), (covariance + covariance.mT) / 2), log_likelihood, tangent
    )


def project(state: Gaussian, floor: Floats) -> Gaussian:
    """Raise the mean to `floor` along the covariance, so that whatever is well known stays as it is."""
    if (state.mean >= floor).all():
        return state
    size = len(floor)
    mean, covariance = state.mean.reshape(-1, size).copy(), state.covariance.reshape(-1, size, size).copy()
    each, deviation = np.arange(len(mean)), np.sqrt(np.diagonal(covariance, axis1=1, axis2=2) + 1e-300)
    for _ in range(size):
        worst = np.argmax(np.maximum(floor - mean, 0) / deviation, axis=1)
        short, column = np.maximum(floor[worst] - mean[each, worst], 0), covariance[each, :, worst]
        free = (short > 0) & (column[each, worst] > 1e-9 * deviation[each, worst] ** 2)
        if not free.any():
            break
        pull = column / np.where(free, column[each, worst], np.inf)[:, None]
        mean += pull * short[:, None]
        mean[each, worst] = np.maximum(mean[each, worst], floor[worst])
        covariance -= pull[:, :, None] * column[:, None, :]  # that one now stays put
    return Gaussian(np.maximum(mean, floor).reshape(state.mean.shape), state.covariance)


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
    deviation = np.sqrt(np.diag(prior.covariance)) + 1e-150
    prior_weight = np.linalg.pinv(prior.covariance / np.outer(deviation, deviation), hermitian=True)
    noise_weight = np.linalg.inv(noise)

    def cost(tangent: Tangent) -> float:
        moved, missed = (tangent.point - prior.mean) / deviation, measured - tangent.value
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
