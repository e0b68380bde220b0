"""Liu and others: 10 classes on 10 stations; of 6 experiments, one is 150% off. 10 seeds for each position."""

import time

import numpy as np

from queuesight.calibration.batch import gather
from queuesight.calibration.methods import calibrate
from queuesight.cli.output import print_table
from queuesight.common.window import Window
from tests.support.models import chain, network_of

SEEDS, EXPERIMENTS = 10, 6


def measure(demands, rates):
    """Latency by class and utilisation by station, by their equations 2 and 3."""
    utilization = rates @ demands
    return demands @ (1 / (1 - utilization)), utilization


def experiments(size, count, noise, outlier, rng):
    """The problem, and each experiment's rates and measurements."""
    demands = rng.uniform(0.001, 0.02, (size, size))
    bias = rng.uniform(0, 1, demands.shape)
    biased = demands + 1.5 * bias * np.linalg.norm(demands) / np.linalg.norm(bias)
    runs, windows = [], []
    for n in range(count):
        rates, in_force = rng.uniform(0.1, 1, size), biased if n == outlier else demands
        rates *= rng.uniform(0.3, 0.8) / (rates @ in_force).max()
        latency, utilization = (part * rng.uniform(1 - noise, 1 + noise, size) for part in measure(in_force, rates))
        runs.append((rates, latency, utilization))
        names = [
            f"{kind}{i}.{quantity}"
            for kind, quantity in (("c", "rate"), ("c", "latency"), ("s", "utilization"))
            for i in range(size)
        ]
        windows.append(Window(n, dict(zip(names, np.concatenate(runs[-1]), strict=True))))
    fronts = {f"c{j}": {"rate": 1, "calls": {f"c{j}s{i}": 1 for i in range(size)}} for j in range(size)}
    stations = [(f"s{i}", {}, None, {f"c{j}s{i}": {} for j in range(size)}) for i in range(size)]
    network = network_of(chain(("front", {"discipline": "delay"}, None, fronts), *stations))
    tracked = tuple(f"c{j}s{i}.demand" for j in range(size) for i in range(size))
    return gather(network, lambda _: tracked, windows, (), 600)[0], runs


def trial(job):
    """Whether the outlier was named; each method's squared error on the clean experiments; and those dropped too."""
    noise, outlier, seed = job
    problem, runs = experiments(10, EXPERIMENTS, noise, outlier, np.random.default_rng([seed, outlier]))
    estimates, errors = [calibrate(problem, method) for method in ("nested-qp", "single-qp")], np.zeros(2)
    for i, estimate in enumerate(estimates):
        demands = estimate.values.reshape(10, 10)
        for rates, latency, utilization in runs[:outlier] + runs[outlier + 1 :]:
            missed = demands @ (1 / (1 - utilization)) - latency
            errors[i] += rates / rates.sum() @ missed**2 + np.sum((rates @ demands - utilization) ** 2)
    return outlier in estimates[0].outliers, *errors, len(set(estimates[0].outliers) - {outlier})


def run(marks, parallel):
    rows = []
    for noise in (0.01, 0.05, 0.1):
        results = np.array(
            list(parallel(trial, [(noise, position, seed) for position in range(EXPERIMENTS) for seed in range(SEEDS)]))
        )
        found, ratio = results[:, 0].reshape(EXPERIMENTS, -1).sum(axis=1), results[:, 2].sum() / results[:, 1].sum()
        rows.append(
            [
                f"±{noise:.0%}",
                *(f"{count:.0f}" for count in found),
                f"{results[:, 3].sum():.0f}",
                f"{ratio:,.0f}",
                "about 100",
            ]
        )
        marks.add(
            f"Liu, noise ±{noise:.0%}: outlier named",
            f"{found.sum():.0f} of {len(results)}",
            "all",
            found.min() == SEEDS,
        )
        marks.add(f"Liu, noise ±{noise:.0%}: single over nested error", f"{ratio:,.0f} times", "10 times", ratio >= 10)
    print_table(
        ["noise", *(f"found at {n + 1}" for n in range(EXPERIMENTS)), "clean dropped", "error ratio", "the paper's"],
        rows,
    )
    problem, started = experiments(25, 3, 0, None, np.random.default_rng(0))[0], time.perf_counter()
    calibrate(problem, "nested-qp")
    taken = time.perf_counter() - started
    marks.add("Liu: 625 unknowns, with their ranges", f"{taken:.1f} s", "10 s", taken < 10)
