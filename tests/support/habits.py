"""A simulated service with a daily cycle, and the habits of production."""

import numpy as np

from queuesight.simulator.simulation import simulate, with_elastic_demands
from tests.support.models import START, network_of, tier

WINDOW = 60
ROUTES = {
    "list": {"rate": 30, "demand": 0.02, "delay": 0.03},
    "find": {"rate": 12, "demand": 0.04, "delay": 0.05},
    "pay": {"rate": 5, "demand": 0.08, "delay": 0.1},
}
SITE = tier(ROUTES, cores=2, replicas=2)
GUESSED = tier({name: {"rate": 10, "demand": 0.01, "delay": 0.01} for name in ROUTES}, cores=2, replicas=2)
NETWORK = network_of(SITE)
SIGNALS = NETWORK.addresses("rate", "latency", "busy", "replicas")


def cycle(windows, day=1440, seed=1, wander=0.15):
    """Values by window. Load swings between 0.3 and 1.5 times the model's, from a morning on, and its mix wanders."""
    rng, phase = np.random.default_rng(seed), 2 * np.pi * np.arange(windows)[:, None] / day
    mix = 1 + wander * np.sin(phase * rng.uniform(2, 5, len(ROUTES)) + rng.uniform(0, 6, len(ROUTES)))
    schedule = np.tile(NETWORK.values, (windows, 1))
    schedule[:, NETWORK.spans["rate"]] *= (0.9 + 0.6 * np.sin(phase)) * mix
    return schedule


def column(schedule, address):
    """A view of it, to change."""
    return schedule[:, NETWORK.slots[address].place]


def windows_of(schedule, seed=1, elasticity=0.0, burst=1.0, signals=SIGNALS):
    elastic = with_elastic_demands(NETWORK, schedule, elasticity)
    return simulate(NETWORK, elastic, WINDOW, seed, burst=burst).windows(START, signals)


def latency_under(rates, elasticity=0.0, burst=1.0, seconds=30_000):
    """That of `find`, by a long simulation."""
    values = with_elastic_demands(NETWORK, NETWORK.with_values(rates)[None], elasticity)
    return NETWORK.named(simulate(NETWORK, values, seconds, 7, burst=burst, warm_up=0).measurements[0])["find.latency"]


def load_of(report):
    return sum(value for address, value in report.measured.items() if address.endswith(".rate"))
