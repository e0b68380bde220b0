"""What a window of a service costs to track, measured on windows that its own model makes."""

import time

import numpy as np

from queuesight.common.window import Window
from queuesight.estimation import tails
from queuesight.model.network import LOADS
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.service import Service
from queuesight.solver.solution import solve

WARM_UP, MEASURED = 3, 8  # windows
NOISE = 0.02


def seconds_per_window(service: Service, window: float) -> float:
    """Of CPU, once it is warm. With no signals configured, every latency and CPU is taken to be measured."""
    quick = service.model_copy(update={"drift": service.drift.model_copy(update={"warm_up": WARM_UP})})
    network, monitor, rng, costs = service.network, Monitor("", quick, window), np.random.default_rng(0), []
    signals = service.signals.keys() or network.addresses(*LOADS, "latency", "busy")
    solution = solve(network, network.values)
    means = network.named(solution.measurements)
    means |= tails.by_address(network, solution, network.percentiles_among(signals), {})
    means |= {address: float(network.values[network.slots[address].place]) for address in network.addresses(*LOADS)}
    for number in range(1, WARM_UP + MEASURED + 1):
        values = {address: means[address] * rng.lognormal(0, NOISE) for address in signals if address in means}
        began = time.thread_time()
        monitor.step(Window(number * window, values))
        costs.append(time.thread_time() - began)
    return float(np.median(costs[WARM_UP:]))
