"""A window laid out on a model: its inputs, and its measurements."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints, as_rows
from queuesight.common.compiled import kernel, leaf
from queuesight.common.window import Window
from queuesight.model.network import DELAY, INPUTS, LATENCIES, MEASUREMENTS, Network, Shape
from queuesight.model.values import cut, cut_measurements

FULL = 0.95  # a measured utilisation
MISCOUNTED = 1.15  # past this, there must be more cores or threads than the model says
TRIFLE = 0.02  # seconds a second. A server's timers and scrapes alone may take this much CPU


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
    rows = _utilizations(network.shape, as_rows(values), as_rows(measured))
    return rows if values.ndim > 1 else rows[0]


@kernel
def _utilizations(shape: Shape, rows: Floats, measurements: Floats) -> Floats:
    processors = len(shape.discipline)
    shares = np.zeros((len(rows), processors + len(shape.processor)))
    for i in range(len(rows)):
        values, measured = cut(shape, rows[i]), cut_measurements(shape, measurements[i])
        for p in range(processors):
            by_cores = measured.busy[p] / (min(values.cores[p], values.quota[p]) * values.replicas[p])
            shares[i, p] = max(_or_zero(by_cores), _or_zero(measured.utilization[p])) * (shape.discipline[p] != DELAY)
        for t, p in enumerate(shape.processor):
            shares[i, processors + t] = _or_zero(measured.busy_threads[t] / (values.threads[t] * values.replicas[p]))
    return shares


@leaf
def _or_zero(share: float) -> float:
    return share if share > 0 else 0.0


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


def is_trifle(network: Network, signal: str, gap: float, values: Floats, flow: Floats) -> bool:
    """Does this much of a signal come to next to no CPU, or next to none of the requests' time?"""
    quantity, owner = network.slots[signal].quantity, network.slots[signal].owner
    if quantity == "latency":
        gap *= flow[owner]
    elif quantity == "utilization":
        gap *= network.capacity(values)[owner]
    return quantity != "throughput" and abs(gap) < TRIFLE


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
