"""A window laid out on a model: its inputs, and its measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.window import Window
from queuesight.model.network import INPUTS, LATENCIES, MEASUREMENTS, Network


@dataclass(frozen=True)
class Reading:
    values: Floats  # the model's, with this window's inputs
    signals: tuple[str, ...]  # what was measured
    places: Ints  # of those in the vector of measurements
    logs: Floats  # of the measured numbers


def read(network: Network, signals: Mapping[str, float], base: Floats) -> Reading:
    """Lay out signals that have been screened."""
    values, measured = base.copy(), {}
    for address, value in signals.items():
        slot = network.slots[address]
        if slot.quantity in INPUTS:
            values[slot.place] = value
        elif slot.quantity in MEASUREMENTS:
            measured[address] = value
    names = tuple(sorted(measured))
    return Reading(values, names, network.places(names), np.log([measured[name] for name in names]))


def pool(network: Network, windows: Sequence[Window]) -> Window:
    """One long window made of consecutive ones. Latencies are weighted by their requests, where those are known."""
    sums: dict[str, float] = {}
    weights: dict[str, float] = {}
    for window in windows:
        for address, value in window.values.items():
            name, quantity = network.slots[address][:2]
            weight = 1.0
            if quantity in LATENCIES:
                weight = window.values.get(f"{name}.rate", window.values.get(f"{name}.throughput", 1.0)) + 1e-12
            sums[address] = sums.get(address, 0.0) + weight * value
            weights[address] = weights.get(address, 0.0) + weight
    means = {address: total / weights[address] for address, total in sums.items()}
    for address in means.keys() & network.addresses("replicas", "threads"):
        means[address] = round(means[address])
    return Window(windows[-1].time, means)
