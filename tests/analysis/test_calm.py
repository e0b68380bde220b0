"""The short cut for calm windows, against the full analysis of every window."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import least_squares

from queuesight.analysis.normal.descent import SOFT, minimize
from queuesight.monitor.stages import coasting
from tests.support.models import TWO_TIERS, events, monitor_of, simulated_windows

SERVICE = {"objectives": {"buy.latency": "200ms"}}


def loads(count):
    return [{"browse.rate": 40 + 25 * np.sin(i / 40), "buy.rate": 12 + 5 * np.sin(i / 27)} for i in range(count)]


def test_gauges_that_are_carried_along_stay_with_a_fresh_search():
    monitor, calm, errors = monitor_of(TWO_TIERS, **SERVICE), 0, []
    for i, window in enumerate(simulated_windows(TWO_TIERS, loads(300))):
        report = monitor.step(window)
        calm += bool(monitor.state.calm and monitor.state.calm.waiting)
        if i > 30:
            fresh = monitor.what_if([], 1.0)[1]
            errors.append(abs(report.headroom / fresh.headroom - 1))
            assert report.horizons["0s"].predicted["buy.latency"] == approx(fresh.predicted["buy.latency"], rel=0.03)
            assert all(report.horizons["0s"].replicas[p] >= needed for p, needed in fresh.replicas.items())
    assert calm > 180
    assert np.median(errors) < 0.02
    assert max(errors) < 0.1


@pytest.mark.parametrize("onset", [100, 104, 108])
def test_an_alert_is_no_later_for_it(monkeypatch, onset):
    changes = [load | {"query.demand": 0.0125 if i >= onset else 0.01} for i, load in enumerate(loads(140))]
    windows, found = simulated_windows(TWO_TIERS, changes, seed=onset), []
    for waiting in (coasting.MOST_WAITING, 0):
        monkeypatch.setattr(coasting, "MOST_WAITING", waiting)
        monitor = monitor_of(TWO_TIERS)
        found.append(events([monitor.step(window) for window in windows], "drift")[0][0])
    assert onset < found[0] <= found[1] + 1


def test_the_descent_finds_the_minimum_that_scipy_does():
    rng = np.random.default_rng(0)
    design, low, high = rng.normal(size=(60, 8)), np.full(8, -0.4), np.full(8, 3.0)
    measured = 5 * np.tanh(design @ rng.normal(size=8) / 5) + rng.standard_t(2, size=60) / 5

    def residuals(x):
        return 3 * (5 * np.tanh(design @ x / 5) - measured)

    def jacobian(x):
        return 3 * design / np.cosh(design @ x / 5)[:, None] ** 2

    peer = least_squares(
        lambda x: np.append(residuals(x), x), np.zeros(8), bounds=(low, high), loss="soft_l1", f_scale=SOFT
    )
    assert peer.active_mask.any()
    assert minimize(residuals, jacobian, np.zeros(8), low, high)[0] == approx(peer.x, abs=0.05)
