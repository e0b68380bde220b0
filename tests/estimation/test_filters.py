"""The EKF and the IMM against filterpy, and the papers' options."""

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from numpy.testing import assert_allclose
from pytest import approx

from queuesight.estimation import imm, kalman
from queuesight.estimation.kalman import Gaussian, Tangent
from queuesight.estimation.observability import determined, sensitivities
from tests.support.models import DEMANDS, ONE_QUEUE, TWO_TIERS, monitor_of, network_of, noisy_windows, tier, track

NO_FLOOR = np.full(3, -np.inf)
NEVER = {"mpard": 1e6}


def linear_filter(rng, q, r):
    peer = KalmanFilter(3, 2)
    peer.x, peer.F, peer.H = np.ones(3), np.eye(3) + 0.1 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    peer.Q, peer.R = q * np.eye(3), r * np.array([[1, 0.4], [0.4, 1]])
    return peer


@pytest.mark.parametrize("iterations", [1, 5])
def test_the_ekf_agrees_with_filterpy_on_a_linear_case(iterations):
    rng = np.random.default_rng(1)
    peer = linear_filter(rng, 0.1, 0.5)
    state = Gaussian(peer.x.copy(), peer.P.copy())
    for measured in rng.normal(size=(100, 2)):
        peer.predict()
        peer.update(measured)
        prior = kalman.predict(state, peer.F @ state.mean, peer.F, peer.Q)
        result = kalman.iterate(prior, measured, peer.R, lambda x: Tangent(x, peer.H @ x, peer.H), iterations, NO_FLOOR)
        state = result.posterior
        assert_allclose(state.mean, peer.x, rtol=0, atol=1e-9)
        assert_allclose(state.covariance, peer.P, rtol=0, atol=1e-9)
        assert result.log_likelihood == approx(peer.log_likelihood, abs=1e-9)


def test_a_very_sharp_measurement_leaves_its_own_variance():
    prior, h = Gaussian(np.zeros(2), 1e6 * np.array([[1, 0.5], [0.5, 1]])), np.array([[1.0, 0.0]])
    posterior = kalman.update(prior, np.ones(1), np.array([[1e-12]]), Tangent(prior.mean, np.zeros(1), h)).posterior
    assert posterior.covariance.diagonal() == approx([1e-12, 0.75e6], rel=1e-6, abs=0)


def test_the_imm_agrees_with_filterpy_on_a_linear_case():
    rng = np.random.default_rng(2)
    filters = [linear_filter(rng, q, r) for q, r in ((0.01, 0.5), (1, 0.2), (0.1, 3))]
    switching = np.array([[0.9, 0.06, 0.04], [0.2, 0.7, 0.1], [0.3, 0.1, 0.6]])
    f, h, q, r = (np.array([getattr(one, name) for one in filters]) for name in "FHQR")
    bank = imm.Bank(Gaussian(np.ones((3, 3)), np.array([np.eye(3)] * 3)), np.array([0.5, 0.3, 0.2]))
    peer = IMMEstimator(filters, bank.probabilities.copy(), switching)
    for measured in rng.normal(size=(100, 2)):
        peer.predict()
        peer.update(measured)
        mixed = imm.mix(bank, switching)
        prior = imm.Bank(kalman.predict(mixed.states, kalman.apply(f, mixed.states.mean), f, q), mixed.probabilities)
        tangents = Tangent(np.zeros((3, 3)), np.zeros((3, 2)), h)
        bank = imm.update(prior, measured, r, tangents, lambda m, x: Tangent(x, h[m] @ x, h[m]), 5, NO_FLOOR)
        assert_allclose(bank.probabilities, peer.mu, rtol=0, atol=1e-9)
        assert_allclose(imm.combine(bank).mean, peer.x, rtol=0, atol=1e-9)
        assert_allclose(imm.combine(bank).covariance, peer.P, rtol=0, atol=1e-9)


def test_projection_keeps_a_well_known_sum():
    state = Gaussian(np.array([-1.0, 4.0]), np.array([[1, -0.999], [-0.999, 1]]))
    assert kalman.project(state, np.zeros(2)).mean == approx([0, 3], abs=0.01)


def steady_error(**tracker):
    windows = noisy_windows(ONE_QUEUE, [{}] * 300, noise=0, signals=["cpu.busy"])
    last = track(ONE_QUEUE, windows, track=["api.demand"], tracker={"type": "ekf", **tracker})[-1]
    return np.sqrt((last.parameters["api.demand"].relative_error / 1.96) ** 2 - 0.012**2)


