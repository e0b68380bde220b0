"""Measurement noise, learned from residuals.

Theory says how the noise of each signal varies with traffic (`sampling_variance`). What is learned is the covariance
of residuals in those units: how much noisier than theory each signal is, and how signals vary together.
"""

from dataclasses import dataclass, field

import numpy as np

from queuesight.common.arrays import Floats, Ints, Stored

START = 4.0  # the variance first assumed. Too much is soon unlearned; too little would pass noise off as jumps.
MEMORY = 300  # windows
LEAST = 0.003**2  # the variance that remains however clean the residuals are


@dataclass(frozen=True)
class Noise:
    signals: tuple[str, ...] = ()
    covariance: Stored = field(default_factory=lambda: np.zeros((0, 0)))
    windows: int = 0

    def rows(self, signals: tuple[str, ...]) -> Ints:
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
    learned = noise.covariance[rows][:, rows]
    # Correlations from few windows overfit, so they are let in slowly.
    shrinkage = len(rows) / (len(rows) + min(noise.windows, MEMORY))
    shrunk = (1 - shrinkage) * learned + shrinkage * np.diag(np.diag(learned))
    return shrunk * np.outer(deviation, deviation) + LEAST * np.eye(len(rows))


def learn(noise: Noise, rows: Ints, deviation: Floats, residual_square: Floats) -> Noise:
    """One step of expectation-maximisation, given the posterior mean of (z − h(x))(z − h(x))ᵀ."""
    learned = noise.covariance[rows][:, rows] + 1e-4 * np.eye(len(rows))
    square = residual_square / np.outer(deviation, deviation)
    weight = np.linalg.inv(learned)
    # One wild window may widen the noise only so far.
    square *= min(1.0, (3 * len(rows) + 12) / max(float(np.sum(weight * square)), 1e-9))
    # A signal that is missing moves with those that it is correlated with, which keeps the matrix positive definite.
    regression = noise.covariance[:, rows] @ weight
    change = regression @ (square - learned) @ regression.T
    covariance = noise.covariance + max(2 / (noise.windows + 8), 1 / MEMORY) * (change + change.T) / 2
    return Noise(noise.signals, covariance, noise.windows + 1)
