"""Headroom that is carried along between searches."""

import numpy as np
import pytest
from pytest import approx

from tests.support.models import TWO_TIERS, monitor_of, simulated_windows

SERVICE = {"objectives": {"buy.latency": "200ms"}}


def loads(count):
    return [{"browse.rate": 40 + 25 * np.sin(i / 40), "buy.rate": 12 + 5 * np.sin(i / 27)} for i in range(count)]


@pytest.mark.slow
def test_gauges_that_are_carried_along_stay_with_a_fresh_search():
    monitor, searches, errors = monitor_of(TWO_TIERS, **SERVICE), set(), []
    for i, window in enumerate(simulated_windows(TWO_TIERS, loads(300))):
        before, report = monitor.state.model, monitor.step(window)
        searches.add(monitor.state.planning.room.load)
        if i > 30 and monitor.state.model.baseline is before.baseline:  # a new one only shows in the next report
            fresh = monitor.what_if([], 1.0)[1]
            errors.append(abs(report.headroom / fresh.headroom - 1))
            assert report.horizons["0s"].predicted["buy.latency"] == approx(fresh.predicted["buy.latency"], rel=1e-3)
            assert all(report.horizons["0s"].replicas[p] >= needed for p, needed in fresh.replicas.items())
    assert len(searches) < 100
    assert np.median(errors) < 0.02
    assert max(errors) < 0.1
