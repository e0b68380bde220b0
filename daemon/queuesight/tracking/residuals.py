"""What a window's residuals owe to noise, and teach of it."""

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import kernel
from queuesight.common.linear import add_square, add_to, times
from queuesight.tracking.imm import Bank
from queuesight.tracking.kalman import Tangent
from queuesight.tracking.noise import Noise, learn


def unbiased(logs: Floats, covariance: Floats, sampling: Floats, noise: Noise) -> Floats:
    """The logarithm of a noisy mean is too low by half its variance. That is added back as the variance is learned."""
    variance = np.minimum(covariance.diagonal(), np.minimum(sampling, 1.0))
    return np.asarray(logs + variance * (min(noise.windows / 50, 1) / 2))


def learn_noise(noise: Noise, rows: Ints, deviation: Floats, bank: Bank, used: Tangent, measured: Floats) -> Noise:
    states, (point, value, jacobian) = bank.states, map(np.ascontiguousarray, used)
    square = _mean_square(
        bank.probabilities, states.mean - point, states.covariance, measured - value, jacobian, deviation
    )
    return learn(noise, rows, square)


@kernel
def _mean_square(
    probabilities: Floats, moved: Floats, covariances: Floats, missed: Floats, jacobians: Floats, units: Floats
) -> Floats:
    """Of the residuals r = missed − H · moved, over the modes: Σ probability · (r rᵀ + H P Hᵀ)."""
    square = np.zeros((len(units), len(units)))
    for mode, probability in enumerate(probabilities):
        if probability > 1e-6:
            add_to(square, probability, jacobians[mode] @ covariances[mode] @ jacobians[mode].T)
        add_square(square, probability, missed[mode], times(jacobians[mode], moved[mode]))
    for i, unit in enumerate(units):
        for j, other in enumerate(units):
            square[i, j] /= unit * other
    return square
