"""A tier to scale, by the textbook: each replica is an M/M/1 queue, and what doesn't fit is refused."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from queuesight.common.window import Window
from queuesight.monitor.state import STATE
from tests.support.models import START, monitor_of, tier

MODEL = tier({"api": {"rate": 10, "demand": 0.01, "delay": 0.01}})
OBJECTIVE = 0.08  # on the mean; it holds up to 67% CPU
FULLEST = 0.99


@dataclass
class Plant:
    demand: float = 0.02
    delay: float = 0.02
    limit: float = 1.0  # cores that a replica can really use
    spinning: bool = False  # a thread in each replica takes whatever CPU is left
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(1))

    def measure(self, rate, replicas):
        cores, noise = self.limit, np.exp(self.rng.normal(0, (0.015, 0.01, 0.04)))
        rate *= noise[0]
        served = min(rate, FULLEST * replicas * cores / self.demand)
        on_cpu = (1 + self.spinning) * self.demand / (1 - served * self.demand / replicas / cores)
        return {
            "api.rate": rate,
            "api.errors": rate - served,
            "api.latency": (self.delay + on_cpu) * noise[2],
            "cpu.busy": min(served * self.demand * noise[1] + self.spinning * replicas, replicas * cores),
            "cpu.replicas": replicas,
        }


class Loop:
    """The tier follows the gauge, two minutes late on the way up."""

    def __init__(self, replicas, seconds=60, model=MODEL, objectives=None, **settings):
        objectives = {"api.latency": OBJECTIVE} if objectives is None else objectives
        self.monitor, self.plant = monitor_of(model, seconds, objectives=objectives, **settings), Plant()
        self.seconds, self.time = seconds, START
        self.asked = deque([replicas], maxlen=math.ceil(120 / seconds))

    def run(self, rates, **changes):
        vars(self.plant).update(changes)
        reports = []
        for rate in rates:
            self.time += self.seconds
            reports.append(self.monitor.step(Window(self.time, self.plant.measure(rate, min(self.asked)))))
            self.asked.append(needed(reports[-1]) or self.asked[-1])
        self.monitor.resume(STATE.validate_json(STATE.dump_json(self.monitor.state)))  # as a restart would
        return reports


def needed(report):
    return max((horizon.replicas["cpu"] for horizon in report.horizons.values() if horizon.replicas), default=None)


def is_bad(report):
    return report.condition != "healthy"
