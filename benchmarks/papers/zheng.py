"""Zheng and others: the RMS error of the tracked parameter, in ms, as the mean over 3 seeds of 8.7 simulated hours."""

import numpy as np

from benchmarks.papers.filtering import reports
from queuesight.cli.output import print_table
from queuesight.model.readings import pool
from queuesight.simulator.simulation import simulate
from tests.support.models import network_of, web_system

T_STAR = 15.7
TICKS = 5
LENGTH = 2000
SEEDS = 3
SIGNALS = ("page.latency", "web.busy", "db.busy", "disk.busy")
THINK, DEMAND = "page.think", "query.demand"


def ekf(qfac, rfac):
    """Their RFac is the half-width of a 95% interval at T*."""
    return {"type": "ekf", "iterations": 1, "qfac": qfac, "rfac": rfac / 1.96, "rfac_window": T_STAR}


# A scenario: the parameter, and either two values that alternate or (mean, changes in a T*, coefficient of variation).
BASE = (THINK, (1.0, 0.025, 1.0))
USUAL = ekf(0.1, 0.2)
# Each row: its name, its scenario, the window in T*, the paper's tuning, and the paper's figure.
ROWS = [
    ("1: think time in steps", (THINK, (0.5, 2.5)), 1, ekf(2, 0.05), "plot only"),
    ("2: demand in steps", (DEMAND, (0.01, 0.04)), 1, ekf(1.5, 0.05), "plot only"),
    ("3: QFac 0.1, RFac 0.2", BASE, 4, USUAL, "124.6"),
    ("3: QFac 1, RFac 0.2", BASE, 4, ekf(1, 0.2), "143.8"),
    ("3: QFac 0.01, RFac 0.2", BASE, 4, ekf(0.01, 0.2), "221.1"),
    ("3: QFac 0.01, RFac 4", BASE, 4, ekf(0.01, 4), "345.1"),
    ("4: windows of 0.4 T*", BASE, 0.4, USUAL, "about 100"),
    ("4: windows of 1 T*", BASE, 1, USUAL, "about 100"),
    ("4: windows of 40 T*", BASE, 40, USUAL, "worse"),
    ("5: 0.01 changes a T*", (THINK, (1.0, 0.01, 1.0)), 4, USUAL, "about 50"),
    ("5: 0.1 changes a T*", (THINK, (1.0, 0.1, 1.0)), 4, USUAL, "under 130"),
    ("5: 1 change a T*", (THINK, (1.0, 1.0, 1.0)), 4, USUAL, "worse"),
    ("6: demand, windows of 1 T*", (DEMAND, (0.01, 0.025, 1.0)), 1, USUAL, "about 1"),
    ("6: demand, windows of 4 T*", (DEMAND, (0.01, 0.025, 1.0)), 4, USUAL, "plot only"),
    ("7: variation 0.1", (THINK, (1.0, 0.025, 0.1)), 4, ekf(0.01, 0.2), "plot only"),
    ("7: variation 2", (THINK, (1.0, 0.025, 2.0)), 4, ekf(0.2, 0.2), "explodes"),
]


def draw(rng, mean, variation, constant=0.2):
    """A constant plus a hyper-exponential part. The paper leaves the constant open; here it is at least a fifth."""
    part = min(1 - constant, variation)
    scv = (variation / part) ** 2
    p = (1 + np.sqrt((scv - 1) / (scv + 1))) / 2
    return mean * (1 - part + part * rng.exponential(0.5 / (p if rng.random() < p else 1 - p)))


def truth_of(process, rng):
    """By tick."""
    if len(process) == 2:
        return np.repeat(np.resize(process, 10), 30 * TICKS)
    mean, rate, variation = process
    values = [mean]
    for _ in range(LENGTH - 1):
        values.append(draw(rng, mean, variation) if rng.random() < rate else values[-1])
    return np.repeat(values, TICKS)


def errors(job):
    """For each row of one scenario: the error with the paper's tuning and the default; again, on unmixed windows."""
    scenario, seed = job
    (address, process), network = scenario, network_of(web_system())
    truth = truth_of(process, np.random.default_rng(seed))
    schedule = np.array([network.with_values({address: value}) for value in truth])
    ticks = simulate(network, schedule, T_STAR / TICKS, seed).windows(0, (*SIGNALS, "page.throughput"))
    results = {}
    for name, _, length, tuning, _ in (row for row in ROWS if row[1] == scenario):
        size = round(length * TICKS)
        pooled = [pool(network, ticks[i : i + size]).values for i in range(0, len(ticks), size)]
        windows = [{a: window[a] for a in SIGNALS if window.get(a)} for window in pooled]
        runs = (reports(web_system(), [address], settings, length * T_STAR, windows) for settings in (tuning, {}))
        estimates = np.array([[report.parameters[address].value for report in run] for run in runs])
        within = truth.reshape(-1, size)
        squares, unchanged = (estimates - within.mean(axis=1)) ** 2, np.ptp(within, axis=1) == 0
        results[name] = 1e3 * np.sqrt(
            [*squares.mean(axis=1), *squares[:, unchanged].sum(axis=1) / max(unchanged.sum(), 1)]
        )
    return results


def run(marks, parallel):
    scenarios = dict.fromkeys(row[1] for row in ROWS)
    results = list(parallel(errors, [(scenario, seed) for scenario in scenarios for seed in range(SEEDS)]))
    means = {name: np.mean([result[name] for result in results if name in result], axis=0) for name, *_ in ROWS}
    print_table(
        ["case", "paper", "its tuning", "default", "no change inside: its tuning", "default"],
        [
            [row[0], row[4], *(f"{x:.0f}" if x >= 100 else f"{x:.2g}" if x else "-" for x in means[row[0]])]
            for row in ROWS
        ],
    )
