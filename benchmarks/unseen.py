"""Incidents and mild faults at other seeds, for the checks to read: python -m benchmarks.unseen FOLDER SEED...

The shop is simulated by `plant.py`, which comes with the checks and shares no code with the product.
"""

import csv
import gzip
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import data, from_checks

simulator = from_checks("plant")
Entry, Plant, Tier = simulator.Entry, simulator.Plant, simulator.Tier

START, DAY = 1_767_571_200, 86_400
MIX = {"home": 0.51, "view": 0.34, "buy": 0.15}
IDLE = 0.01  # cores of each replica


class Fault(NamedTuple):
    name: str
    cause: str
    seconds: int
    alert_within: int
    factor: Callable[[float, float], float]  # of the load at its start, and of its age


# Those that fill a tier are sized to the load that they meet.
INCIDENTS = (
    Fault("a bad release, rolled back", "item.demand", 3_600, 600, lambda load, age: 1.4),
    Fault("a release fills the cart", "basket.demand", 1_500, 300, lambda load, age: 255 / load),
    Fault("a brief burst of CPU", "item.demand", 240, 0, lambda load, age: 3.0),
    Fault("a surge", "rate", 1_200, -60, lambda load, age: 130 / load),
    Fault("a cold and dearer release", "order.demand", 3_600, 1_200, lambda load, age: 1.35 + 2 * math.exp(-age / 150)),
    Fault("locks exhaust the pool", "write.delay", 1_500, 300, lambda load, age: 380 / load),
    Fault("replicas are lost", "gateway.replicas", 1_200, -60, lambda load, age: 0.25),
    Fault("a release fills the database", "read.demand", 1_500, 300, lambda load, age: 360 / load),
    Fault("a query in a loop", "basket.calls.read", 1_500, 300, lambda load, age: 450 / load),
    Fault("a dependency stalls briefly", "charge.delay", 300, 0, lambda load, age: 5.0),
    Fault("a bad release again", "item.demand", 3_600, 600, lambda load, age: 1.4),
)
MILD = tuple(
    Fault(cause, cause, 3_600, 1_200, lambda load, age, size=size: size)
    for cause, size in {
        "read.demand": 1.3,
        "item.calls.read": 1.6,
        "write.delay": 1.5,
        "basket.calls.read": 1.6,
        "charge.delay": 1.4,
        "item.demand": 1.3,
    }.items()
)


def shop(seed, gateways, gateway_cpu):
    tiers = {"gateway": Tier(1, gateways), "catalog": Tier(2, 2, 50), "cart": Tier(1, 1, 16), "orders": Tier(1, 1, 16)}
    entries = {
        "home": Entry("gateway", 1.2 * gateway_cpu, 0.002, {"item": 2}),
        "view": Entry("gateway", 0.8 * gateway_cpu, 0.002, {"item": 1, "basket": 1}),
        "buy": Entry("gateway", 1.6 * gateway_cpu, 0.002, {"basket": 1, "order": 1}),
        "item": Entry("catalog", 0.012, 0.003, {"read": 0.4}),
        "basket": Entry("cart", 0.008, 0.002, {"read": 2}),
        "order": Entry("orders", 0.025, 0.003, {"charge": 1, "write": 2}),
        "charge": Entry("payments", 0.004, 0.15),
        "read": Entry("db", 0.005, 0.01),
        "write": Entry("db", 0.008, 0.03),
    }
    return Plant(tiers | {"payments": Tier(1, 1), "db": Tier(2, 1, 3)}, entries, seed)


def scale(plant, cause, factor):
    name, quantity, *callee = cause.split(".")
    if quantity == "replicas":
        plant.ready[plant.tiers.index(name)] = round(plant.ready[plant.tiers.index(name)] * factor)
    else:
        values = {"demand": plant.cpu, "delay": plant.delay, "calls": plant.calls}[quantity]
        values[tuple(plant.entries.index(entry) for entry in (name, *callee))] *= factor


def record(plant, rng, window, days, mean, swing, schedule, restarts):
    """Load has a daily cycle, and it and each tier's speed wander. So many times a day, a tier runs cold."""
    usual = [array.copy() for array in (plant.cpu, plant.delay, plant.calls, plant.ready)]
    phase, wander, cold, loads = rng.random(), np.zeros(len(MIX) + 1 + len(plant.tiers)), 0.0, {}
    for time in range(START, START + days * DAY, window):
        kept = math.exp(-window / 2_400)
        wander = kept * wander + math.sqrt(1 - kept**2) * rng.standard_normal(len(wander))
        load = mean * math.exp(swing * math.cos(2 * math.pi * (time / DAY + phase)) + 0.05 * wander[len(MIX)])
        cold = cold * math.exp(-window / 120) + (rng.random(len(plant.tiers)) < restarts * window / DAY)
        plant.slowness[:] = (np.exp(0.025 * wander[len(MIX) + 1 :]) * (1 + cold))[:, None]
        plant.cpu[:], plant.delay[:], plant.calls[:], plant.ready[:] = usual
        for start, fault in schedule:
            if start <= time < start + fault.seconds:
                factor = fault.factor(loads.setdefault(start, load), time - start)
                if fault.cause == "rate":
                    load *= factor
                else:
                    scale(plant, fault.cause, factor)
        rates = {
            entry: load * share * math.exp(0.05 * w) for (entry, share), w in zip(MIX.items(), wander, strict=False)
        }
        measured = plant.run(window, rates)[0]
        idle = {f"{tier}.busy": measured[f"{tier}.busy"] + IDLE * measured[f"{tier}.replicas"] for tier in plant.tiers}
        yield {"time": time + window} | {a: f"{x:.3g}" if x == x else "" for a, x in (measured | idle).items()}


def write(folder, like, windows, name, faults):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text((data(like) / "config.yaml").read_text())
    with gzip.open(folder / "windows.csv.gz", "wt") as file:
        write_rows(file, list(windows))
    with (folder / name).open("w") as file:
        write_rows(file, faults)


def write_rows(file, rows):
    writer = csv.DictWriter(file, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)


def schedule_of(rng, faults, first, apart):
    starts = first + apart * np.arange(len(faults)) + 60 * rng.integers(-10, 10, len(faults))
    return [(int(start), faults[k]) for start, k in zip(starts, rng.permutation(len(faults)), strict=True)]


def make(folder, seed):
    rng = np.random.default_rng(seed)
    for window in (60, 15):
        schedule = schedule_of(rng, INCIDENTS, START + 76_800, 8_400)
        windows = record(shop(seed, 4, 0.04), rng, window, 2, 32, 0.27, schedule, restarts=0)
        rows = [
            {"incident": f.name, "cause": f.cause, "from": at, "to": at + f.seconds, "alert_within": f.alert_within}
            for at, f in schedule
        ]
        write(folder / f"incidents/{window}s-{seed}", f"incidents/{window}s", windows, "incidents.csv", rows)
    schedule = schedule_of(rng, MILD, START + 2 * DAY + 3_600, 14_400)
    windows = record(shop(seed, 2, 0.005), rng, 60, 3, 20, 0.9, schedule, restarts=0.5)
    rows = [{"parameter": f.cause, "from": at, "to": at + f.seconds} for at, f in schedule]
    write(folder / f"systems/shop-{seed}", "systems/shop-lively", windows, "faults.csv", rows)


if __name__ == "__main__":
    for seed in sys.argv[2:]:
        make(Path(sys.argv[1]), int(seed))
