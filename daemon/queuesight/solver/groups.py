"""One group of jobs as a closed network of the stations it visits. Other groups are its open background load.

`home` is the processor whose replica the group runs on. Work there stays on that replica; work elsewhere is split
evenly over all replicas.
"""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import inner, leaf
from queuesight.model.network import DELAY, PS, Shape, Values
from queuesight.solver.curves import join, with_background
from queuesight.solver.layout import EPSILON, Layout, Traffic, cpu_visits


class Variability(NamedTuple):
    """What an earlier pass learned of the stations where jobs queue in turn. All zeros assumes nothing."""

    extra_wait: Floats  # by group and station: the wait that uneven service times add, or even ones save
    queued_share: Floats  # by station: the share of a visit that is spent in the queue


class Tables(NamedTuple):
    """The tables that one pass over the model fills in."""

    layout: Layout
    traffic: Traffic
    curve: Floats  # by station
    found: Floats  # by station: the views of all its arrivals, weighted by their rates
    wait: Floats  # by group and station: the time in the queue, for a unit of work
    service: Floats  # the time in service
    random_wait: Floats  # the part of the wait that comes from fluctuation, not from a standing backlog
    cycle: Floats  # one number: the mean time of a user's request


class Below(NamedTuple):
    """By task: what a request to its pool asks of everything under it."""

    work: Floats  # by processor
    delay: Floats


class Work(NamedTuple):
    """What one request of a group asks of the network."""

    at: Floats  # by station, in its units of work
    delay: float  # time at no station
    extra_wait: float  # from `Variability`


@inner
def find_work(
    shape: Shape, values: Values, tables: Tables, variability: Variability, group: int, flow: Floats, rate: float
) -> Work:
    """Service demands: the visit ratio V = flow / rate of each entry, times what a visit takes, summed by station."""
    processors, layout = len(shape.discipline), tables.layout
    at, delay, extra_wait = np.zeros(len(layout.host)), 0.0, 0.0
    for e in range(len(flow)):
        if flow[e] == 0:
            continue
        t, visits = shape.task[e], flow[e] / rate
        p = shape.processor[t]
        if layout.limited[t] and t != group:
            s, unloaded = processors + t, layout.unloaded[e]
        else:
            delay += visits * values.delay[e]
            if shape.discipline[p] == PS:
                at[p] += visits * (values.demand[e] + EPSILON)
                continue
            if shape.discipline[p] == DELAY:
                delay += visits * (values.demand[e] + EPSILON)
                continue
            s, unloaded = p, (values.demand[e] + EPSILON) / cpu_visits(values, layout, e)
            visits *= cpu_visits(values, layout, e)
        # A queue delays all visits alike; only the time in service goes by their size.
        queued = variability.queued_share[s]
        at[s] += visits * (queued + (1 - queued) * unloaded / tables.traffic.size[s])
        extra_wait += visits * variability.extra_wait[group, s]
    return Work(at, delay, extra_wait)


@leaf
def _others(values: Values, tables: Tables, s: int, own: float) -> float:
    """The open load that stands for all work at station s but `own`.

    No more than K jobs can be there, so their queue is ρ + ... + ρᴷ, and not the whole series ρ / (1 − ρ).
    """
    background = values.background[s] / tables.traffic.size[s] if s < len(values.background) else 0.0
    others, m, most_jobs = (
        max(tables.traffic.load[s] - own - background, 0.0),
        tables.layout.servers[s],
        tables.layout.most_jobs[s],
    )
    capacity = (m + 1) / tables.curve[s, m] - background
    if most_jobs == math.inf or others <= 1e-10 * capacity or capacity <= 0:
        return float(background + others)
    log = math.log(others / capacity)
    queue = max(most_jobs, 1.0) if log == 0 else -math.expm1(max(most_jobs, 1.0) * log) / math.expm1(-log)
    return float(background + capacity / (1 + 1 / queue))


