import itertools

import numpy as np
from pytest import approx

from queuesight.capacity.what_if import answer
from queuesight.monitor.service import Service
from tests.support.models import ONE_QUEUE, TWO_TIERS, chain, noisy_windows, solved, tier, track, web_system


def ask(model, changes=None, **objectives):
    service = Service.model_validate({"model": model, "objectives": {f"{e}.latency": s for e, s in objectives.items()}})
    return answer(service.network, service.network.with_values(changes or {}), service.limits)


def test_headroom_of_an_m_m_1_queue():
    assert ask(ONE_QUEUE).headroom == approx(5, rel=2e-3)
    assert ask(ONE_QUEUE, api=0.05).headroom == approx(4, rel=2e-3)
    assert ask(ONE_QUEUE, {"api.rate": 160}, api=0.05).headroom == approx(0.5, rel=2e-3)
    assert ask(ONE_QUEUE, {"api.rate": 0}).headroom is None


def test_an_objective_below_the_bare_latency_leaves_no_headroom_and_no_replica_count():
    result = ask(ONE_QUEUE, api=0.005)
    assert (result.headroom, result.replicas) == (0, None)


def test_users_can_grow_until_the_objective_is_just_met():
    factor = ask(web_system(), page=0.12).headroom
    assert solved(web_system(), {"page.users": 100 * factor})["page.latency"] == approx(0.12, rel=0.01)


def test_the_bottleneck_is_what_would_help_and_not_the_pool_that_waits_for_it():
    def model(threads):
        front = {"page": {"rate": 10, "demand": 0.001, "delay": 0.05, "calls": {"query": 1}}}
        return chain(("web", {}, threads, front), ("db", {}, None, {"query": {"demand": 0.02}}))

    assert ask(model(50)).bottleneck == "db.cores"
    assert ask(model(2)).bottleneck == "web.threads"


def test_an_unstable_model_names_its_resource():
    result = ask(TWO_TIERS, {"query.demand": 0.05})
    assert (result.stable, result.bottleneck) == (False, "db.cores")
    assert "db.cores" in result.saturated
    assert all(0 <= value < np.inf for value in result.predicted.values())


def test_fewest_replicas_against_a_search_of_all():
    load = {"browse.rate": 300, "buy.rate": 120}
    meeting = [
        counts
        for counts in itertools.product(range(1, 9), repeat=2)
        if solved(TWO_TIERS, load | {"web.replicas": counts[0], "db.replicas": counts[1]})["buy.latency"] <= 0.085
    ]
    found = tuple(ask(TWO_TIERS, load, buy=0.085).replicas.values())
    assert found in meeting
    assert sum(found) == min(map(sum, meeting))


def test_the_parts_of_a_latency_add_up():
    result = ask(tier({"api": {"rate": 20, "demand": 0.01, "delay": 0.05}}, threads=2))
    parts = result.breakdown["api"]
    assert (parts.cpu, parts.delay, parts.calls) == (0.01, 0.05, 0)
    assert parts.thread_wait > parts.cpu_wait > 0
    assert sum(vars(parts).values()) == approx(result.predicted["api.latency"])


def test_replicas_needed_waits_for_warm_up_holds_under_noise_and_follows_a_real_change():
    model, rng = tier({"api": {"rate": 160, "demand": 0.01}}, replicas=6), np.random.default_rng(1)
    rates = [rate * (1 + 0.03 * rng.normal()) for rate in [160] * 150 + [380] * 10 + [25] * 25]  # 160 needs just 2
    reports = track(model, noisy_windows(model, [{"api.rate": rate} for rate in rates]), track=["api.demand"])
    needed = [(report.horizons["0s"].replicas or {}).get("cpu") for report in reports]
    assert set(needed[:19]) == {None}
    assert np.count_nonzero(np.diff(needed[20:150])) <= 1
    assert needed[150] >= 5
    assert needed[-1] == 1
