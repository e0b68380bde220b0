"""`advise`, on a tier whose truth is the textbook's."""

import json
import math
import re

import kubernetes_validate
import numpy as np
import pytest
import yaml
from pytest import approx

from queuesight.capacity.advice.advice import advise
from queuesight.capacity.advice.autoscaler import autoscale
from queuesight.capacity.advice.sizes import cpu_limit, pool_size
from queuesight.capacity.settings import CapacitySettings
from queuesight.common.window import Window
from queuesight.monitor.advising import past_of
from tests.support.models import START, events, monitor_of, network_of, noisy_windows, simulated, tier, web_system
from tests.support.plant import MODEL, OBJECTIVE, Loop, Plant
from tests.support.servers import cli

RATES = 300 - 200 * np.cos(np.arange(288) / 288 * 2 * np.pi)


def history(rates, utilization):
    plant = Plant()
    measured = (plant.measure(rate, math.ceil(rate * plant.demand / utilization)) for rate in rates)
    return [Window(START + 300 * i, values) for i, values in enumerate(measured)]


@pytest.fixture(scope="module")
def past():
    return past_of(monitor_of(MODEL, 300, objectives={"api.latency": OBJECTIVE}), history(RATES, 0.42))


def bad_share(target):
    plant, one = Plant(), np.ones(1, int)
    sizes = autoscale(RATES[:, None] * plant.demand, target * one, one, 99 * one, 300, 120).serving[:, 0]
    return np.mean([plant.measure(*each)["api.latency"] > OBJECTIVE for each in zip(RATES, sizes, strict=True)])


def test_the_target_keeps_the_objective_and_a_fifth_more_would_not(past):
    found = advise(past, CapacitySettings(core_price=0.05), 1)
    web = found.processors["cpu"]
    assert bad_share(web.target_utilization) <= 0.01 < 0.05 < bad_share(1.2 * web.target_utilization)
    assert (web.min_replicas, found.notes, found.bad_minutes_now) == (4, [], 0)
    assert web.monthly_saving == approx((web.mean_replicas_now - web.mean_replicas) * 0.05 * 730, abs=0.01)
    assert web.monthly_saving > 50
    tripled = advise(past, CapacitySettings(), 3).processors["cpu"]
    assert (tripled.mean_replicas, tripled.monthly_saving) == (approx(3 * web.mean_replicas, rel=0.1), None)


def test_a_replica_is_sized_for_the_past_peak_of_users_and_can_pass_its_target():
    windows = noisy_windows(web_system(), [{"page.think": think} for think in [0.8] * 30 + [5] * 30])
    web = advise(past_of(monitor_of(web_system(), track=["page.think"]), windows), CapacitySettings(), 1).processors[
        "web"
    ]
    assert web.cpu_request * web.max_replicas >= max(window.values["web.busy"] for window in windows)
    assert web.cpu_limit > web.target_cores


def test_the_autoscaler_tolerates_waits_doubles_and_stabilizes():
    work, one = np.array([[10], [10.9], [50], [50], [50], *[[5]] * 7]), np.ones(1, int)
    paid, serving = autoscale(work, 1.0 * one, 6 * one, 45 * one, 60, 120)
    assert paid[:, 0].tolist() == [10, 10, 10, 20, 40, 45, 45, 45, 45, 45, 6, 6]
    assert serving[2:7, 0].tolist() == [10, 10, 10, 20, 40]


def test_the_advised_pool_and_limit_cost_little_in_a_simulation_and_half_of_either_costs_much():
    def latency(**sizes):
        return simulated(tier(entries, cores=4, **sizes), 1_000)["api.latency"]

    entries = {"api": {"rate": 60, "demand": 0.02, "delay": 0.05}}
    network = network_of(tier(entries, cores=4))
    threads, quota = pool_size(network, network.values, 0).size, cpu_limit(network, network.values, 0, 1.2)
    assert latency(threads=threads, quota=quota) < 1.1 * latency()
    assert min(latency(threads=threads // 2 - 1), latency(quota=quota * 0.6)) > 1.15 * latency()


def test_a_pool_is_not_sized_to_hold_the_queue_of_a_full_cpu():
    network = network_of(tier({"api": {"rate": 99, "demand": 0.01}}))
    assert pool_size(network, network.values, 0).held == approx(0.9 / (1 - 0.9), rel=0.01)


@pytest.mark.slow
def test_the_command_prints_an_autoscaler_and_says_what_the_history_lacks(tmp_path):
    config, file = tmp_path / "config.yaml", tmp_path / "windows.jsonl"
    service = {"model": MODEL, "objectives": {"api.latency": OBJECTIVE}}
    config.write_text(json.dumps({"version": 1, "window": "5m", "services": {"shop": service}}))
    lines = [json.dumps({"time": window.time, **window.values}) + "\n" for window in history(RATES[60:100], 0.1)]
    file.write_text("".join(lines))
    done = cli("advise", config, file, "--format", "hpa", check=True)
    kubernetes_validate.validate(yaml.safe_load(done.stdout), "1.32", strict=True)
    assert "history is too short: 3.3 hours" in done.stderr
    assert "never shown enough load: cpu was seldom above 10%" in done.stderr
    assert " a month" in " ".join(cli("advise", config, file, "--price", 0.04, check=True).stdout.split())
    file.write_text("".join(lines[:9]))
    done = cli("advise", config, file)
    assert (done.returncode, "too short: 9 windows" in done.stderr) == (2, True)


def test_a_drift_alert_says_what_it_costs():
    loop = Loop(12, capacity={"core_price": 0.1, "replicas": {"cpu": {"min": 12}}})
    [(_, alert)] = events(loop.run([200] * 40) + loop.run([200] * 20, demand=0.03), "drift")
    cores, money = map(
        float, re.search(r"([\d.]+) more cores at this load, or ([\d.]+) a month", alert.detail).groups()
    )
    assert (cores, money) == (approx(2, rel=0.1), approx(2 * 0.1 * 730, rel=0.1))
