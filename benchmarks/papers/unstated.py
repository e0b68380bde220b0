"""Zheng's case 3 under what the paper leaves unstated: the RMS error in ms, from the best to the worst of 6 runs."""

import itertools

import numpy as np

from benchmarks.papers.filtering import reports
from benchmarks.papers.zheng import LENGTH, SIGNALS, T_STAR, THINK, USUAL, draw
from queuesight.cli.output import print_table
from queuesight.simulator.simulation import simulate
from queuesight.solver.solution import solve
from tests.support.models import network_of, web_system

RUNS, WINDOW = 6, 4  # in T*


def textbook(network, measured):
    """The paper's equations as they stand: plain measurements, a constant Q, and one linearisation."""
    think, variance, estimates = 1.0, 1.0, []
    for z in measured:
        rows = np.array([network.with_values({THINK: think * factor}) for factor in (1, 1.001)])
        h, nudged = solve(network, rows).measurements[:, network.places(SIGNALS)]
        slope, precision = (nudged - h) / (0.001 * think), WINDOW / (0.2 * z / 1.96) ** 2
        variance = 1 / (1 / (variance + 0.1**2) + precision @ slope**2)
        think = max(think + variance * (precision * slope) @ (z - h), 0.01)
        estimates.append(think)
    return estimates


def errors(job):
    constant, aligned, seed = job
    rng, network, truth = np.random.default_rng(seed), network_of(web_system()), [1.0]
    for i in range(1, LENGTH):
        changes = rng.random() < (0.025 * WINDOW * (i % WINDOW == 0) if aligned else 0.025)
        truth.append(draw(rng, 1.0, 1.0, constant) if changes else truth[-1])
    ticks = simulate(network, np.array([network.with_values({THINK: value}) for value in truth]), T_STAR, seed)
    by_tick = ticks.measurements.reshape(-1, WINDOW, ticks.measurements.shape[1])
    weights = np.ones((*by_tick.shape[:2], len(SIGNALS)))
    weights[..., 0] = by_tick[..., network.slots["page.throughput"].place]
    measured = np.average(by_tick[..., network.places(SIGNALS)], axis=1, weights=weights)
    windows = [dict(zip(SIGNALS, row, strict=True)) for row in measured]
    runs = (reports(web_system(), [THINK], settings, WINDOW * T_STAR, windows) for settings in (USUAL, {}))
    estimates = [textbook(network, measured), *([report.parameters[THINK].value for report in run] for run in runs)]
    return 1e3 * np.sqrt(np.mean((estimates - np.reshape(truth, (-1, WINDOW)).mean(axis=1)) ** 2, axis=1))


def run(_, parallel):
    rows = []
    for constant, aligned in itertools.product((0.2, 0.5), (False, True)):
        found = np.array(list(parallel(errors, [(constant, aligned, seed) for seed in range(RUNS)])))
        ranges = [f"{column.min():.0f} to {column.max():.0f}" for column in found.T]
        rows.append([f"{constant:.0%} of the mean", "between windows" if aligned else "at any time", *ranges])
    print_table(
        ["the constant is", "changes come", "the paper's equations", "our EKF", "default"], rows, text_columns=2
    )
