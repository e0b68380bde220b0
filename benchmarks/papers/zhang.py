"""Zhang and others: mean absolute relative errors over 20 seeds. Steps 51 to 150 of 200 are in the second mode."""

import numpy as np

from benchmarks.papers.filtering import reports
from queuesight.cli.output import print_table
from queuesight.solver.solution import solve
from tests.support.models import network_of, tier

SEEDS, AHEAD = 20, 3
TRACKED, SIGNALS = ["api.think", "api.demand"], ["api.latency", "cpu.utilization", "api.throughput"]
SECOND = (np.arange(200) >= 50) & (np.arange(200) < 150)
FILTERS = {
    1: {
        "PS": {"qfac": 0.01, "rfac": 0.01},
        "FCFS": {"qfac": 0.01, "rfac": 0.01, "set": {"cpu.discipline": "fcfs", "api.scv": "10"}},
    },
    2: {"high R": {"qfac": 0.01, "rfac": 0.1}, "low R": {"qfac": 0.1, "rfac": 0.01}},
    3: {"AR": {"process": "ar1", "qfac": 0.01, "rfac": 0.02}, "drift": {"qfac": 0.1, "rfac": 0.02}},
}
# The paper's figures for the two single filters and the IMM.
PAPER = {
    "1: state, in PS mode": (0.73, 16.59, 1.03),
    "1: state, in FCFS mode": (13.64, 0.46, 0.60),
    "1: state, overall": (7.19, 8.53, 0.82),
    "2: state": (8.36, 7.39, 2.26),
    "3: signals, 3 steps ahead": (14.42, 12.19, 10.42),
}


def system(think, demand, fcfs=False):
    entry = {"users": 50, "think": think, "demand": demand, "scv": 10 if fcfs else 1}
    return tier({"api": entry}, discipline="fcfs" if fcfs else "ps")


def truth_of(case, rng):
    """The think time and demand by step, and the noise."""
    if case == 1:
        return np.where(SECOND[:, None], (0.5, 0.005), (1.0, 0.01)), np.full(200, 0.01)
    if case == 2:
        return np.where(SECOND[:, None], (0.5, 0.015), (1.5, 0.005)), np.where(SECOND, 0.01, 0.1)
    # The paper plots this sinusoid without stating it. This one has its growth factors of about 0.98 to 1.02.
    states = np.outer(1 + 0.3 * np.sin(2 * np.pi * np.arange(200) / 100), (2.0, 0.0)) + np.array([0, 0.01])
    for k in np.flatnonzero(SECOND):
        while 50 * (walked := states[k - 1] * (1 + 0.1 * rng.normal(size=2)))[1] / walked.sum() >= 0.8:
            pass
        states[k] = walked
    return states, np.full(200, 0.02)


def errors(job):
    """By filter (the two single ones, the IMM, the default) and step."""
    case, seed = job
    rng = np.random.default_rng(seed)
    states, noise = truth_of(case, rng)
    models = [system(*state, fcfs=case == 1 and second) for state, second in zip(states, SECOND, strict=True)]
    networks = [network_of(model) for model in models]
    places = networks[0].places(SIGNALS)
    measured = np.array([solve(network, network.values).measurements[places] for network in networks])
    measured *= 1 + noise[:, None] * rng.normal(size=measured.shape)
    windows = [dict(zip(SIGNALS, row, strict=True)) for row in measured]

    # The paper's Q is fixed by the expected state. Only in case 1 does it say what that is: the state at the start.
    common = {"iterations": 5, "qfac_of": "model" if case == 1 else "estimate"}
    trackers = [
        (system(*states[0], "set" in mode), {"type": "ekf"} | {k: v for k, v in mode.items() if k != "set"})
        for mode in FILTERS[case].values()
    ]
    trackers = [(model, settings | common) for model, settings in [*trackers, (models[0], {"modes": FILTERS[case]})]]
    results = []
    for model, settings in [*trackers, (models[0], {})]:
        run = reports(model, TRACKED, settings, 30, windows, [30 * AHEAD] * (case == 3))
        if case == 3:
            predicted = np.array([[list(r.horizons.values())[-1].predicted[s] for s in SIGNALS] for r in run])
            results.append(np.abs(predicted[:-AHEAD] / measured[AHEAD:] - 1).mean(axis=1))
        else:
            found = np.array([[report.parameters[address].value for address in TRACKED] for report in run])
            results.append(np.abs(found / states - 1).mean(axis=1))
    return results


def run(marks, parallel):
    first, second, third = (
        100 * np.mean(list(parallel(errors, [(case, seed) for seed in range(SEEDS)])), axis=0) for case in FILTERS
    )
    ours = dict(
        zip(
            PAPER,
            (part.mean(axis=1) for part in (first[:, ~SECOND], first[:, SECOND], first, second, third)),
            strict=True,
        )
    )
    rows = [
        [
            name,
            *(f"{x:.2f}% ({paper:.2f}%)" for x, paper in zip(ours[name], PAPER[name], strict=False)),
            f"{ours[name][3]:.2f}%",
        ]
        for name in PAPER
    ]
    print_table(["case (the paper's figure)", "first filter", "second filter", "IMM", "default"], rows)
    for name in list(PAPER)[2:]:
        best, imm = ours[name][:2].min(), ours[name][2]
        marks.add(f"Zhang {name}: IMM", f"{imm:.2f}%", f"below its single filters' {best:.2f}%", imm < best)
