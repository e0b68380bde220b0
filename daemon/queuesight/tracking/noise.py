"""Measurement noise, learned from residuals.

Theory says how the noise of each signal varies with traffic (`sampling_variance`). What is learned is the covariance
of residuals in those units: how much noisier than theory each signal is, and how signals vary together.
"""

from dataclasses import dataclass, field

import numpy as np

from queuesight.common.arrays import Floats, Ints, Stored
from queuesight.common.compiled import kernel
from queuesight.common.linear import add_to, cholesky, symmetrize, whitener

START = 4.0  # the variance first assumed. Too much is soon unlearned; too little would pass noise off as jumps.
MEMORY = 300  # windows
JITTER = 1e-4  # on the diagonal of what is inverted, since two signals may be one and the same
LEAST = 0.003**2  # the variance that remains however clean the residuals are


@dataclass(frozen=True)
class Noise:
    signals: tuple[str, ...] = ()
    covariance: Stored = field(default_factory=lambda: np.zeros((0, 0)))
    windows: int = 0

    def rows(self, signals: tuple[str, ...]) -> Ints:
        if signals == self.signals:
            return np.arange(len(signals))
        return np.array([self.signals.index(signal) for signal in signals], dtype=np.int64)


def select(noise: Noise, signals: tuple[str, ...]) -> Noise:
    """The noise of just these signals. Those that are new start from `START`."""
    covariance = START * np.eye(len(signals))
    known = [i for i, signal in enumerate(signals) if signal in noise.signals]
    old = noise.rows(tuple(signals[i] for i in known))
    covariance[np.ix_(known, known)] = noise.covariance[np.ix_(old, old)]
    return Noise(signals, covariance, noise.windows)


def covariance_of(noise: Noise, rows: Ints, deviation: Floats) -> Floats:
    """R for the signals `rows`, whose sampling noise has these standard deviations."""
    # Correlations from few windows overfit, so they are let in slowly.
    shrinkage = len(rows) / (len(rows) + min(noise.windows, MEMORY))
    return _shrunk(noise.covariance, rows, deviation, shrinkage)


@kernel
def _shrunk(covariance: Floats, rows: Ints, deviation: Floats, shrinkage: float) -> Floats:
    shrunk = np.empty((len(rows), len(rows)))
    for i, row in enumerate(rows):
        for j, column in enumerate(rows):
            shrunk[i, j] = (1 - shrinkage) * covariance[row, column] * deviation[i] * deviation[j]
        shrunk[i, i] = covariance[row, row] * deviation[i] ** 2 + LEAST
    return shrunk


def learn(noise: Noise, rows: Ints, square: Floats) -> Noise:
    """One step of expectation-maximisation, given the posterior mean of (z − h(x))(z − h(x))ᵀ in sampling units."""
    return Noise(noise.signals, learned_covariance(noise.covariance, noise.windows, rows, square), noise.windows + 1)


@kernel
def learned_covariance(covariance: Floats, windows: int, rows: Ints, square: Floats) -> Floats:
    pace = max(2 / (windows + 8), 1 / MEMORY)
    known = np.empty(square.shape)
    for i, row in enumerate(rows):
        for j, column in enumerate(rows):
            known[i, j] = covariance[row, column] + JITTER * (i == j)
    white = whitener(cholesky(known))
    weight, size = white.T @ white, 1e-9
    for i in range(len(rows)):
        for j in range(len(rows)):
            size += weight[i, j] * square[i, j]
    # One wild window may widen the noise only so far.
    excess = add_to(known, -min(1.0, (3 * len(rows) + 12) / size), square)
    learned = covariance.copy()
    if len(rows) < len(covariance):
        # A missing signal moves with those that it is correlated with, which keeps the matrix positive definite.
        across = np.empty((len(covariance), len(rows)))
        for i in range(len(covariance)):
            for j, column in enumerate(rows):
                across[i, j] = covariance[i, column]
        regression = across @ weight
        add_to(learned, -pace, regression @ excess @ regression.T)
    else:
        for i, row in enumerate(rows):
            for j, column in enumerate(rows):
                learned[row, column] -= pace * (excess[i, j] - JITTER * (i == j))
    symmetrize(learned, learned)
    return learned
