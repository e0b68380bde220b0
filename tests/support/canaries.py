"""A stable version for an hour, and for its last 14 minutes a canary with a tenth of the traffic on one pod."""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common.window import Window
from queuesight.diagnosis.compare.comparison import compare_versions
from tests.support.models import START, monitor_of, tier

GUESSES = tier({"items": {"rate": 45, "demand": 0.005}, "buy": {"rate": 15, "demand": 0.005}})


class Stable(NamedTuple):
    rate: float
    pods: int
    swing: float  # of the load, as a share
    elasticity: float = 0.0  # demands go as a pod's load to this power


def judged_canary(stable, factor, seed):
    """It starts 80% dearer than `factor` says, and warms up in a few minutes."""
    rng = np.random.default_rng(seed)
    old = [_window(rng, stable, minute, 1, stable.pods, 1) for minute in range(60)]
    costs = [factor * (1 + 0.8 * math.exp(-(age + 0.5) / 1.5)) for age in range(14)]
    new = [_window(rng, stable, minute, 1 / 9, 1, cost) for minute, cost in enumerate(costs, 46)]
    return compare_versions(monitor_of(GUESSES).service.question(60), old, new)


def _window(rng, stable, minute, share, pods, cost):
    """Two routes on pods that idle at 0.01 cores."""
    load = share * stable.rate * (1 + stable.swing * math.sin(minute / 4))
    cost *= (load / pods / (stable.rate / stable.pods)) ** stable.elasticity
    routes = {"items": (0.75 * load, 0.01 * cost, 0.01), "buy": (0.25 * load, 0.03 * cost, 0.05)}
    stretch = 1 / (0.99 - sum(rate * demand for rate, demand, _ in routes.values()) / pods)
    values = {"cpu.replicas": pods, "cpu.busy": 0.01 * pods}
    for name, (rate, demand, delay) in routes.items():
        work = rng.gamma(count := rng.poisson(60 * rate), demand)
        values |= {f"{name}.rate": count / 60, f"{name}.latency": (work * stretch + rng.gamma(count, delay)) / count}
        values["cpu.busy"] += work / 60
    return Window(START + 60 * minute, values)
