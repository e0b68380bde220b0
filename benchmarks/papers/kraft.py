"""Kraft and others: the mean relative error of the demands, over 100 random models a cell."""

import itertools
import time

import numpy as np

from queuesight.calibration.batch import gather
from queuesight.calibration.methods import calibrate
from queuesight.calibration.problem import Unsuitable
from queuesight.cli.output import print_table
from queuesight.simulator.simulation import simulate
from tests.support.models import network_of, tier

MODELS, WINDOWS = 100, 60
METHODS = ("utilization", "response-regression", "max-likelihood", "departures")
# What the paper's text says of maximum likelihood; the rest is only plotted.
PAPER = {(1, load, 600): "about 5%" for load in (0.1, 0.5, 0.9)} | {(2, 0.5, 600): "under 8%"}
PAPER |= {(5, load, 600): "under 12%" for load in (0.1, 0.5)}


def cell(job):
    """The mean error of each method, and the longest fit by maximum likelihood."""
    classes, load, seconds = job
    rng, errors, longest = np.random.default_rng([classes, round(10 * load), seconds]), [], 0.0
    tracked = tuple(f"c{k}.demand" for k in range(classes))
    for number in range(MODELS):
        demands = rng.uniform(0, 1, classes)
        rate = load / demands.sum()  # the paper doesn't say how the load is split; here all classes come as often
        network = network_of(
            tier({f"c{k}": {"rate": rate, "demand": d} for k, d in enumerate(demands)}, discipline="fcfs")
        )
        simulation = simulate(
            network, np.tile(network.values, (WINDOWS, 1)), seconds / WINDOWS, number, log=True, warm_up=0
        )
        windows = simulation.windows(0, network.addresses("rate", "busy", "throughput"))
        unknown = network_of(tier({f"c{k}": {"rate": 1} for k in range(classes)}, discipline="fcfs"))
        problem = gather(unknown, lambda _: tracked, windows, simulation.requests(), seconds / WINDOWS)[0]
        for method in METHODS:
            started = time.perf_counter()
            try:
                estimate = calibrate(problem, method)
                found = dict(zip(estimate.parameters, estimate.values, strict=True))
            except Unsuitable:
                found = {}  # a class that gets no estimate counts as 100% wrong
            if method == "max-likelihood" and number:  # the first may compile
                longest = max(longest, time.perf_counter() - started)
            errors.append(
                np.mean([abs(found.get(address, 0) / d - 1) for address, d in zip(tracked, demands, strict=True)])
            )
    return np.reshape(errors, (MODELS, -1)).mean(axis=0), longest


def run(marks, parallel):
    grid = list(itertools.product((1, 2, 5), (0.1, 0.5, 0.9), (60, 600, 3600)))
    results = dict(zip(grid, parallel(cell, grid), strict=True))
    rows = [[*map(str, job), *(f"{error:.1%}" for error in results[job][0]), PAPER.get(job, "")] for job in grid]
    print_table(["classes", "load", "seconds", *METHODS, "the paper's max-likelihood"], rows)
    for classes, mark in ((2, 0.08), (5, 0.12)):
        errors, longest = results[classes, 0.5, 600]
        marks.add(
            f"Kraft, {classes} classes: max-likelihood",
            f"{errors[2]:.1%}",
            f"about {mark:.0%}",
            round(errors[2], 2) <= mark,
        )
        marks.add(f"Kraft, {classes} classes: the longest fit", f"{longest:.2f} s", "1 s", longest < 1)
