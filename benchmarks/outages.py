"""Outages of three tiers, each seen through several sets of signals: python -m benchmarks.outages [SEED...]

The pools fill from the fault up to the gateway, which refuses what its backlog can't hold. `plant.py`, which comes with
the checks, simulates that, and shares no code with the product.
"""

import itertools
import math
import sys

from benchmarks.common import from_checks
from queuesight.cli.output import print_table
from queuesight.common.window import Window
from tests.support.models import START, chain, events, track

simulator = from_checks("plant")
Entry, Plant, Tier = simulator.Entry, simulator.Plant, simulator.Tier

TIERS = {"gateway": Tier(1, 2, 48), "app": Tier(1, 3, 10), "db": Tier(2, 1, 16)}
ENTRIES = {
    "home": Entry("gateway", 0.003, 0.002, {"list": 1}),
    "pay": Entry("gateway", 0.005, 0.003, {"order": 1}),
    "list": Entry("app", 0.018, 0.01, {"read": 2}),
    "order": Entry("app", 0.045, 0.06, {"read": 1, "write": 1}),
    "read": Entry("db", 0.005, 0.004),
    "write": Entry("db", 0.015, 0.012),
}
RATES = {"home": 35, "pay": 8}
HEALTHY, FAULTY, AFTER, IN_TIME = 120, 20, 20, 5  # minutes

# The subject that should alert, and what is multiplied by how much.
FAULTS = {
    "A slow query": ("read.delay", "delay", ["read"], 150),
    "A rare, very slow query": ("write.delay", "delay", ["write"], 300),
    "A dear query": ("read.demand", "cpu", ["read"], 10),
    "A query in a loop": ("list.calls.read", "calls", ["list", "read"], 10),
    "A slow route": ("order.delay", "delay", ["order"], 100),
    "A dear route": ("order.demand", "cpu", ["order"], 12),
    "A surge": (None, "load", [], 5),
    "Lost replicas": (None, "ready", ["app"], 1 / 3),
}
# The signals that are left out, and whether the configuration has the pools.
VIEWS = {
    "All signals": ((), True),
    "No errors": (("errors",), True),
    "No busy threads": (("busy_threads",), True),
    "No `threads` either": (("busy_threads",), False),
}


def record(fault, seed):
    _, what, names, factor = FAULTS[fault]
    plant = Plant(TIERS, ENTRIES, seed)
    place = tuple(list(TIERS if name in TIERS else ENTRIES).index(name) for name in names)
    usual = getattr(plant, what)[place] if names else None
    for minute in range(HEALTHY + FAULTY + AFTER):
        now, load = factor if 0 <= minute - HEALTHY < FAULTY else 1, 1 + 0.25 * math.sin(minute / 15)
        if names:
            getattr(plant, what)[place] = usual * now
        load *= now if what == "load" else 1
        measured, _, refused = plant.run(60, {entry: rate * load for entry, rate in RATES.items()})
        yield measured | {f"{entry}.errors": refused[entry] / 60 for entry in RATES}


def seen(rows, unmeasured):
    """Refused requests are part of the rate only where they are counted."""
    for minute, row in enumerate(rows, 1):
        values = {a: float(value) for a, value in row.items() if not a.endswith(unmeasured) and not math.isnan(value)}
        values |= {f"{e}.rate": values[f"{e}.rate"] + values.get(f"{e}.errors", 0.0) for e in RATES}
        yield Window(START + 60 * minute, values)


def model(with_pools):
    def entries(tier):
        guesses = {n: {"demand": 0.005, "calls": e.calls} for n, e in ENTRIES.items() if e.tier == tier}
        return {name: entry | ({"rate": 10} if name in RATES else {}) for name, entry in guesses.items()}

    return chain(
        *((n, {"cores": t.cores, "replicas": t.replicas}, t.threads * with_pools, entries(n)) for n, t in TIERS.items())
    )


def verdict(rows, cause, unmeasured, with_pools):
    """Whether the cause alerted in time, and whether anything else did."""
    alerts = [(i, e.subject) for i, e in events(track(model(with_pools), seen(rows, unmeasured), 60), "drift")]
    if others := sorted({subject for _, subject in alerts} - {cause}):
        print(f"{cause or 'No change'}, without {unmeasured}, {'with' if with_pools else 'without'} pools: {others}")
    return not cause or any(subject == cause and 0 <= i - HEALTHY < IN_TIME for i, subject in alerts), bool(others)


if __name__ == "__main__":
    seeds, table = [*map(int, sys.argv[1:])] or range(1, 6), []
    for fault, (cause, *_) in FAULTS.items():
        recordings = [list(record(fault, seed)) for seed in seeds]
        found = {view: [verdict(rows, cause, *how) for rows in recordings] for view, how in VIEWS.items()}
        counts = (map(sum, zip(*verdicts, strict=True)) for verdicts in found.values())
        table.append([fault, *itertools.starmap("{}; {}".format, counts)])
    print_table([f"Of {len(seeds)}: named in time; others alerted", *VIEWS], table, text_columns=5)
