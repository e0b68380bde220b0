"""One pass over a layered model at given throughputs: curves from the bottom up, then views from the top down."""

import math

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import inner
from queuesight.model.network import CLOSED, FCFS, PS, Shape, Values
from queuesight.solver.curves import population_view
from queuesight.solver.groups import (
    Below,
    Tables,
    Variability,
    Work,
    aggregate,
    correct_shared_paths,
    disaggregate,
    find_work,
)
from queuesight.solver.layout import EPSILON, NONE, Layout, Times, Traffic, cpu_visits, no_times, open_group, user_group
from queuesight.solver.quota import effective_cores

NEVER = 1e-10  # a chance of more users in the system that is left out


@inner
def _cycles(values: Values, tables: Tables, home: int, work: Work, rate: float, points: int) -> Floats:
    """`aggregate` with the extra wait w as a delay. A saving is taken as C(d − w) ≈ C(d)² / C(d + w)."""
    delay, extra = work.delay, work.extra_wait
    cycles = aggregate(values, tables, home, work.at, rate, np.full(points, delay + max(extra, 0.0)))
    if extra < 0:
        slower = aggregate(values, tables, home, work.at, rate, np.full(points, delay - extra))
        for k in range(points):
            cycles[-1, k] *= cycles[-1, k] / slower[-1, k]
    return cycles


@inner
def sweep(shape: Shape, values: Values, layout: Layout, traffic: Traffic, variability: Variability) -> Tables:
    """A processor's curve is max(1, (j + 1) / cores) times its unit of work; a pool's is its group's cycle times."""
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    by_station, by_group = (processors + tasks, max(layout.servers) + 1), (tasks + 2, processors + tasks)
    tables = Tables(
        layout,
        traffic,
        curve=np.zeros(by_station),
        found=np.zeros(by_station),
        wait=np.zeros(by_group),
        service=np.zeros(by_group),
        random_wait=np.zeros(by_group),
        cycle=np.zeros(1),
    )
    for p in range(processors):
        cores = effective_cores(shape, values, traffic, p)
        for j in range(layout.servers[p] + 1):
            tables.curve[p, j] = max(1.0, (j + 1) / cores) * traffic.size[p]

    works, cycles = [np.zeros(0)] * tasks, [np.zeros((0, 0))] * tasks
    below = Below(np.zeros((tasks, processors)), np.zeros(tasks))
    for t in range(tasks - 1, -1, -1):
        if layout.limited[t]:
            s, p, m = processors + t, shape.processor[t], layout.servers[processors + t]
            total_rate = traffic.rate[t] * values.replicas[p]
            work = find_work(shape, values, tables, variability, t, traffic.group_flow[t], total_rate)
            works[t], cycles[t] = work.at, _cycles(values, tables, p, work, traffic.rate[t], m)
            whole, below.delay[t] = correct_shared_paths(values, tables, p, work, traffic.rate[t], below, cycles[t][-1])
            for i in range(processors):
                below.work[t, i] = whole[i]
            for j in range(m):
                tables.curve[s, j] = cycles[t][-1, j]
            tables.curve[s, m] = tables.curve[s, m - 1] * (m + 1) / m

    # All users count as one class with their mean mix and think time. Open load is their background; a trickle of
    # it is mixed in, so that the same cycle times also tell what open arrivals meet.
    opened, closed = open_group(shape), user_group(shape)
    rate, users, think, inside, mix = traffic.rate[closed] + EPSILON, 0.0, EPSILON, 0.0, np.zeros(entries)
    trickle = EPSILON * rate / (traffic.rate[opened] + EPSILON)
    for e in range(entries):
        mix[e] = traffic.group_flow[closed, e] + traffic.group_flow[opened, e] * trickle
        if shape.load[e] == CLOSED:
            users += values.users[e]
            inside += traffic.flow[e] * layout.unloaded[e]
            think += values.think[e] * traffic.flow[e] / rate
    work = find_work(shape, values, tables, variability, closed, mix, rate)
    points = math.ceil(min(users + 1, inside + 7 * math.sqrt(inside) + 10))  # enough for a Poisson number
    while True:  # most users are thinking, so the cycle times of large populations are seldom needed
        top = _cycles(values, tables, NONE, work, rate, points)
        correct_shared_paths(values, tables, NONE, work, rate, below, top[-1])
        if points >= users + 1 or population_view(top[-1], users, think)[-1] < NEVER:
            break
        points = min(math.ceil(users) + 1, 3 * points)
    for group in (opened, closed):
        if traffic.rate[group] > 0:
            view = population_view(top[-1], users if group == opened else max(users - 1, 0.0), think)
            tables.cycle[0] = 0.0
            for k in range(len(view)):
                tables.cycle[0] += view[k] * top[-1, k]
            disaggregate(values, tables, NONE, work.at, rate, top, view, group)

    for t in range(tasks):
        if layout.limited[t]:
            s, m = processors + t, layout.servers[processors + t]
            view, arrivals = np.zeros(m), tables.found[s].sum()
            for j in range(m + 1):
                view[min(j, m - 1)] += tables.found[s, j] / arrivals  # a job that had to wait is served beside m − 1
            disaggregate(values, tables, shape.processor[t], works[t], traffic.rate[t], cycles[t], view, t)
    return tables


