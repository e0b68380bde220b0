"""Surges on tiers whose costs follow load: python -m benchmarks.surges [SEED...]

`plant.py`, which comes with the checks, simulates them, and shares no code with the product.
"""

import itertools
import math
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.common import from_checks
from queuesight.cli.output import print_table
from queuesight.common.window import Window
from tests.support.habits import load_of
from tests.support.models import START, chain, events, track

simulator = from_checks("plant")
Entry, Plant, Tier = simulator.Entry, simulator.Plant, simulator.Tier

ENTRIES = {
    "home": Entry("web", 0.015, 0.003, {"read": 1}),
    "buy": Entry("web", 0.03, 0.01, {"read": 2}),
    "read": Entry("db", 0.002, 0.004),
}
CORES, THREADS, USUAL, MIX = 2, 32, 30, {"home": 0.7, "buy": 0.3}
MODEL = chain(
    ("web", {"cores": CORES}, THREADS, {route: {"rate": 10, "demand": 0.01, "calls": {"read": 1}} for route in MIX}),
    ("db", {"cores": CORES}, THREADS, {"read": {"demand": 0.01}}),
)
ELASTICITIES = (-0.3, -0.15, 0.0, 0.15)  # a demand is in proportion to load to this power
HEALTHY, RISING, FULL, AFTER = (30, 180, 1_440), (0, 40), 20, 40  # minutes


def limit_of(elasticity):
    """The load that fills the web tier."""
    busy = USUAL * sum(share * ENTRIES[route].cpu for route, share in MIX.items())
    return USUAL * (CORES / busy) ** (1 / (1 + elasticity))


def record(elasticity, healthy, rising, seed):
    plant = Plant(dict.fromkeys(("web", "db"), Tier(CORES, 1, THREADS)), ENTRIES, seed)
    rng, limit, wander = np.random.default_rng(seed), limit_of(elasticity), 0.0
    phase = rng.random()
    for minute in range(healthy + rising + FULL + AFTER):
        wander = 0.97 * wander + 0.015 * rng.normal()
        load = USUAL * math.exp(0.4 * math.sin(2 * math.pi * (phase + minute / 1_440)) + wander)
        if healthy <= minute < healthy + rising + FULL:
            load += (1.25 * limit - load) * min((minute - healthy + 1) / (rising + 1), 1)
        plant.slowness[:] = (min(load, limit) / USUAL) ** elasticity
        rates = {route: load * share * math.exp(0.03 * rng.normal()) for route, share in MIX.items()}
        measured = plant.run(60, rates)[0]
        yield Window(START + 60 * minute, {a: float(x) for a, x in measured.items() if not math.isnan(x)})


def outcome(case):
    """Whether anything alerted, and the error of capacity while the load rose from 70% to 90% of it."""
    elasticity, healthy, rising, _ = case
    reports, errors = track(MODEL, record(*case), 60), []
    for report in reports[healthy : healthy + rising]:
        share = load_of(report) / limit_of(elasticity)
        if 0.7 < share < 0.9:
            errors.append(abs(share * (report.headroom or 0) - 1))
    return bool(events(reports, "drift")), errors


if __name__ == "__main__":
    seeds, table = [*map(int, sys.argv[1:])] or range(1, 7), []
    with ProcessPoolExecutor(2) as pool:
        for elasticity in ELASTICITIES:
            cases = itertools.product([elasticity], HEALTHY, RISING, seeds)
            alerted, errors = zip(*pool.map(outcome, cases), strict=True)
            error = np.median(np.concatenate(errors))
            table.append([f"{elasticity:+.2f}", f"{sum(alerted)} of {len(alerted)}", f"{error:.0%}"])
    print_table(["Elasticity", "Runs with an alert", "Median error of capacity"], table, text_columns=3)