@inner
def aggregate(values: Values, tables: Tables, home: int, work: Floats, rate: float, start: Floats) -> Floats:
    """Cycle times by population: first `start`, then one more row for each station replica that is joined to it.

    The last row is the flow-equivalent server of the whole (Norton's theorem; Chandy, Herzog and Woo, 1975).
    """
    host, rows, points = tables.layout.host, 1, len(start)
    for s in range(len(host)):
        if work[s] > 0:
            rows += 1 if host[s] == home else int(values.replicas[host[s]])
    cycles, nothing, row = np.empty((rows, points)), np.zeros(0), 0
    for k in range(points):
        cycles[0, k] = start[k]
    for s in range(len(host)):
        if work[s] > 0:
            copies = 1 if host[s] == home else int(values.replicas[host[s]])
            others = _others(values, tables, s, rate * work[s] / copies)
            curve = with_background(tables.curve[s, : tables.layout.servers[s] + 1], others, points, nothing, nothing)
            for _ in range(copies):
                join(cycles[row], curve, work[s] / copies, cycles[row + 1], nothing, nothing)
                row += 1
    return cycles


@inner
def correct_shared_paths(
    values: Values, tables: Tables, home: int, work: Work, rate: float, below: Below, cycle: Floats
) -> tuple[Floats, float]:
    """Correct `cycle` where the group reaches a processor by several paths.

    Each path has taken the others for independent background, though they are the same jobs. Ignoring the pools on
    the way, solve the paths apart and together, and move the cycle time by the difference at the same throughput:
    cycle ← max(cycle − apart, 0) + together · min(cycle / apart, 1).

    Returns this group's own row of `below`.
    """
    tasks, processors, points = len(below.delay), len(values.cores), len(cycle)
    paths, whole, delay = np.zeros((tasks + 1, len(work.at))), np.zeros(len(work.at)), work.delay
    for t in range(tasks):
        delay += work.at[processors + t] * below.delay[t]
    shared = False
    for p in range(processors):
        for t in range(tasks + 1):
            paths[t, p] = work.at[processors + t] * below.work[t, p] if t < tasks else work.at[p]
            shared |= paths[t, p] > 0 and whole[p] > 0
            whole[p] += paths[t, p]
    if shared:
        apart = np.full(points, delay)
        together = aggregate(values, tables, home, whole, rate, apart)[-1]
        for t in range(tasks + 1):
            apart = aggregate(values, tables, home, paths[t], rate, apart)[-1]
        inside = 0.0  # of the other jobs, those not waiting for a pool on the way
        for k in range(points):
            j = min(int(inside), k)
            nearby, share = min(j + 1, k), inside - j
            apart_time = apart[j] + share * (apart[nearby] - apart[j])
            together_time = together[j] + share * (together[nearby] - together[j])
            inside = (k + 1) * min(apart_time / cycle[k], 1.0)
            cycle[k] = max(cycle[k] - apart_time, 0.0) + together_time * min(cycle[k] / apart_time, 1.0)
    return whole, delay


@inner
def disaggregate(
    values: Values, tables: Tables, home: int, work: Floats, rate: float, cycles: Floats, view: Floats, group: int
) -> None:
    """Undo `aggregate` station by station, to learn what the jobs of a group with this `view` meet at each.

    By the arrival theorem, the residence time at a station is Σ found[j] · curve[j], over the j jobs found there.
    """
    host, row, points = tables.layout.host, len(cycles) - 1, len(view)
    nothing, scratch = np.zeros(0), np.empty(points)
    for s in range(len(host) - 1, -1, -1):
        if work[s] == 0:
            continue
        copies, m = 1 if host[s] == home else int(values.replicas[host[s]]), tables.layout.servers[s]
        others = _others(values, tables, s, rate * work[s] / copies)
        curve = with_background(tables.curve[s, : m + 1], others, points, nothing, nothing)
        seen, found, time = np.zeros(m + 1), np.zeros(m + 1), 0.0
        for _ in range(copies if row > copies else 1):  # all meet the same, so the rest only serve later stations
            row -= 1
            seen.fill(0.0)
            time = join(cycles[row], curve, work[s] / copies, scratch, view, seen)
        found[m] = seen[m]
        with_background(tables.curve[s, : m + 1], others, points, seen, found)

        service = 0.0
        for j in range(m + 1):
            service += found[j] * tables.curve[s, min(j, m - 1)]
            tables.found[s, j] += tables.traffic.rate[group] * work[s] * found[j]
        wait = max(time - service, 0.0)
        tables.service[group, s], tables.wait[group, s] = service, wait
        if found[m] > EPSILON:
            # The queue's mean length over that of a geometric queue which is as often empty: 1 under open load.
            ahead = wait * (m + 1) / tables.curve[s, m] / found[m]
            tables.random_wait[group, s] = wait * min(ahead * found[m - 1] / (found[m - 1] + found[m]), 1.0)
