"""What one replica should be given: CPU, and workers or connections."""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats
from queuesight.model.network import UNLOADED, Network
from queuesight.model.schema import MAX_THREADS
from queuesight.solver.means import Solution
from queuesight.solver.solution import solve

BUSY = 0.99  # the quantile of a replica's CPU that counts as its busy time
CORE_STEP = 0.05
THROTTLING = 1.05  # times the latency with no limit
POOL_WAIT = 0.01  # of the time for which a request holds a pool's place
SLOW_DAY = 1.5  # times the usual waits on dependencies
FULLEST = 0.9  # of any CPU. Beyond that, a larger pool would only hold more requests that wait for it


class PoolSize(NamedTuple):
    size: int
    held: float  # places in use, on a slow day
    wait_now: float | None  # seconds for a place at the present size; None if that would overflow


def busy_time(network: Network, rows: Floats, p: int) -> tuple[Floats, float]:
    """The row in which a replica of processor p is about as busy as it gets, and the cores that it then uses."""
    used = solve(network, rows).measurements[:, network.spans["busy"]][:, p] / rows[:, network.spans["replicas"]][:, p]
    row = np.argsort(used)[int(BUSY * (len(used) - 1))]
    return rows[row], float(min(used[row], network.usable_cores(rows[row])[p]))


def in_steps(cores: float) -> float:
    return round(CORE_STEP * max(math.ceil(cores / CORE_STEP - 1e-9), 1), 2)


def cpu_limit(network: Network, values: Floats, p: int, used: float) -> float:
    """The lowest quota that hardly slows requests down."""
    cores = float(values[network.spans["cores"]][p])
    quotas = [min(in_steps(quota), cores) for quota in np.geomspace(max(used, CORE_STEP), cores, 12)]
    rows = np.tile(values, (len(quotas) + 1, 1))
    rows[:, network.spans["quota"].start + p] = [*quotas, np.inf]
    solution = solve(network, rows)
    times = _weighted(network, solution, solution.latency, (network.shape.load != UNLOADED) | (network.hosts == p))
    return next((quota for quota, time in zip(quotas, times, strict=False) if time <= THROTTLING * times[-1]), cores)


def pool_size(network: Network, values: Floats, t: int) -> PoolSize:
    """The smallest for which requests hardly wait, on a day when dependencies are slow."""
    spans, own, place = network.spans, network.shape.task == t, network.spans["threads"].start + t
    busiest = solve(network, values).offered[: len(network.processors)].max()
    values = network.with_load(values, FULLEST / max(busiest, FULLEST))
    slow = values.copy()
    slow[spans["delay"]] *= SLOW_DAY
    slow[spans["threads"]] = np.inf
    replicas = values[spans["replicas"]][network.shape.processor[t]]
    held = min(float(solve(network, slow).measurements[spans["busy_threads"]][t] / replicas), MAX_THREADS / 2)
    sizes = np.unique(np.ceil(held + np.linspace(0.5, 8, 16) * math.sqrt(held) + 1e-9))
    rows = np.vstack([np.tile(slow, (len(sizes), 1)), values])
    rows[:-1, place] = sizes
    solution = solve(network, rows)
    waits, times = (_weighted(network, solution, each, own) for each in (solution.thread_wait, solution.latency))
    fits = np.flatnonzero(waits[:-1] <= POOL_WAIT * times[:-1])
    overflows = solution.offered[-1, len(network.processors) + t] >= 1
    return PoolSize(int(sizes[fits[0] if len(fits) else -1]), held, None if overflows else float(waits[-1]))


def _weighted(network: Network, solution: Solution, times: Floats, entries: Flags) -> Floats:
    """By row, the mean over the requests of these entries."""
    flow = solution.measurements[:, network.spans["throughput"]] * entries
    return np.asarray((flow * times).sum(axis=1) / (flow.sum(axis=1) + 1e-30))
