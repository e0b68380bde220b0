"""`replicas_needed`, followed in a closed loop."""

import itertools

import numpy as np
import pytest
from pytest import approx

from queuesight.capacity import targets, trial
from queuesight.capacity.settings import CapacitySettings
from queuesight.common.window import Window
from queuesight.monitor.state import STATE
from tests.support.models import START, chain, monitor_of, tier
from tests.support.plant import Loop, is_bad, needed


def sizes(reports):
    return [needed(report) for report in reports if needed(report)]


def said(report):
    return report.replica_reasons["cpu"]


def test_it_comes_down_in_steps_to_what_theory_allows_and_rests_there():
    reports = Loop(20).run([200] * 240)
    found = sizes(reports)
    assert (len(found), found[0]) == (240 - 19, 17)  # Kubernetes would ignore 18
    assert min(later / earlier for earlier, later in itertools.pairwise(found)) >= 0.8
    assert set(found[-60:]) == {7}  # 4 cores of work: 6 would just meet the objective, in half the minutes
    assert not any(map(is_bad, reports))
    assert ("comes down in steps" in said(reports[40]), "by the model" in said(reports[-1])) == (True, True)


def test_an_unknown_limit_is_met_once_and_gently_and_outlasts_a_reload():
    loop = Loop(10, objectives={})
    reports = loop.run([70] * 240, limit=0.4)
    assert 0 < sum(map(is_bad, reports)) <= 6
    assert min(sizes(reports)) >= 3
    wider = chain(("db", {}, None, {"query": {}}), ("cpu", {}, None, {"api": {"rate": 1}}))
    state, loop.monitor = STATE.dump_json(loop.monitor.state), monitor_of(wider, 60)
    loop.monitor.adopt(STATE.validate_json(state))
    assert not any(map(is_bad, loop.run(np.linspace(70, 200, 150))))


def test_a_surge_is_met_by_bounded_steps_and_nothing_is_given_up_while_users_are_hurt():
    loop = Loop(3)
    loop.run([80] * 40)
    reports = loop.run([800] * 45)
    hurt = list(itertools.takewhile(is_bad, reports))
    assert 0 < len(hurt) < 25
    assert sizes(hurt) == sorted(sizes(hurt))
    assert all(needed(report) <= 2 * report.measured["cpu.replicas"] for report in reports)
    assert 25 <= needed(reports[-1]) <= 36


@pytest.mark.parametrize("fault", [{"delay": 0.5}, {"spinning": True}], ids=["slow dependency", "pinned CPU"])
def test_what_replicas_cant_mend_is_not_chased(fault):
    loop = Loop(7)
    loop.run([200] * 40)
    during = loop.run([200] * 60, **fault)
    assert all(map(is_bad, during))
    assert sizes(during) == sorted(sizes(during))
    assert needed(during[-1]) <= 14
    assert "didn't help" in said(during[-1])
    assert needed(loop.run([200] * 60, delay=0.02, spinning=False)[-1]) <= 8


def test_a_verdict_that_replicas_dont_help_doesnt_outlast_a_surge():
    loop = Loop(4)
    loop.run([100] * 40)
    assert "didn't help" in said(loop.run([100] * 15, spinning=True)[-1])
    assert not is_bad(loop.run([500] * 25, spinning=False)[-1])


def test_a_limit_that_comes_later_is_met_once_too():
    loop = Loop(4)
    loop.run([100] * 60)
    bad = [is_bad(report) for report in loop.run([100] * 60, limit=0.5)]
    assert (bad[0], any(bad[15:])) == (True, False)


def test_idle_cpu_is_not_taken_for_work_when_traffic_stops():
    monitor = monitor_of(tier({"api": {"rate": 100, "demand": 0.02}}, replicas=4), 60)
    loads = [{"api.rate": rate, "cpu.busy": 0.02 * rate + 0.12} for rate in [100] * 40 + [0.05] * 8]
    assert max(sizes([monitor.step(Window(START + 60 * i, values)) for i, values in enumerate(loads)])) <= 4


def test_a_full_database_asks_for_no_more_web_replicas():
    front = {"page": {"rate": 100, "demand": 0.01, "calls": {"query": 1}}}
    model = chain(("cpu", {"replicas": 2}, None, front), ("db", {}, None, {"query": {"demand": 0.004}}))
    monitor = monitor_of(model, 60, objectives={"page.latency": 0.05})
    for i in range(60):
        query, busy = (0.004 / 0.6, 0.4) if i < 40 else (2.0, 1.0)
        values = {"page.rate": 100, "cpu.busy": 1, "db.busy": busy, "query.latency": query}
        report = monitor.step(Window(START + 60 * i, values | {"page.latency": 0.02 + query}))
    assert report.horizons["0s"].replicas == {"cpu": 2, "db": 2}


@pytest.mark.slow
def test_a_daily_rush_is_met_beforehand_on_its_second_day():
    loop, day = Loop(4, 300), [100] * 100 + [220] * 6 + [100] * 182
    first, second = loop.run(day), loop.run(day[:110])
    assert (is_bad(first[100]), any(map(is_bad, second))) == (True, False)
    assert (needed(second[90]), needed(second[99]) >= 7, "a rush is due" in said(second[99])) == (4, True, True)


def test_it_keeps_to_its_bounds():
    loop = Loop(4, capacity={"replicas": {"cpu": {"min": 3, "max": 5}}})
    quiet, busy = loop.run([10] * 60), loop.run([400] * 10)
    assert (min(sizes(quiet)), max(sizes(busy))) == (3, 5)
    assert (said(quiet[-1])[-7:], said(busy[-1])[-7:]) == ("minimum", "maximum")


def test_an_unreliable_model_leaves_it_to_cpu():
    monitor = monitor_of(tier({"api": {"rate": 100, "demand": 0.01}}, replicas=4), 60)
    for i, rate in enumerate([100] * 50 + [180] * 8):  # far more CPU than a request has time for
        report = monitor.step(Window(START + 60 * i, {"api.rate": rate, "api.latency": 0.002, "cpu.busy": rate / 50}))
    assert (report.trusted, report.horizons["0s"].replicas) == (False, {"cpu": 5})
    assert said(report) == "that keeps its CPU under 80%; the model is unreliable"


def settled(share, strain_at, minutes=12_000):
    """The target, and the share of bad minutes, of a tier that runs at its target give or take 8%."""
    rng, settings, one = np.random.default_rng(1), CapacitySettings(bad_minutes=share, utilization=0.55), np.ones(1)
    now = trial.Vitals(0, one, 0.5 * one, 0 * one, 0 * one, 0, 0, 0, 0)
    learned, tried, bad = targets.start(now, settings), None, []
    for i in range(minutes):
        utilization = learned.target * np.exp(rng.normal(0, 0.08))
        now = now._replace(time=60 * i, utilization=utilization, strain=strain_at(utilization[0], rng))
        learned, tried = targets.learn(learned, now, tried, settings, 60), trial.follow(tried, now, 60)
        bad.append(now.strain > 1)
    return learned.target[0], np.mean(bad[minutes // 4 :])


@pytest.mark.parametrize("share", [0.005, 0.05])
def test_bad_minutes_settle_at_the_share_that_is_set(share):
    assert settled(share, lambda utilization, _: 0.4 / max(1 - utilization, 0.1))[1] == approx(share, rel=0.5)


def test_bad_minutes_that_have_nothing_to_do_with_load_dont_wear_the_target_down():
    assert settled(0.005, lambda _, rng: 3 if rng.random() < 0.03 else 0.5)[0] > 0.42
