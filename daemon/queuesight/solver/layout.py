"""See a layered model as groups of jobs and the stations they visit.

A *station* is a processor, or the thread pool of a task; processors are numbered first. A pool that its callers can
never fill is no station: its work counts as theirs. A *group* is a set of jobs that aggregate together. Groups are
numbered by task, for those that hold a thread of its pool; then come all open arrivals, and then all users.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.compiled import inner, leaf
from queuesight.model.network import CLOSED, DELAY, FCFS, OPEN, UNLOADED, Shape, Values

EPSILON = 1e-12  # added to flows and times, so that an idle entry still has a mix and a latency
# No task or processor. It is typed, or numba would compile each function again for the literal.
NONE = cast(int, np.int64(-1))


class Layout(NamedTuple):
    """What holds whatever the throughputs are."""

    limited: Flags  # by task: is its pool a station?
    host: Ints  # by station: the processor on whose replicas it lives
    servers: Ints  # by station
    most_jobs: Floats  # by station: the most jobs that can be at one replica at once
    front: Flags  # by entry: has it load from outside, or else no caller at all?
    slices: Floats  # by entry: how many times it takes the CPU
    unloaded: Floats  # by entry: its time when nothing queues


class Traffic(NamedTuple):
    """What follows from the throughputs alone."""

    flow: Floats  # by entry: requests a second
    group_flow: Floats  # by group and entry: the part of that flow which the group sends or serves
    rate: Floats  # by group: requests a second, at one replica
    load: Floats  # by station: work a second at one replica; visits where jobs queue in turn, and else CPU seconds
    size: Floats  # by station: the unloaded time of a unit of work


class Times(NamedTuple):
    """By entry, in seconds."""

    latency: Floats
    thread_wait: Floats  # the part of it before a thread is free
    cpu: Floats  # the part of it on, or waiting for, the entry's own processor


@leaf
def open_group(shape: Shape) -> int:
    return len(shape.processor)


@leaf
def user_group(shape: Shape) -> int:
    return len(shape.processor) + 1


@inner
def no_times(entries: int) -> Times:
    return Times(np.zeros(entries), np.zeros(entries), np.zeros(entries))


@inner
def lay_out(shape: Shape, values: Values) -> Layout:
    """Find the stations, and each entry's unloaded time T = delay + demand / min(cores, 1) + Σ calls · T(callee)."""
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    host, servers = np.arange(processors + tasks), np.ones(processors + tasks, np.int64)
    most_jobs, everyone = np.zeros(processors + tasks), 0.0
    callers = most_jobs[processors:]
    for e in range(entries):
        outside = math.inf if shape.load[e] == OPEN else np.ceil(values.users[e])
        callers[shape.task[e]] += outside
        everyone += outside

    limited, front, counted = np.zeros(tasks, np.bool_), np.ones(entries, np.bool_), np.full(tasks, -1)
    for e in range(entries):
        t = shape.task[e]
        p = host[processors + t] = shape.processor[t]
        servers[p] = 1 if shape.discipline[p] == DELAY else math.ceil(values.cores[p])
        limited[t] = values.threads[t] < min(callers[t], everyone)
        if limited[t]:
            servers[processors + t] = int(values.threads[t])
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            callee = shape.callee[c]
            front[callee] = shape.load[callee] != UNLOADED
            target = shape.task[callee]
            if counted[target] != t:
                counted[target] = t
                callers[target] += min(callers[t], values.threads[t]) * (
                    1 if shape.processor[target] == p else values.replicas[p]
                )

    for t in range(tasks):
        most_jobs[shape.processor[t]] += min(callers[t], values.threads[t])
    for s in range(processors + tasks):
        most_jobs[s] = min(most_jobs[s], everyone)

    slices, unloaded = np.ones(entries), np.zeros(entries)
    for e in range(entries - 1, -1, -1):
        p = shape.processor[shape.task[e]]
        unloaded[e] = (
            EPSILON
            + values.delay[e]
            + values.demand[e] / (1 if shape.discipline[p] == DELAY else min(values.cores[p], 1))
        )
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            slices[e] += values.calls[c]
            unloaded[e] += values.calls[c] * unloaded[shape.callee[c]]
    return Layout(limited, host, servers, most_jobs, front, slices, unloaded)


@leaf
def propagate(shape: Shape, values: Values, stops: Flags, holder: int, flow: Floats) -> None:
    """The forced flow law, X(callee) += X(caller) · calls, but not through tasks in `stops` other than `holder`."""
    for e in range(len(flow)):
        if flow[e] > 0 and (shape.task[e] == holder or not stops[shape.task[e]]):
            for c in range(shape.first_call[e], shape.first_call[e + 1]):
                flow[shape.callee[c]] += flow[e] * (values.calls[c] + EPSILON)


@inner
def route(shape: Shape, values: Values, layout: Layout, outside: Floats) -> Traffic:
    """The traffic when requests from outside come at the rates `outside`, by entry.

    By the utilisation law, a station's `load` times its `size` is Σ X · D / replicas over its entries.
    """
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    flow, group_flow, rate = np.zeros(entries), np.zeros((tasks + 2, entries)), np.zeros(tasks + 2)
    load, size = np.zeros(processors + tasks), np.zeros(processors + tasks)
    for e in range(entries):
        if layout.front[e]:
            group = user_group(shape) if shape.load[e] == CLOSED else open_group(shape)
            flow[e] = group_flow[group, e] = outside[e] + EPSILON
            rate[group] += flow[e]
    propagate(shape, values, np.zeros(tasks, np.bool_), NONE, flow)

    for e in range(entries):
        t = shape.task[e]
        p = shape.processor[t]
        each = flow[e] / values.replicas[p]
        if layout.limited[t]:
            group_flow[t, e] = flow[e]
        rate[t] += each
        load[processors + t] += each
        size[processors + t] += each * layout.unloaded[e]
        size[p] += each * (values.demand[e] + EPSILON)
        load[p] += each * (cpu_visits(values, layout, e) if shape.discipline[p] == FCFS else values.demand[e] + EPSILON)
    for s in range(processors + tasks):
        size[s] = size[s] / load[s] if load[s] > 0 else 1.0
    for p in range(processors):
        load[p] += values.background[p] / size[p]
    for group in range(tasks + 2):
        propagate(shape, values, layout.limited, group, group_flow[group])
    return Traffic(flow, group_flow, rate, load, size)


@leaf
def cpu_visits(values: Values, layout: Layout, e: int) -> float:
    """How often a request to entry e queues for a first-come-first-served CPU."""
    return float(layout.slices[e]) if values.demand[e] > 0 else EPSILON