@inner
def entry_times(shape: Shape, values: Values, tables: Tables, variability: Variability) -> Times:
    """Residence times from the bottom up: R = thread wait + delay + CPU residence + Σ calls · R(callee).

    Each group meets its own R at an entry, and the entry's is their mean, weighted by flow.
    """
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    layout, traffic = tables.layout, tables.traffic
    times, met, holding = no_times(entries), no_times(entries), no_times(entries)
    mean_holding = np.zeros(tasks)
    for turn in range(tasks + 2):
        group, total = tasks - 1 - turn if turn < tasks else turn, 0.0
        for e in range(entries - 1, -1, -1):
            if traffic.group_flow[group, e] == 0:
                continue
            t = shape.task[e]
            p, s = shape.processor[t], processors + t
            if layout.limited[t] and t != group:
                wait = max(tables.wait[group, s] + variability.extra_wait[group, s], 0.0)
                scale = tables.service[group, s] / mean_holding[t]
                met.latency[e] = wait + holding.latency[e] * scale
                met.thread_wait[e], met.cpu[e] = wait, holding.cpu[e] * scale
            else:
                cpu = values.demand[e]
                if shape.discipline[p] == PS:
                    cpu *= tables.wait[group, p] + tables.service[group, p]
                elif shape.discipline[p] == FCFS:
                    cpu *= tables.service[group, p] / traffic.size[p]
                    cpu += cpu_visits(values, layout, e) * max(
                        tables.wait[group, p] + variability.extra_wait[group, p], 0.0
                    )
                met.latency[e], met.thread_wait[e], met.cpu[e] = EPSILON + cpu + values.delay[e], 0.0, cpu
                for c in range(shape.first_call[e], shape.first_call[e + 1]):
                    met.latency[e] += values.calls[c] * met.latency[shape.callee[c]]
            if t == group:
                holding.latency[e], holding.cpu[e] = met.latency[e], met.cpu[e]
                mean_holding[t] += traffic.flow[e] / (traffic.rate[t] * values.replicas[p]) * met.latency[e]
            elif shape.load[e] == CLOSED:
                total += traffic.flow[e] * met.latency[e]
        # The parts must add up to the users' cycle time, or a saturated station would pass more than it can.
        scale = tables.cycle[0] * traffic.rate[group] / total if group == user_group(shape) and total > 0 else 1.0
        for e in range(entries):
            if shape.task[e] != group:
                weight = traffic.group_flow[group, e] / traffic.flow[e] * scale
                times.latency[e] += weight * met.latency[e]
                times.thread_wait[e] += weight * met.thread_wait[e]
                times.cpu[e] += weight * met.cpu[e]
    return times
