"""The analytic solver's front door. `docs/modelling.md` describes the method."""

from dataclasses import dataclass

import numpy as np

from queuesight.arrays import Floats
from queuesight.errors import InputError
from queuesight.model.equilibrium import solve_rows
from queuesight.model.network import Network
from queuesight.model.product_form import refine

MAX_EFFORT = 5e9  # multiplications in one pass over a model


@dataclass(frozen=True)
class Solution:
    """Means in the steady state. Each field has one row for each row of values that was solved, if there were rows.

    Past saturation nothing is steady. Busy cores are then what the load asks for, and latencies are large, finite
    and still rising, so that an estimator finds its way back.
    """

    measurements: Floats
    times: Floats  # by entry: its latency; of that the wait for a thread; and the time on or waiting for its CPU
    strain: Floats  # by resource, the share of its capacity: that open load asks for; that all load takes

    @property
    def stable(self) -> bool:
        return bool(self.strain[..., 0, :].max() < 1 - 1e-9)


def resources(network: Network) -> tuple[str, ...]:
    """The address that sets the capacity of each resource, in the order of `Solution.strain`."""
    return network.addresses("cores", "threads")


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
    rows = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
    measurements = np.empty((len(rows), network.spans["throughput"].stop))
    times = np.empty((len(rows), 3, len(network.entries)))
    strain = np.zeros((len(rows), 2, len(network.processors) + len(network.tasks)))
    solve_rows(network.shape, rows, measurements, times, strain)
    if network.closed_classes > 1:
        for row in zip(rows, measurements, times, strict=True):
            refine(network.shape, *row)
    if values.ndim == 1:
        return Solution(measurements[0], times[0], strain[0])
    return Solution(measurements, times, strain)
