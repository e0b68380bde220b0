"""Means in the steady state, for a model whose calls are all made in turn."""

from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.model.network import Network, Shape
from queuesight.solver.equilibrium import solve_rows
from queuesight.solver.layout import Times
from queuesight.solver.open_network import solve_open_rows
from queuesight.solver.product_form import refine

SATURATED = 1 - 1e-9


class Solution(NamedTuple):
    """Means in the steady state. Each field has one row for each row of values that was solved, if there were rows.

    Past saturation nothing is steady. Busy cores are then what the load asks for, and latencies are large, finite
    and still rising, so that an estimator finds its way back.
    """

    values: Floats  # that were solved
    measurements: Floats
    latency: Floats  # by entry; as in `measurements`, but always with the wait for a thread
    thread_wait: Floats  # the part of that before a thread is free
    cpu_time: Floats  # the part on, or waiting for, the entry's own processor
    offered: Floats  # by resource: the utilisation that open load asks for, which may pass 1
    carried: Floats  # by resource: the utilisation under all load

    @property
    def stable(self) -> bool:
        return not np.count_nonzero(self.offered >= SATURATED)

    @property
    def utilization(self) -> Floats:
        return np.maximum(self.offered, self.carried)

    def row(self, i: int) -> "Solution":
        return Solution._make([part[i] for part in self])


def solve_in_turn(network: Network, shape: Shape, rows: Floats) -> Solution:
    measurements = np.empty((len(rows), network.spans["throughput"].stop))
    latency = measurements[:, network.spans["latency"]]
    thread_wait, cpu_time = np.zeros(latency.shape), np.empty(latency.shape)
    offered = carried = np.zeros((len(rows), len(network.processors) + len(network.tasks)))
    pools = np.zeros((len(rows), len(network.tasks)), np.bool_)
    if network.open_and_shared:
        left = solve_open_rows(shape, rows, measurements, cpu_time, offered, pools)
    else:
        left = np.arange(len(rows))
    if len(left):
        carried = offered.copy()
        solve_rows(shape, rows, left, pools, measurements, thread_wait, cpu_time, offered, carried)
    if network.closed_classes > 1:
        for i, row in enumerate(rows):
            refine(shape, row, measurements[i], Times(latency[i].copy(), thread_wait[i], cpu_time[i]))
    return Solution(rows, measurements, latency, thread_wait, cpu_time, offered, carried)