def test_qfac_and_rfac_give_the_steady_state_of_the_riccati_equation():
    def theory(q, r):
        return np.sqrt((np.sqrt(q**4 + 4 * q**2 * r**2) - q**2) / 2)

    assert steady_error(qfac=0.02, rfac=0.1) == approx(theory(0.02, 0.1), rel=0.01)
    assert steady_error(qfac=0.02, rfac=0.1, rfac_window="120s") == approx(theory(0.02, 0.2), rel=0.01)


def test_a_sliding_window_averages_the_steps_it_spans():
    windows = noisy_windows(ONE_QUEUE, [{}] * 10 + [{"api.demand": 0.014}] * 4, noise=0, signals=["cpu.busy"])
    reports = track(
        ONE_QUEUE, windows, track=["api.demand"], tracker={"type": "ekf", "qfac": 1, "rfac": 0.001, "sliding": "2m"}
    )
    assert [report.parameters["api.demand"].value for report in reports[-4:]] == approx(
        [0.011, 0.012, 0.013, 0.014], rel=6e-3
    )


def test_iterating_lands_on_a_large_step_at_once():
    windows = noisy_windows(ONE_QUEUE, [{}] * 5 + [{"api.demand": 0.04}], noise=0)
    tracker = {"type": "ekf", "qfac": 2, "rfac": 0.01}
    once, often = (
        track(ONE_QUEUE, windows, track=["api.demand"], tracker=tracker | {"iterations": n})[-1] for n in (1, 10)
    )
    assert often.parameters["api.demand"].value == approx(0.04, rel=0.01)
    assert once.parameters["api.demand"].value != approx(0.04, rel=0.1)


@pytest.mark.parametrize(
    ("changes", "other"),
    [
        (
            {"cpu.discipline": "fcfs", "api.scv": "10"},
            tier({"api": {"rate": 50, "demand": 0.01, "scv": 10}}, discipline="fcfs"),
        ),
        ({"cpu.cores": "2"}, tier({"api": {"rate": 50, "demand": 0.01}}, cores=2)),
    ],
)
def test_modes_that_differ_in_the_model_tell_which_is_in_force(changes, other):
    usual = tier({"api": {"rate": 50, "demand": 0.01}})
    windows = noisy_windows(usual, [{}] * 60, 0.01)
    windows[20:40] = noisy_windows(other, [{}] * 60, 0.01)[20:40]
    modes = {"usual": {"qfac": 0.01}, "other": {"qfac": 0.01, "set": changes}}
    reports = track(usual, windows, track=["api.demand"], tracker={"rfac": 0.01, "modes": modes}, recalibration=NEVER)
    assert [round(reports[i].modes["other"]) for i in (19, 39, 59)] == [0, 1, 0]
    assert reports[39].parameters["api.demand"].value == approx(0.01, rel=0.03)


def test_sojourn_times_give_the_transition_matrix():
    monitor = monitor_of(
        ONE_QUEUE, tracker={"modes": {"a": {"sojourn": "50m"}, "b": {"sojourn": "5m"}, "c": {"sojourn": "1m"}}}
    )
    switching = monitor.service.tracker_of(("api.demand",), 30).modes.switching
    assert_allclose(switching, [[0.99, 0.005, 0.005], [0.05, 0.9, 0.05], [0.25, 0.25, 0.5]])


def test_a_trend_mode_mixed_with_a_drift_mode_forecasts_growth():
    windows = noisy_windows(ONE_QUEUE, [{"api.demand": 0.004 * 1.02**i} for i in range(60)], 0.003)
    modes = {"trend": {"process": "ar1", "qfac": 0.01, "trend_qfac": 0.004}, "drift": {"qfac": 0.1}}
    last = track(
        ONE_QUEUE, windows, track=["api.demand"], tracker={"rfac": 0.003, "modes": modes}, capacity={"horizons": ["5m"]}
    )[-1]
    assert last.modes["trend"] > 0.9
    assert last.horizons["5m"].predicted["cpu.busy"] == approx(20 * 0.004 * 1.02**69, rel=0.04)


def test_observability():
    network = network_of(TWO_TIERS)
    varied, fixed = (sensitivities(network, DEMANDS, mix_varies=varies) for varies in (True, False))
    assert determined(network, varied, ["web.busy"]) == [True, True, False]
    assert determined(network, fixed, ["web.busy", "db.busy"]) == [False, False, True]
    assert determined(network, fixed, ["web.busy", "db.busy", "buy.latency"]) == [True, True, True]
