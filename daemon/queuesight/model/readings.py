"""A window as an estimator sees it: the model's inputs, and measurements with their sampling noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from queuesight.arrays import Floats, Ints
from queuesight.model.network import INPUTS, MEASUREMENTS, Network
from queuesight.window import Window

STEP = 1e-3  # of a numerical derivative, relative
MIN_REQUESTS = 0.5  # a mean over fewer expected requests than this says nothing
MODEL_ERROR = 0.005  # no relative measurement is trusted further
IDLE_CPU = 1e-3  # cores: the resolution of a CPU figure

# Estimators begin by scaling the first guesses, so a parameter left at zero needs one.
FIRST_GUESS = {"demand": 5e-3, "delay": 1e-3, "think": 1.0, "background": 1e-4, "calls": 1.0}
GUESS_SPREAD = 2.3  # the standard deviation of a first guess's logarithm: a factor of 100 is two of these
BOUNDS = {"demand": (1e-8, 1e4), "delay": (1e-7, 1e4), "think": (1e-5, 1e6)}
BOUNDS |= {"background": (1e-6, 1e3), "calls": (1e-5, 1e4)}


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


def first_guesses(network: Network, tracked: Sequence[str]) -> Floats:
    slots = [network.slots[address] for address in tracked]
    guesses = [network.values[slot.place] or FIRST_GUESS[slot.quantity] for slot in slots]
    return np.asarray(np.clip(guesses, *bounds_of(network, tracked)))


def bounds_of(network: Network, tracked: Sequence[str]) -> tuple[Floats, Floats]:
    bounds = np.array([BOUNDS[network.slots[address].quantity] for address in tracked]).reshape(-1, 2)
    return bounds[:, 0], bounds[:, 1]


def typical_sizes(network: Network, tracked: Sequence[str]) -> Floats:
    return np.array([(FIRST_GUESS | {"background": 1.0})[network.slots[address].quantity] for address in tracked])


def reach_of(jacobian: Floats, mean: Floats, typical: Floats) -> Floats:
    """By parameter, the size at which it would make up all of some signal; 0 if it shows in none."""
    steepest = np.abs(jacobian[:, : len(mean)]).max(axis=0, initial=0.0)
    # A parameter that barely shows, such as the demand of a rare request, is not thereby huge.
    most = 100 * np.maximum(mean, typical)
    return np.where(steepest * most > 1e-3, np.clip(1 / (steepest + 1e-300), mean, most), 0.0)


def sampling_variance(network: Network, values: Floats, means: Floats, busier: Floats, seconds: float) -> Floats:
    """Roughly, the variance of the logarithm of each measurement over a window; infinite where it has no requests.

    `means` are the predicted measurements, and `busier` those with `STEP` more load. A mean over n requests varies by
    1 / n, and more where it reacts to load, since a queue remembers: the terms in `slope` fit the M/M/1 queue.
    """
    spans, processors = network.spans, len(network.processors)
    flow = means[spans["throughput"]]
    slope = np.minimum(np.abs(np.log((busier + 1e-30) / (means + 1e-30))) / STEP, 10.0)
    requests = flow * seconds
    queueing = slope * (4 + 3 * slope) / max(float(requests[network.shape.load > 0].sum()), 1.0)

    def counted(count: Floats) -> Floats:
        return np.where(count >= MIN_REQUESTS, 1 / np.maximum(count, MIN_REQUESTS), np.inf)

    work = np.bincount(network.hosts, flow * values[spans["demand"]] ** 2, processors) / seconds
    cpu = (work + IDLE_CPU**2) / (means[spans["busy"]] + 1e-30) ** 2
    threads = counted(np.bincount(network.shape.task, requests).astype(float)) + queueing[spans["busy_threads"]]
    each = counted(requests)
    return np.concatenate([cpu, cpu, threads, each + queueing[spans["latency"]], each]) + MODEL_ERROR**2


def pool(network: Network, windows: Sequence[Window]) -> Window:
    """One long window made of consecutive ones. Latencies are weighted by their requests, where those are known."""
    sums: dict[str, float] = {}
    weights: dict[str, float] = {}
    for window in windows:
        for address, value in window.values.items():
            name, quantity = network.slots[address][:2]
            weight = 1.0
            if quantity == "latency":
                weight = window.values.get(f"{name}.rate", window.values.get(f"{name}.throughput", 1.0)) + 1e-12
            sums[address] = sums.get(address, 0.0) + weight * value
            weights[address] = weights.get(address, 0.0) + weight
    means = {address: total / weights[address] for address, total in sums.items()}
    for address in means.keys() & network.addresses("replicas", "threads"):
        means[address] = round(means[address])
    return Window(windows[-1].time, means)
