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

from queuesight.common.arrays import Floats, Ints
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
    waits = np.count_nonzero(solution.thread_wait)
    slack = (solution.thread_wait <= SLACK * solution.latency).all(axis=-1, keepdims=True) if waits else True
    values = values.copy()
    np.copyto(values[..., network.spans["threads"]], np.inf, where=slack)
    return values


def differences(
    network: Network, rows: Floats, places: Ints, sizes: Floats, wanted: Ints, further: Sequence[Floats] = ()
) -> tuple[Floats, Floats]:
    """Each row's measurements; and by nudge and row, how the logarithms of those `wanted` change.

    A nudge adds one of the small `sizes` to the value at its place. `further` ones add a whole vector.
    """
    rows, steps = np.ascontiguousarray(rows), np.array(further).reshape(-1, rows.shape[1])
    # The first try hopes for slack pools and no overload.
    pools, separable = not network.open_and_shared, network.open_and_shared and not network.concurrent
    while True:
        groups, threads = _groups(network, places.tobytes(), len(steps), separable), network.spans["threads"]
        stack, last = np.empty((len(rows), 2 + groups.size, rows.shape[1])), threads.start if pools else threads.stop
        _nudge(rows, places, sizes, steps, groups.number, threads.start, last, stack)
        solved = solve(network, stack.reshape(-1, rows.shape[1]))
        if not pools and np.count_nonzero(solved.thread_wait) and (solved.thread_wait > SLACK * solved.latency).any():
            pools, separable = True, False
        elif separable and np.count_nonzero(solved.offered >= KNEE):  # then all load is cut back, on every processor
            separable = False
        else:
            break
    measurements = solved.measurements.reshape(len(rows), 2 + groups.size, -1)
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
def _nudge(
    rows: Floats, places: Ints, sizes: Floats, steps: Floats, group: Ints, first: int, last: int, stack: Floats
) -> None:
    """Stack each row as it is; then with the threads from `first` to `last` unlimited; then that for each group."""
    for row in range(len(rows)):
        for copy in range(stack.shape[1]):
            for i, value in enumerate(rows[row]):
                stack[row, copy, i] = math.inf if copy and first <= i < last else value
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
