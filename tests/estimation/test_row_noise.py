"""Rows of a history that err alike, against the theory of autoregression and against the simulator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.signal import lfilter

from queuesight.estimation.row_noise import RowNoise, row_noise
from tests.support.habits import GUESSED, NETWORK, ROUTES, WINDOW, cycle, windows_of
from tests.support.matrices import sparse_of
from tests.support.models import track


def autoregression(correlation, count, rng):
    """Of variance 1."""
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=count))


def test_the_size_and_correlation_of_each_signals_errors_are_found():
    rng = np.random.default_rng(1)
    errors = np.column_stack([0.2 * autoregression(0.7, 5_000, rng), 0.05 * autoregression(0, 5_000, rng)])
    noise = row_noise(errors, np.full(errors.shape, 0.03))
    assert noise.deviations[0] == approx([0.2, 0.05], rel=0.1)
    assert noise.correlations == approx([0.7, 0], abs=0.05)


def test_whitened_errors_are_independent_and_of_variance_one():
    rng, rows = np.random.default_rng(1), np.arange(6)
    noise = RowNoise(rng.uniform(0.5, 2, (len(rows), 2)), np.array([0.8, 0.3]))
    lags = np.abs(rows[:, None] - rows)
    correlations = sum(np.kron(r**lags, np.diag(one)) for r, one in zip(noise.correlations, np.eye(2), strict=True))
    roots = noise.deviations.reshape(-1, 1) * np.linalg.cholesky(correlations)
    whitening = noise.whitening(np.ones(noise.deviations.shape, bool))
    white = np.column_stack([whitening.of_errors(root) for root in roots.T])
    assert_allclose(white @ white.T, np.eye(len(white)), atol=1e-12)
    assert_allclose(whitening.of_slopes(sparse_of(roots)).gram(np.ones(len(roots))), white.T @ white, atol=1e-12)


def test_a_missing_cell_counts_for_nothing_and_the_next_begins_anew():
    noise = RowNoise(np.array([[2.0], [np.inf], [2.0], [2.0]]), np.array([0.6]))
    white = noise.whitening(np.isfinite(noise.deviations)).of_errors(np.array([2.0, 99.0, 4.0, 4.0]))
    assert white == approx([1, 0, 2, (2 - 0.6 * 2) / 0.8])


@pytest.mark.slow
def test_routes_that_rise_and_fall_together_are_told_apart_on_a_host_whose_speed_wanders():
    errors = []
    for seed in range(6):
        rng, schedule = np.random.default_rng(seed), cycle(200, seed=seed)
        schedule[:, NETWORK.spans["demand"]] *= np.exp(0.08 * autoregression(0.97, len(schedule), rng))[:, None]
        schedule[:, NETWORK.spans["rate"]] *= np.exp(0.05 * rng.normal(size=(len(schedule), len(ROUTES))))
        found = track(GUESSED, windows_of(schedule, seed), WINDOW)[-1].parameters
        errors += [abs(found[f"{name}.demand"].baseline / route["demand"] - 1) for name, route in ROUTES.items()]
    assert np.mean(errors) < 0.25
