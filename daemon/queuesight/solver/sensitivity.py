"""What follows from how the solver's measurements respond to parameters and to load."""

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import kernel
from queuesight.model.network import UNLOADED, Network
from queuesight.solver.solution import solve

STEP = 1e-3  # of a numerical derivative, relative
MIN_REQUESTS = 0.5  # a mean over fewer expected requests than this says nothing
MODEL_ERROR = 0.005  # no relative measurement is trusted further
IDLE_CPU = 1e-3  # cores: the resolution of a CPU figure


def differences(network: Network, rows: Floats, places: Ints, sizes: Floats) -> Floats:
    """By nudge, row and measurement: what adding a small size to the value at its place adds to the logarithm."""
    stack = np.repeat(rows[None], len(places) + 1, axis=0)
    stack[np.arange(len(places)), :, places] += sizes[:, None]
    solved = solve(network, stack.reshape(-1, rows.shape[1])).measurements
    logs = np.log(solved + 1e-30).reshape(len(stack), len(rows), -1)
    return np.asarray(logs[:-1] - logs[-1])


def full_scale_of(jacobian: Floats, mean: Floats, typical: Floats) -> Floats:
    """By parameter, the size at which it would make up all of some signal; 0 if it shows in none."""
    steepest = np.abs(jacobian).max(axis=0, initial=0.0)
    # A parameter that barely shows, such as the demand of a rare request, is not thereby huge.
    most = 100 * np.maximum(mean, typical)
    return np.where(steepest * most > 1e-3, np.minimum(np.maximum(1 / (steepest + 1e-300), mean), most), 0.0)


def sampling_variance(network: Network, values: Floats, means: Floats, slope: Floats, seconds: float) -> Floats:
    """Roughly, the variance of the logarithm of each measurement over a window; infinite where it has no requests.

    `means` are the predicted measurements, and `slope` is d log mean / d log load. A mean over n requests varies by
    1 / n, and more where it reacts to load, since a queue remembers: the terms in `slope` fit the M/M/1 queue.
    """
    demand, shape = values[network.spans["demand"]], network.shape
    return _sampling_variance(network.hosts, shape.task, shape.load, demand, means, slope, float(seconds))


@kernel
def _sampling_variance(
    hosts: Ints, task: Ints, load: Ints, demand: Floats, means: Floats, slope: Floats, seconds: float
) -> Floats:
    entries, tasks = len(task), task[-1] + 1
    throughput = len(means) - entries  # where each quantity starts
    latency = throughput - entries
    threads = latency - tasks
    processors = threads // 2
    counts, work, arrivals = np.zeros(len(means)), np.zeros(processors), 0.0
    for e in range(entries):
        requests = means[throughput + e] * seconds
        counts[throughput + e] = counts[latency + e] = requests
        counts[threads + task[e]] += requests
        work[hosts[e]] += means[throughput + e] * demand[e] ** 2 / seconds
        arrivals += requests * (load[e] != UNLOADED)
    variance = np.empty(len(means))
    for p in range(processors):
        variance[p] = variance[processors + p] = (work[p] + IDLE_CPU**2) / (means[p] + 1e-30) ** 2 + MODEL_ERROR**2
    for i in range(threads, len(means)):
        steepness = min(abs(slope[i]), 10.0) * (i < throughput)
        queueing = steepness * (4 + 3 * steepness) / max(arrivals, 1.0)
        variance[i] = 1 / counts[i] + queueing + MODEL_ERROR**2 if counts[i] >= MIN_REQUESTS else np.inf
    return variance


def expect(network: Network, rows: Floats, seconds: float) -> tuple[Floats, Floats]:
    """By row of values: the logarithm of each measurement, and its standard deviation over a window of `seconds`."""
    means, busier = (solve(network, at).measurements + 1e-30 for at in (rows, network.with_load(rows, 1 + STEP)))
    each = zip(rows, means, np.log(busier / means) / STEP, strict=True)
    return np.log(means), np.sqrt([sampling_variance(network, *row, seconds) for row in each])
