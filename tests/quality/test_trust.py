import numpy as np
import pytest

from queuesight.common.window import Window
from tests.support.models import ONE_QUEUE, START, TWO_TIERS, chain, events, noisy_windows, tier, track


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
def test_more_cpu_than_latency_allows_withholds_capacity_until_it_is_mended(seed):
    model, rng = tier({"api": {"rate": 5, "demand": 0.01}}, cores=4), np.random.default_rng(seed)
    rates = 10 * np.exp(0.1 * rng.normal(size=240))
    windows = [
        Window(
            START + 30 * i, {"api.rate": rate, "api.latency": 0.014, "cpu.busy": rate * (0.166 if i < 40 else 0.012)}
        )
        for i, rate in enumerate(rates)
    ]
    reports = track(model, windows)
    lost = reports[39]
    assert (lost.trusted, lost.headroom, lost.horizons["0s"].replicas) == (False, None, {"cpu": 1})
    assert "166 ms of CPU for each request, but a request takes only 14 ms" in lost.unreliable
    assert reports[-1].parameters["api.demand"].baseline == pytest.approx(0.012, rel=0.1)
    assert [len(events(reports, kind)) for kind in ("unreliable", "trusted")] == [1, 1]
    assert reports[-1].headroom > 1


@pytest.mark.parametrize(
    ("wrong", "remedy"),
    [({"db.busy": 2.8}, "correct `cores`"), ({"buy.latency": 0.008}, "parallel")],
    ids=["too few cores", "parallel calls"],
)
def test_the_reason_has_the_likely_remedy(wrong, remedy):
    windows = [Window(window.time, window.values | wrong) for window in noisy_windows(TWO_TIERS, [{}] * 40)]
    assert remedy in track(TWO_TIERS, windows)[-1].unreliable


def test_means_that_percentiles_imply_are_not_taken_for_parallel_calls():
    """The query's p95 is near its caller's, as it is when it has the longer tail."""
    signals = {"browse.rate": 30, "buy.rate": 10, "browse.p95": 0.06, "buy.p95": 0.09, "query.p95": 0.055}
    windows = [Window(START + 30 * i, signals | {"web.busy": 0.44, "db.busy": 0.5}) for i in range(40)]
    assert "parallel: true" not in (track(TWO_TIERS, windows)[-1].unreliable or "")


def test_a_cold_start_costs_no_trust():
    changes = [{"api.demand": 0.01 * (1 + 3 * np.exp(-i / 4))} for i in range(60)]
    assert all(report.trusted for report in track(ONE_QUEUE, noisy_windows(ONE_QUEUE, changes)))


@pytest.mark.parametrize(("idle", "trusted"), [(0.008, True), (0.08, False)])
def test_cpu_that_no_request_explains_costs_trust_only_if_it_comes_to_something(idle, trusted):
    """The queries take 0.2% of a core. The database's timers and its exporter take the rest."""
    page = {"rate": 12, "demand": 0.02, "calls": {"query": 1}}
    model = chain(("web", {}, None, {"page": page}), ("db", {}, None, {"query": {"demand": 1.5e-4}}))
    changes = [{"page.rate": 12 + 2 * np.sin(i), "db.background": idle} for i in range(80)]
    reports = track(model, noisy_windows(model, changes), track=["page.demand"])
    assert (all(report.trusted for report in reports), reports[-1].headroom is not None) == (trusted, trusted)
