"""Finite differences through the solver, in as few solves as the model's structure allows.

With open load, shared processors, calls in turn, no overload and no wait for a thread, a processor's values act on its
own entries alone. They reach the others only by way of the calls: R(e) = own(e) + Σ calls · R(callee). So one solve can
nudge a value on every processor at once, and the effects can be told apart afterwards.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.compiled import kernel, leaf
from queuesight.model.network import Habits, Network, Shape
from queuesight.model.values import cut
from queuesight.solver.curves import KNEE
from queuesight.solver.layout import NONE
from queuesight.solver.means import Solution
from queuesight.solver.solution import solve

SLACK = 0.003  # the share of a latency, in waiting for a thread, that a derivative may ignore


class Groups(NamedTuple):
    """Nudges that share a solve."""

    number: Ints  # by nudge: of its group
    host: Ints  # by nudge: the processor on which alone it acts, or NONE if it has a group to itself
    size: int


def without_slack_pools(network: Network, solution: Solution, values: Floats) -> Floats:
    """`values`, with unlimited threads in each row in which hardly a request waits for one.

    Such a row responds to a small change as it did, and is solved far more quickly.
    """
    values = values.copy()
    np.copyto(values[..., network.spans["threads"]], np.inf, where=_slack(solution).all(axis=-1, keepdims=True))
    return values


def _slack(solution: Solution) -> Flags:
    return solution.thread_wait <= SLACK * solution.latency


def differences(
    network: Network,
    rows: Floats,
    places: Ints,
    sizes: Floats,
    further: Sequence[Floats] = (),
    wanted: Ints | None = None,
) -> tuple[Floats, Floats]:
    """Each row's measurements; and by nudge and row, how their logarithms change, or those of the `wanted` alone.

    A nudge adds one of the small `sizes` to the value at its place. `further` ones add a whole vector.
    """
    rows, steps = np.ascontiguousarray(rows), np.array(further).reshape(-1, rows.shape[1])

    def nudged(start: Floats, *, separable: bool) -> tuple[Groups, Solution]:
        groups = _groups(network, places.tobytes(), len(steps), separable)
        stack = np.empty((len(rows), 2 + groups.size, rows.shape[1]))
        _nudge(rows, start, places, sizes, steps, groups.number, stack)
        return groups, solve(network, stack.reshape(-1, rows.shape[1]))

    if network.open_and_shared:  # first hope for slack pools and no overload
        unpooled, separable = rows.copy(), not network.concurrent
        unpooled[:, network.spans["threads"]] = np.inf
        groups, solved = nudged(unpooled, separable=separable)
        if np.count_nonzero(solved.thread_wait) and not _slack(solved).all():
            groups, solved = nudged(rows, separable=False)
        elif separable and np.count_nonzero(solved.offered >= KNEE):  # then all load is cut back, on every processor
            groups, solved = nudged(unpooled, separable=False)
    else:
        groups, solved = nudged(rows, separable=False)
    measurements = solved.measurements.reshape(len(rows), 2 + groups.size, -1)
    wanted = np.arange(measurements.shape[2]) if wanted is None else wanted
    changes = np.empty((len(groups.number), len(rows), len(wanted)))
    _tell_apart(network.shape, rows, measurements, groups.number, groups.host, wanted, changes)
    return measurements[:, 0], changes


@lru_cache(1024)
def _groups(network: Network, places: bytes, further: int, separable: bool) -> Groups:
    """The n-th nudge of each processor is in group n. Those that act more widely follow."""
    hosts = np.full(len(network.values), NONE)
    if separable:
        for quantity in ("background", *Habits._fields):
            hosts[network.spans[quantity]] = range(len(network.processors))
        hosts[network.spans["demand"]] = hosts[network.spans["delay"]] = network.hosts
    host = np.append(hosts[np.frombuffer(places, np.int64)], np.full(further, NONE))
    number = np.array([np.count_nonzero(host[:i] == own) for i, own in enumerate(host)], np.int64)
    number[host == NONE] += number[host != NONE].max(initial=-1) + 1
    return Groups(number, host, int(number.max(initial=-1)) + 1)


@kernel
def _nudge(rows: Floats, start: Floats, places: Ints, sizes: Floats, steps: Floats, group: Ints, stack: Floats) -> None:
    """Stack each row; then its `start`; then that with the nudges of each group."""
    for row in range(len(rows)):
        for copy in range(stack.shape[1]):
            for i, value in enumerate(start[row] if copy else rows[row]):
                stack[row, copy, i] = value
        for nudge, place in enumerate(places):
            stack[row, 2 + group[nudge], place] += sizes[nudge]
        for nudge, step in enumerate(steps, len(places)):
            for i, size in enumerate(step):
                stack[row, 2 + group[nudge], i] += size


@kernel
def _tell_apart(
    shape: Shape, rows: Floats, measurements: Floats, group: Ints, host: Ints, wanted: Ints, changes: Floats
) -> None:
    together, alone = np.empty(measurements.shape[2]), np.empty(measurements.shape[2])
    for row in range(len(rows)):
        before, calls = measurements[row, 1], cut(shape, rows[row]).calls
        for nudge in range(len(group)):
            for m in range(len(before)):
                together[m] = alone[m] = measurements[row, 2 + group[nudge], m] - before[m]
            if host[nudge] != NONE:
                _share_of(shape, calls, before, together, host[nudge], alone)
            for i, m in enumerate(wanted):
                ratio = (before[m] + alone[m] + 1e-30) / (before[m] + 1e-30)
                changes[nudge, row, i] = math.log(max(ratio, 1e-30)) if alone[m] else 0.0


@leaf
def _share_of(shape: Shape, calls: Floats, before: Floats, together: Floats, p: int, alone: Floats) -> None:
    """Of a change in the measurements, the part that comes from processor p. Their order is that of `read_out`."""
    processors, entries = len(shape.discipline), len(shape.task)
    busy_threads, latency, throughput = 2 * processors, len(before) - 2 * entries, len(before) - entries
    alone.fill(0.0)
    alone[p], alone[processors + p] = together[p], together[processors + p]
    for e in range(entries - 1, -1, -1):
        own, passed_on = together[latency + e], 0.0
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            own -= calls[c] * together[latency + shape.callee[c]]
            passed_on += calls[c] * alone[latency + shape.callee[c]]
        alone[latency + e] = passed_on + (own if shape.processor[shape.task[e]] == p else 0.0)
        alone[busy_threads + shape.task[e]] += before[throughput + e] * alone[latency + e]
