"""A window laid out on a model: its inputs, and its measurements."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.window import Window
from queuesight.model.network import INPUTS, LATENCIES, MEASUREMENTS, Network


class Reading(NamedTuple):
    values: Floats  # the model's, with this window's inputs
    signals: tuple[str, ...]  # what was measured
    places: Ints  # of those in the vector of measurements
    logs: Floats  # of the measured numbers


def read(network: Network, signals: Mapping[str, float], base: Floats) -> Reading:
    """Lay out signals that have been screened."""
    inputs, measured = _layout(network, tuple(signals))
    values = base.copy()
    values[network.places(inputs)] = [signals[address] for address in inputs]
    return Reading(values, measured, network.places(measured), np.log([signals[address] for address in measured]))


@lru_cache(1024)
def _layout(network: Network, addresses: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The inputs among them, and the measurements."""
    inputs = (address for address in addresses if network.slots[address].quantity in INPUTS)
    measured = (address for address in addresses if network.slots[address].quantity in MEASUREMENTS)
    return tuple(inputs), tuple(sorted(measured))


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
