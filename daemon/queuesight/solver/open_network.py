"""With open load, shared processors and pools that seldom fill, each processor is a queue of its own.

That is product form (Baskett and others, 1975). The general solver takes several times as long.
"""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.compiled import kernel, leaf
from queuesight.model.network import DELAY, UNLOADED, Shape, Values
from queuesight.model.values import cut, cut_habits
from queuesight.solver.curves import KNEE
from queuesight.solver.equilibrium import read_out
from queuesight.solver.habits import reshape_waits
from queuesight.solver.layout import EPSILON, NONE, Times, Traffic, propagate
from queuesight.solver.pools import limit_pools
from queuesight.solver.quota import effective_cores, usable_cores


@leaf
def stretch_of(busy: float, cores: float, servers: int) -> float:
    """Residence time over demand: the mean of max(1, (n + 1) / cores) over the n jobs that an arrival finds.

    They form a birth-death chain, p(n + 1) = p(n) · busy / min(n + 1, cores), which is geometric from `servers` on.
    """
    present, total, weighted = 1.0, 0.0, 0.0
    for n in range(servers):
        slowdown = max(1.0, (n + 1) / cores)
        total, weighted = total + present, weighted + present * slowdown
        present *= busy * slowdown / (n + 1)
        if present > 1e100:
            present, total, weighted = present * 1e-100, total * 1e-100, weighted * 1e-100
    spare = 1 - busy / cores
    tail = present / spare
    return (weighted + tail * (servers + 1 / spare) / cores) / (total + tail)


@leaf
def _find_busy(shape: Shape, values: Values, traffic: Traffic, offered: Floats) -> bool:
    """Fill in each replica's busy cores, and its utilisation. False if one is overloaded."""
    simple = True
    for p in range(len(traffic.load)):
        traffic.load[p] = values.background[p]
    for e in range(len(shape.task)):
        p = shape.processor[shape.task[e]]
        traffic.load[p] += traffic.flow[e] * (values.demand[e] + EPSILON) / values.replicas[p]
    for p in range(len(traffic.load)):
        offered[p] = 0.0 if shape.discipline[p] == DELAY else traffic.load[p] / usable_cores(values, p)
        simple &= offered[p] < KNEE
    return simple


class _Scratch(NamedTuple):
    """Arrays that all rows share, so that the loop over them makes none."""

    traffic: Traffic
    nowhere: Flags
    front: Floats
    stretch: Floats
    latency: Floats
    no_wait: Floats
    added: Floats
    busiest: Floats
    left: Ints


@kernel
def solve_open_rows(
    shape: Shape, rows: Floats, measurements: Floats, cpu: Floats, offered: Floats, pools: Flags
) -> Ints:
    """Like `solve_rows`. Returns the rows that are left for that, and marks the `pools` that prove too small."""
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    nowhere, front = np.zeros(tasks, np.bool_), np.ones(entries)
    for callee in shape.callee:
        front[callee] = shape.load[callee] != UNLOADED
    traffic = Traffic(np.zeros(entries), np.zeros((0, 0)), np.zeros(0), np.zeros(processors), np.ones(processors))
    latency, no_wait, added = np.zeros(entries), np.zeros(entries), np.zeros(entries)
    left = np.empty(len(rows), np.int64)
    scratch = _Scratch(traffic, nowhere, front, np.ones(processors), latency, no_wait, added, np.zeros(tasks), left)
    return left[: _solve(shape, rows, scratch, measurements, cpu, offered, pools)]


@leaf
def _solve(
    shape: Shape, rows: Floats, scratch: _Scratch, measurements: Floats, cpu: Floats, offered: Floats, pools: Flags
) -> int:
    """Returns how many rows are left."""
    processors, entries, count = len(shape.discipline), len(shape.task), 0
    traffic, nowhere, front, stretch, latency, no_wait, added, busiest, left = scratch
    for row in range(len(rows)):
        values, habits, times = cut(shape, rows[row]), cut_habits(shape, rows[row]), Times(latency, no_wait, cpu[row])
        for e in range(entries):
            traffic.flow[e] = front[e] * (values.rate[e] + EPSILON)
        propagate(shape, values, nowhere, NONE, traffic.flow)
        if not _find_busy(shape, values, traffic, offered[row]):
            left[count], count = row, count + 1
            continue
        has_habits = False
        for p in range(processors):
            has_habits |= habits.log_wait_factor[p] != 0 or habits.companions[p] != 0
            if shape.discipline[p] != DELAY:
                cores = effective_cores(shape, values, traffic, p)
                stretch[p] = stretch_of(traffic.load[p], cores, math.ceil(values.cores[p]))
        for e in range(entries - 1, -1, -1):
            times.cpu[e] = values.demand[e] * stretch[shape.processor[shape.task[e]]]
            latency[e] = EPSILON + times.cpu[e] + values.delay[e]
            for c in range(shape.first_call[e], shape.first_call[e + 1]):
                latency[e] += values.calls[c] * latency[shape.callee[c]]
        read_out(shape, values, traffic.flow, times, measurements[row])
        if limit_pools(shape, values, measurements[row, 2 * processors :], offered[row], pools[row], busiest):
            left[count], count = row, count + 1
        elif has_habits:
            reshape_waits(shape, values, habits, traffic.load, times, added)
            read_out(shape, values, traffic.flow, times, measurements[row])
    return count
