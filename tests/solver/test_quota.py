"""A CPU limit, against the simulator, which throttles period by period as Linux does."""

import pytest
from pytest import approx

from queuesight.capacity.what_if import answer
from queuesight.monitor.service import Service
from tests.support.models import noisy_windows, simulated, solved, tier, track


def limited(rate, demand, **processor):
    return tier({"api": {"rate": rate, "demand": demand}}, **processor)


def test_a_short_request_runs_at_full_speed_under_a_quota_but_not_on_a_slow_core():
    assert solved(limited(1, 0.001, quota=0.2))["api.latency"] == approx(0.001, rel=0.01)
    assert solved(limited(1, 0.001, cores=0.2))["api.latency"] == approx(0.005, rel=0.01)


@pytest.mark.parametrize(("demand", "share"), [(0.001, 0.3), (0.01, 0.3), (0.01, 0.7), (0.1, 0.3), (0.1, 0.7)])
def test_latency_under_a_quota(demand, share):
    model = limited(share * 0.5 / demand, demand, quota=0.5)
    assert solved(model)["api.latency"] == approx(simulated(model, 2e5 * demand)["api.latency"], rel=0.2)


def test_the_quota_sets_capacity_and_the_demand_is_read_right():
    model = limited(40, 0.001, quota=0.2)
    service = Service.model_validate({"model": model})
    result = answer(service.network, service.network.values, service.limits)
    assert (result.headroom, result.bottleneck) == (approx(5, rel=0.01), "cpu.quota")
    last = track(limited(40, 0.02, quota=0.2), noisy_windows(model, [{}] * 30))[-1]
    assert (last.parameters["api.demand"].value, last.trusted) == (approx(0.001, rel=0.1), True)
