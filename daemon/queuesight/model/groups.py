"""One group of jobs as a closed network of the stations it visits. Other groups are its open background load.

`home` is the processor whose replica the group runs on. Work there stays on that replica; work elsewhere is split
evenly over all replicas.
"""

import math
from typing import NamedTuple

import numpy as np

from queuesight.arrays import Floats, inner, leaf
from queuesight.model.curves import join, with_background
from queuesight.model.layout import TRICKLE, Layout, Traffic, turns
from queuesight.model.network import FCFS, PS, Shape, Values


class Hints(NamedTuple):
    """What an earlier pass learned of the stations where jobs queue in turn. All zeros assumes nothing."""

    extra: Floats  # by group and station: the wait that uneven service times add, or even ones save
    waiting: Floats  # by station: the share of a visit that is spent in the queue


class Pass(NamedTuple):
    """The tables that one pass over the model fills in."""

    layout: Layout
    traffic: Traffic
    curve: Floats  # by station
    found: Floats  # by station: the views of all its arrivals, weighted by their rates
    wait: Floats  # by group and station: the time in the queue, for a unit of work
    service: Floats  # the time in service
    swing: Floats  # the part of the wait that comes from fluctuation, not from a standing backlog
    cycle: Floats  # one number: the mean time of a user's request


@inner
def find_work(shape: Shape, v: Values, z: Pass, hints: Hints, group: int, reach: Floats, rate: float) -> Floats:
    """The work that one of a group's requests brings to each station; then its pure delay, and its extra wait."""
    processors, layout = len(shape.discipline), z.layout
    work = np.zeros(len(layout.host) + 2)
    for e in range(len(reach)):
        if reach[e] == 0:
            continue
        t, visits = shape.task[e], reach[e] / rate
        p = shape.processor[t]
        if layout.limited[t] and t != group:
            s, bare = processors + t, layout.bare[e]
        else:
            work[-2] += visits * v.delay[e]
            if shape.discipline[p] != FCFS:
                work[p if shape.discipline[p] == PS else -2] += visits * (v.demand[e] + TRICKLE)
                continue
            s, bare = p, (v.demand[e] + TRICKLE) / turns(v, layout, e)
            visits *= turns(v, layout, e)
        # A queue delays all visits alike; only the time in service goes by their size.
        work[s] += visits * (hints.waiting[s] + (1 - hints.waiting[s]) * bare / z.traffic.size[s])
        work[-1] += visits * hints.extra[group, s]
    return work


@leaf
def _others(v: Values, z: Pass, s: int, own: float) -> float:
    """The open load that stands for all work at station s but `own`.

    No more than K jobs can be there, so their queue is ρ + ... + ρᴷ, and not the whole series ρ / (1 − ρ).
    """
    chores = v.background[s] / z.traffic.size[s] if s < len(v.background) else 0.0
    others, m, crowd = max(z.traffic.load[s] - own - chores, 0.0), z.layout.servers[s], z.layout.crowd[s]
    capacity = (m + 1) / z.curve[s, m] - chores
    if crowd == math.inf or others <= 1e-10 * capacity or capacity <= 0:
        return float(chores + others)
    log = math.log(others / capacity)
    queue = max(crowd, 1.0) if log == 0 else -math.expm1(max(crowd, 1.0) * log) / math.expm1(-log)
    return float(chores + capacity / (1 + 1 / queue))


@inner
def circulate(v: Values, z: Pass, home: int, work: Floats, rate: float, start: Floats) -> Floats:
    """Cycle times by population: first `start`, then one more row for each station replica that is joined to it."""
    host, rows, points = z.layout.host, 1, len(start)
    for s in range(len(host)):
        if work[s] > 0:
            rows += 1 if host[s] == home else int(v.replicas[host[s]])
    cycles, nothing, row = np.empty((rows, points)), np.zeros(0), 0
    for k in range(points):
        cycles[0, k] = start[k]
    for s in range(len(host)):
        if work[s] > 0:
            copies = 1 if host[s] == home else int(v.replicas[host[s]])
            others = _others(v, z, s, rate * work[s] / copies)
            curve = with_background(z.curve[s, : z.layout.servers[s] + 1], others, points, nothing, nothing)
            for _ in range(copies):
                join(cycles[row], curve, work[s] / copies, cycles[row + 1], nothing, nothing)
                row += 1
    return cycles


