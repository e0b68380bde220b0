"""What follows from how the solver's measurements respond to parameters and to load."""

from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.model.network import UNLOADED, Network
from queuesight.solver.solution import solve

STEP = 1e-3  # of a numerical derivative, relative
MIN_REQUESTS = 0.5  # a mean over fewer expected requests than this says nothing
MODEL_ERROR = 0.005  # no relative measurement is trusted further
IDLE_CPU = 1e-3  # cores: the resolution of a CPU figure


def full_scale_of(jacobian: Floats, mean: Floats, typical: Floats) -> Floats:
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
    queueing = slope * (4 + 3 * slope) / max(float(requests[network.shape.load != UNLOADED].sum()), 1.0)

    def counted(count: Floats) -> Floats:
        return np.where(count >= MIN_REQUESTS, 1 / np.maximum(count, MIN_REQUESTS), np.inf)

    work = np.bincount(network.hosts, flow * values[spans["demand"]] ** 2, processors) / seconds
    cpu = (work + IDLE_CPU**2) / (means[spans["busy"]] + 1e-30) ** 2
    threads = counted(np.bincount(network.shape.task, requests).astype(float)) + queueing[spans["busy_threads"]]
    each = counted(requests)
    return np.concatenate([cpu, cpu, threads, each + queueing[spans["latency"]], each]) + MODEL_ERROR**2


class Expected(NamedTuple):
    """By row of values, and signal."""

    logs: Floats
    deviation: Floats  # of that logarithm, from sampling
    slope: Floats  # d log signal / d log load


def expect(network: Network, rows: Floats, places: Ints, seconds: Floats) -> Expected:
    """The measurements at `places`, for each row of values, in a window of so many `seconds`."""
    both = solve(network, np.vstack([rows, network.with_load(rows, 1 + STEP)])).measurements + 1e-30
    means, busier = both[: len(rows)], both[len(rows) :]
    variance = np.empty_like(means)
    for i, row in enumerate(rows):
        variance[i] = sampling_variance(network, row, means[i], busier[i], seconds[i])
    return Expected(np.log(means[:, places]), np.sqrt(variance[:, places]), np.log(busier / means)[:, places] / STEP)
