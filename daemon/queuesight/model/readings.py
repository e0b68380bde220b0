"""A window laid out on a model: its inputs, and its measurements."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.window import Window
from queuesight.model.network import DELAY, INPUTS, LATENCIES, MEASUREMENTS, Network

FULL = 0.95  # a measured utilisation
MISCOUNTED = 1.15  # past this, there must be more cores or threads than the model says


class Reading(NamedTuple):
    values: Floats  # the model's, with this window's inputs
    signals: tuple[str, ...]  # what was measured
    places: Ints  # of those in the vector of measurements
    measured: Floats  # that vector, with NaN for what wasn't


def read(network: Network, signals: Mapping[str, float], base: Floats) -> Reading:
    """Lay out signals that have been screened."""
    layout, numbers, values = _layout(network, tuple(signals)), np.array([*signals.values(), np.nan]), base.copy()
    values[layout.input_places] = numbers[layout.inputs]
    return Reading(values, layout.signals, layout.places, numbers[layout.measured])


def utilization_of(network: Network, values: Floats, measured: Floats) -> Floats:
    """As measured, by processor and then by pool of threads. It is 0 for one that isn't, or that never queues."""
    spans = network.spans
    cpu = np.fmax(measured[..., spans["busy"]] / network.capacity(values), measured[..., spans["utilization"]])
    threads = values[..., spans["threads"]] * values[..., spans["replicas"]][..., network.shape.processor]
    shares = cpu * (network.shape.discipline != DELAY), measured[..., spans["busy_threads"]] / threads
    return np.asarray(np.fmax(np.concatenate(shares, axis=-1), 0.0))


class _Layout(NamedTuple):
    inputs: Ints  # their numbers among a window's signals,
    input_places: Ints  # and in a vector of values
    signals: tuple[str, ...]
    places: Ints
    measured: Ints  # by measurement, its number among the signals; −1 if it is none of them


@lru_cache(1024)
def _layout(network: Network, addresses: tuple[str, ...]) -> _Layout:
    numbers = {address: i for i, address in enumerate(addresses)}
    inputs = [address for address in network.addresses(*INPUTS) if address in numbers]
    signals = tuple(sorted(numbers.keys() & network.addresses(*MEASUREMENTS)))
    return _Layout(
        np.array([numbers[address] for address in inputs], np.int64),
        network.places(inputs),
        signals,
        network.places(signals),
        np.array([numbers.get(address, -1) for address in network.addresses(*MEASUREMENTS)]),
    )


def serves_nothing(network: Network, entry: str, signals: Mapping[str, float]) -> bool:
    """It has no requests, or all of them fail, and so it has no latency. An uncounted one goes by its callers."""
    requests = signals.get(f"{entry}.throughput", signals.get(f"{entry}.rate"))
    if requests is not None:
        return requests <= signals.get(f"{entry}.errors", 0.0) * (1 + 1e-6)
    callers = network.callers[network.shape.callee == network.slots[f"{entry}.latency"].owner]
    return len(callers) > 0 and all(signals.get(f"{network.entries[e]}.throughput") == 0 for e in callers)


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
