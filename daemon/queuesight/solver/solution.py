"""The analytic solver's front door. `docs/modelling.md` describes the method."""

import numpy as np

from queuesight.common import budget
from queuesight.common.arrays import Flags, Floats, as_rows
from queuesight.common.errors import InputError
from queuesight.model.network import Network
from queuesight.solver.concurrency import solve_concurrent
from queuesight.solver.habits import rescaled
from queuesight.solver.means import Solution, solve_in_turn

MAX_EFFORT = 5e9  # multiplications in one pass over a model


def resources(network: Network, values: Floats) -> tuple[str, ...]:
    """The address that sets the capacity of each resource, in the order of `Solution.offered`."""
    limited = values[network.spans["quota"]] <= values[network.spans["cores"]]
    processors = (f"{name}.{'quota' if limited[p] else 'cores'}" for p, name in enumerate(network.processors))
    return (*processors, *network.addresses("threads"))


def full_resource(network: Network, full: Flags) -> int:
    """Of those that are `full`, the one that the others wait for: a CPU before a pool, and then the deepest."""
    [cpus], [pools] = full[: len(network.processors)].nonzero(), full.nonzero()
    return int(max(cpus, key=lambda p: np.flatnonzero(network.hosts == p).max(initial=-1)) if len(cpus) else pools[-1])


def effort_of(network: Network, values: Floats) -> float:
    """An upper estimate of the operations in one pass: each group's jobs times the servers they might visit."""
    threads, replicas = values[network.spans["threads"]], values[network.spans["replicas"]]
    pools = np.where(threads < np.inf, threads, 0.0)
    servers = pools * replicas[network.shape.processor]
    cores = float(np.ceil(values[network.spans["cores"]]) @ replicas)
    below = cores + servers.sum() - np.cumsum(servers)
    return float(pools @ below + (values[network.spans["users"]].sum() + 1) * (cores + servers.sum()))


def check_effort(network: Network, values: Floats, limit: float) -> None:
    if (effort := effort_of(network, values)) > limit:
        raise InputError(
            f"solving this could take {effort:.0e} operations, and the limit is {limit:.0e}; "
            "use fewer users, threads or replicas, or leave `threads` out where a pool never fills"
        )


def solve(network: Network, values: Floats) -> Solution:
    """Solve one vector of values, or each row of a matrix."""
    budget.check()
    rows = _at_own_loads(network, as_rows(values))
    solution = solve_concurrent(network, rows) if network.concurrent else solve_in_turn(network, network.shape, rows)
    if network.timed_inside is not None:
        measurements = solution.measurements.copy()
        measurements[:, network.spans["latency"]] -= solution.thread_wait * network.timed_inside
        solution = solution._replace(measurements=measurements)
    return solution if values.ndim > 1 else solution.row(0)


def at_own_load(network: Network, values: Floats) -> Floats:
    """The same model, with the demands that hold at its own load."""
    return _at_own_loads(network, as_rows(values)).reshape(values.shape)


def rates_per_replica(network: Network, values: Floats, solution: Solution) -> Floats:
    """By processor: the load on which its demands depend."""
    hosted = network.hosts[:, None] == np.arange(len(network.processors))
    flow: Floats = solution.measurements[..., network.spans["throughput"]] @ hosted
    return flow / values[..., network.spans["replicas"]]


def _at_own_loads(network: Network, rows: Floats) -> Floats:
    return rescaled(network.shape, rows) if np.count_nonzero(rows[:, network.spans["reference_rate"]]) else rows
