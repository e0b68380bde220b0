import numpy as np
from pytest import approx
from scipy.optimize import least_squares

from queuesight.estimation.descent import SOFT, minimize
from tests.support.matrices import sparse_of


def test_the_descent_finds_the_minimum_that_scipy_does():
    rng = np.random.default_rng(0)
    design, low, high = rng.normal(size=(60, 8)), np.full(8, -0.4), np.full(8, 3.0)
    measured = 5 * np.tanh(design @ rng.normal(size=8) / 5) + rng.standard_t(2, size=60) / 5

    def residuals(x):
        return 3 * (5 * np.tanh(design @ x / 5) - measured)

    def jacobian(x):
        return sparse_of(3 * design / np.cosh(design @ x / 5)[:, None] ** 2)

    peer = least_squares(
        lambda x: np.append(residuals(x), x), np.zeros(8), bounds=(low, high), loss="soft_l1", f_scale=SOFT
    )
    assert peer.active_mask.any()
    assert minimize(residuals, jacobian, np.zeros(8), low, high)[0] == approx(peer.x, abs=0.05)