@inner
def mend_sharing(v: Values, z: Pass, home: int, work: Floats, rate: float, below: Floats, cycle: Floats) -> Floats:
    """Correct `cycle` where the group reaches a processor by several paths.

    Each path has taken the others for independent background, though they are the same jobs. Ignoring the pools on
    the way, solve the paths apart and together, and move the cycle time by the difference at the same throughput.

    `below` holds, by task, the work that a request to its pool brings to each processor, and last its delay. Returns
    the same for this group.
    """
    tasks, processors, points = len(below), len(v.cores), len(cycle)
    paths, whole = np.zeros((tasks + 1, len(work))), np.zeros(len(work))
    whole[-1] = work[-2]
    for t in range(tasks):
        whole[-1] += work[processors + t] * below[t, -1]
    shared = False
    for p in range(processors):
        for t in range(tasks + 1):
            paths[t, p] = work[processors + t] * below[t, p] if t < tasks else work[p]
            shared |= paths[t, p] > 0 and whole[p] > 0
            whole[p] += paths[t, p]
    if shared:
        apart = np.full(points, whole[-1])
        together = circulate(v, z, home, whole, rate, apart)[-1]
        for t in range(tasks + 1):
            apart = circulate(v, z, home, paths[t], rate, apart)[-1]
        inside = 0.0  # of the other jobs, those not waiting for a pool on the way
        for k in range(points):
            j = min(int(inside), k)
            nearby, share = min(j + 1, k), inside - j
            wrong = apart[j] + share * (apart[nearby] - apart[j])
            right = together[j] + share * (together[nearby] - together[j])
            inside = (k + 1) * min(wrong / cycle[k], 1.0)
            cycle[k] = max(cycle[k] - wrong, 0.0) + right * min(cycle[k] / wrong, 1.0)
    return whole


@inner
def observe(v: Values, z: Pass, home: int, work: Floats, rate: float, cycles: Floats, view: Floats, group: int) -> None:
    """Undo `circulate` station by station, to learn what the jobs of a group with this `view` meet at each."""
    host, row, points = z.layout.host, len(cycles) - 1, len(view)
    nothing, scratch = np.zeros(0), np.empty(points)
    for s in range(len(host) - 1, -1, -1):
        if work[s] == 0:
            continue
        copies, m = 1 if host[s] == home else int(v.replicas[host[s]]), z.layout.servers[s]
        others = _others(v, z, s, rate * work[s] / copies)
        curve = with_background(z.curve[s, : m + 1], others, points, nothing, nothing)
        seen, found, time = np.zeros(m + 1), np.zeros(m + 1), 0.0
        for _ in range(copies):
            row -= 1
            seen.fill(0.0)
            time = join(cycles[row], curve, work[s] / copies, scratch, view, seen)
        found[m] = seen[m]
        with_background(z.curve[s, : m + 1], others, points, seen, found)

        service = 0.0
        for j in range(m + 1):
            service += found[j] * z.curve[s, min(j, m - 1)]
            z.found[s, j] += z.traffic.rate[group] * work[s] * found[j]
        wait = max(time - service, 0.0)
        z.service[group, s], z.wait[group, s] = service, wait
        if found[m] > TRICKLE:
            # The queue's mean length over that of a geometric queue which is as often empty: 1 under open load.
            ahead = wait * (m + 1) / z.curve[s, m] / found[m]
            z.swing[group, s] = wait * min(ahead * found[m - 1] / (found[m - 1] + found[m]), 1.0)
