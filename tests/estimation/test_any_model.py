"""Random valid models, simulated, and tracked past warm-up, through a change and through a reload."""

import copy
import math
from dataclasses import asdict

import numpy as np
import pytest

from queuesight.monitor.state import STATE
from queuesight.simulator.simulation import simulate
from tests.support.models import START, monitor_of, network_of, numbers_in
from tests.support.random_models import of_any_kind

WINDOW, RELOAD = 20, 28


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(13), 14, 15, 16])  # 13 mixes users and messages, and takes a minute to solve
def test_no_window_fails(seed):
    model, rng = of_any_kind(seed), np.random.default_rng(seed)
    network = network_of(model)
    front = network.entries[0]
    optional = [*network.addresses("latency", "busy", "busy_threads", "throughput", "replicas"), f"{front}.p95"]
    signals = [
        *network.addresses("rate"),
        f"{network.processors[0]}.busy",
        *(a for a in optional if rng.random() < 0.6),
    ]
    schedule = np.tile(network.values, (40, 1))
    schedule[:, network.spans["rate"]] *= 1 + 0.3 * np.sin(np.arange(40) / 3)[:, None]
    schedule[24:34, network.slots[rng.choice(network.addresses("demand"))].place] *= rng.choice([0.5, 1.5, 6])
    windows = simulate(network, schedule, WINDOW, seed, log=True).windows(START, tuple(dict.fromkeys(signals)))

    settings = {"objectives": {f"{front}.p95": 2.0}} if seed % 2 else {}
    monitor = monitor_of(model, WINDOW, **settings)
    reports = [monitor.step(window) for window in windows[:RELOAD]]
    wider = copy.deepcopy(model)
    wider["tasks"]["added"] = {"processor": network.processors[0], "entries": {"admin": {"rate": 0, "demand": 0.01}}}
    reloaded = monitor_of(wider, WINDOW, **settings)
    reloaded.adopt(STATE.validate_json(STATE.dump_json(monitor.state)))
    reports += [reloaded.step(window) for window in windows[RELOAD:]]

    assert {report.outcome for report in reports} <= {"tracked", "held"}
    assert [report.warming_up for report in (reports[0], reports[RELOAD], reports[-1])] == [True, False, False]
    assert all(map(math.isfinite, numbers_in([asdict(report) for report in reports])))
