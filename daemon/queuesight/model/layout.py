"""See a layered model as groups of jobs and the stations they visit.

A *station* is a processor, or the thread pool of a task; processors are numbered first. A pool that its callers can
never fill is no station: its work counts as theirs. A *group* is a set of jobs that circulate together. Groups are
numbered by task, for those that hold a thread of its pool; then come all open arrivals, and then all users.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from queuesight.arrays import Flags, Floats, Ints, inner, leaf
from queuesight.model.network import CLOSED, DELAY, FCFS, OPEN, UNLOADED, Shape, Values

TRICKLE = 1e-12  # added to flows and times, so that an idle entry still has a mix and a latency
NOBODY = cast(
    int, np.int64(-1)
)  # no task or processor; typed, or numba would compile each function again for the literal


class Layout(NamedTuple):
    """What holds whatever the throughputs are."""

    limited: Flags  # by task: is its pool a station?
    host: Ints  # by station: the processor on whose replicas it lives
    servers: Ints  # by station
    crowd: Floats  # by station: the most jobs that can be at one replica at once
    front: Flags  # by entry: has it load from outside, or else no caller at all?
    slices: Floats  # by entry: how many times it takes the CPU
    bare: Floats  # by entry: its time when nothing queues


class Traffic(NamedTuple):
    """What follows from the throughputs alone."""

    flow: Floats  # by entry: requests a second
    reach: Floats  # by group and entry: the part of that flow which the group sends or serves
    rate: Floats  # by group: requests a second, at one replica
    load: Floats  # by station: work a second at one replica; visits where jobs queue in turn, and else CPU seconds
    size: Floats  # by station: the bare time of a unit of work


@inner
def lay_out(shape: Shape, v: Values) -> Layout:
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    host, servers = np.arange(processors + tasks), np.ones(processors + tasks, np.int64)
    crowd, everyone = np.zeros(processors + tasks), 0.0
    callers = crowd[processors:]
    for e in range(entries):
        outside = math.inf if shape.load[e] == OPEN else np.ceil(v.users[e])
        callers[shape.task[e]] += outside
        everyone += outside

    limited, front, counted = np.zeros(tasks, np.bool_), np.ones(entries, np.bool_), np.full(tasks, -1)
    for e in range(entries):
        t = shape.task[e]
        p = host[processors + t] = shape.processor[t]
        servers[p] = 1 if shape.discipline[p] == DELAY else math.ceil(v.cores[p])
        limited[t] = v.threads[t] < min(callers[t], everyone)
        if limited[t]:
            servers[processors + t] = int(v.threads[t])
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            callee = shape.callee[c]
            front[callee] = shape.load[callee] != UNLOADED
            target = shape.task[callee]
            if counted[target] != t:
                counted[target] = t
                callers[target] += min(callers[t], v.threads[t]) * (
                    1 if shape.processor[target] == p else v.replicas[p]
                )

    for t in range(tasks):
        crowd[shape.processor[t]] += min(callers[t], v.threads[t])
    for s in range(processors + tasks):
        crowd[s] = min(crowd[s], everyone)

    slices, bare = np.ones(entries), np.zeros(entries)
    for e in range(entries - 1, -1, -1):
        p = shape.processor[shape.task[e]]
        bare[e] = TRICKLE + v.delay[e] + v.demand[e] / (1 if shape.discipline[p] == DELAY else min(v.cores[p], 1))
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            slices[e] += v.calls[c]
            bare[e] += v.calls[c] * bare[shape.callee[c]]
    return Layout(limited, host, servers, crowd, front, slices, bare)


@leaf
def spread(shape: Shape, v: Values, stops: Flags, holder: int, flow: Floats) -> None:
    """Pass `flow`, by entry, down the calls, but not through the tasks in `stops` other than `holder`."""
    for e in range(len(flow)):
        if flow[e] > 0 and (shape.task[e] == holder or not stops[shape.task[e]]):
            for c in range(shape.first_call[e], shape.first_call[e + 1]):
                flow[shape.callee[c]] += flow[e] * (v.calls[c] + TRICKLE)


@inner
def route(shape: Shape, v: Values, layout: Layout, outside: Floats) -> Traffic:
    """The traffic when requests from outside come at the rates `outside`, by entry."""
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    flow, reach, rate = np.zeros(entries), np.zeros((tasks + 2, entries)), np.zeros(tasks + 2)
    load, size = np.zeros(processors + tasks), np.zeros(processors + tasks)
    for e in range(entries):
        if layout.front[e]:
            group = tasks + (shape.load[e] == CLOSED)
            flow[e] = reach[group, e] = outside[e] + TRICKLE
            rate[group] += flow[e]
    spread(shape, v, np.zeros(tasks, np.bool_), NOBODY, flow)

    for e in range(entries):
        t = shape.task[e]
        p = shape.processor[t]
        each = flow[e] / v.replicas[p]
        if layout.limited[t]:
            reach[t, e] = flow[e]
        rate[t] += each
        load[processors + t] += each
        size[processors + t] += each * layout.bare[e]
        size[p] += each * (v.demand[e] + TRICKLE)
        load[p] += each * (turns(v, layout, e) if shape.discipline[p] == FCFS else v.demand[e] + TRICKLE)
    for s in range(processors + tasks):
        size[s] = size[s] / load[s] if load[s] > 0 else 1.0
    for p in range(processors):
        load[p] += v.background[p] / size[p]
    for group in range(tasks + 2):
        spread(shape, v, layout.limited, group, reach[group])
    return Traffic(flow, reach, rate, load, size)


@leaf
def turns(v: Values, layout: Layout, e: int) -> float:
    """How often a request to entry e queues for a first-come-first-served CPU."""
    return float(layout.slices[e]) if v.demand[e] > 0 else TRICKLE
