"""One pass over a layered model at given throughputs: curves from the bottom up, then views from the top down."""

import math

import numpy as np

from queuesight.arrays import Floats, inner
from queuesight.model.curves import population_view
from queuesight.model.groups import Hints, Pass, circulate, find_work, mend_sharing, observe
from queuesight.model.layout import NOBODY, TRICKLE, Layout, Traffic, turns
from queuesight.model.network import CLOSED, FCFS, PS, Shape, Values


@inner
def _cycles(v: Values, z: Pass, home: int, work: Floats, rate: float, points: int) -> Floats:
    """`circulate` with the extra wait as a delay. A saving takes off the share that as much delay would add."""
    delay, extra = work[-2], work[-1]
    cycles = circulate(v, z, home, work, rate, np.full(points, delay + max(extra, 0.0)))
    if extra < 0:
        slower = circulate(v, z, home, work, rate, np.full(points, delay - extra))
        for k in range(points):
            cycles[-1, k] *= cycles[-1, k] / slower[-1, k]
    return cycles


@inner
def sweep(shape: Shape, v: Values, layout: Layout, traffic: Traffic, hints: Hints) -> Pass:
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    by_station, by_group = (processors + tasks, layout.servers.max() + 1), (tasks + 2, processors + tasks)
    z = Pass(
        layout,
        traffic,
        curve=np.zeros(by_station),
        found=np.zeros(by_station),
        wait=np.zeros(by_group),
        service=np.zeros(by_group),
        swing=np.zeros(by_group),
        cycle=np.zeros(1),
    )
    for p in range(processors):
        for j in range(layout.servers[p] + 1):
            z.curve[p, j] = max(1.0, (j + 1) / v.cores[p]) * traffic.size[p]

    works, cycles = [np.zeros(0)] * tasks, [np.zeros((0, 0))] * tasks
    below = np.zeros((tasks, processors + tasks + 2))
    for t in range(tasks - 1, -1, -1):
        if layout.limited[t]:
            s, p, m = processors + t, shape.processor[t], layout.servers[processors + t]
            works[t] = find_work(shape, v, z, hints, t, traffic.reach[t], traffic.rate[t] * v.replicas[p])
            cycles[t] = _cycles(v, z, p, works[t], traffic.rate[t], m)
            whole = mend_sharing(v, z, p, works[t], traffic.rate[t], below, cycles[t][-1])
            for i in range(len(whole)):
                below[t, i] = whole[i]
            for j in range(m):
                z.curve[s, j] = cycles[t][-1, j]
            z.curve[s, m] = z.curve[s, m - 1] * (m + 1) / m

    # All users count as one class with their mean mix and think time. Open load is their background; a trickle of
    # it is mixed in, so that the same cycle times also tell what open arrivals meet.
    opened, closed = tasks, tasks + 1
    rate, users, think, mix = traffic.rate[closed] + TRICKLE, 0.0, TRICKLE, np.zeros(entries)
    trickle = TRICKLE * rate / (traffic.rate[opened] + TRICKLE)
    for e in range(entries):
        mix[e] = traffic.reach[closed, e] + traffic.reach[opened, e] * trickle
        if shape.load[e] == CLOSED:
            users += v.users[e]
            think += v.think[e] * traffic.flow[e] / rate
    work = find_work(shape, v, z, hints, closed, mix, rate)
    top = _cycles(v, z, NOBODY, work, rate, math.ceil(users) + 1)
    mend_sharing(v, z, NOBODY, work, rate, below, top[-1])
    for group in (opened, closed):
        if traffic.rate[group] > 0:
            view = population_view(top[-1], users if group == opened else max(users - 1, 0.0), think)
            z.cycle[0] = 0.0
            for k in range(len(view)):
                z.cycle[0] += view[k] * top[-1, k]
            observe(v, z, NOBODY, work, rate, top, view, group)

    for t in range(tasks):
        if layout.limited[t]:
            s, m = processors + t, layout.servers[processors + t]
            view, arrivals = np.zeros(m), z.found[s].sum()
            for j in range(m + 1):
                view[min(j, m - 1)] += z.found[s, j] / arrivals  # a job that had to wait is served beside m − 1
            observe(v, z, shape.processor[t], works[t], traffic.rate[t], cycles[t], view, t)
    return z


@inner
def add_up(shape: Shape, v: Values, z: Pass, hints: Hints) -> Floats:
    """Rows, by entry: its latency, and of that the wait for a thread and the time on or waiting for the CPU."""
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    layout, traffic = z.layout, z.traffic
    times, mine, held = np.zeros((3, entries)), np.zeros((3, entries)), np.zeros((3, entries))
    mean_held = np.zeros(tasks)
    for turn in range(tasks + 2):
        group, total = tasks - 1 - turn if turn < tasks else turn, 0.0
        for e in range(entries - 1, -1, -1):
            if traffic.reach[group, e] == 0:
                continue
            t = shape.task[e]
            p, s = shape.processor[t], processors + t
            if layout.limited[t] and t != group:
                wait, scale = max(z.wait[group, s] + hints.extra[group, s], 0.0), z.service[group, s] / mean_held[t]
                mine[0, e], mine[1, e], mine[2, e] = wait + held[0, e] * scale, wait, held[2, e] * scale
            else:
                cpu = v.demand[e]
                if shape.discipline[p] == PS:
                    cpu *= z.wait[group, p] + z.service[group, p]
                elif shape.discipline[p] == FCFS:
                    cpu *= z.service[group, p] / traffic.size[p]
                    cpu += turns(v, layout, e) * max(z.wait[group, p] + hints.extra[group, p], 0.0)
                mine[0, e], mine[1, e], mine[2, e] = TRICKLE + cpu + v.delay[e], 0.0, cpu
                for c in range(shape.first_call[e], shape.first_call[e + 1]):
                    mine[0, e] += v.calls[c] * mine[0, shape.callee[c]]
            if t == group:
                held[0, e], held[2, e] = mine[0, e], mine[2, e]
                mean_held[t] += traffic.flow[e] / (traffic.rate[t] * v.replicas[p]) * mine[0, e]
            elif shape.load[e] == CLOSED:
                total += traffic.flow[e] * mine[0, e]
        # The parts must add up to the users' cycle time, or a saturated station would pass more than it can.
        scale = z.cycle[0] * traffic.rate[group] / total if group == tasks + 1 and total > 0 else 1.0
        for e in range(entries):
            if shape.task[e] != group:
                for row in range(3):
                    times[row, e] += traffic.reach[group, e] / traffic.flow[e] * scale * mine[row, e]
    return times
