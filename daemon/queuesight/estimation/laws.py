"""The operational laws (Denning and Buzen, 1978), which hold in any window, steady or not.

    throughput = rate + Σ a caller's throughput · calls
    busy cores = Σ throughput · demand + background
    latency = wait for a thread + holding time
    holding time = demand · stretch + delay + Σ calls · the callee's latency
    busy threads = Σ throughput · holding time

Whatever is measured on a right-hand side is taken as measured, so each law is linear, and local to a tier. Queueing
theory gives only the stretch and the wait. It can't say how long a full queue is, so there the measured latencies do.
"""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats
from queuesight.common.compiled import inlined, kernel, leaf
from queuesight.estimation.queues import FILLED, excess_of, fullness_of
from queuesight.model.network import DELAY, FCFS, SENT, Habits, Measurements, Shape, Values
from queuesight.model.values import cut, cut_habits, cut_measurements
from queuesight.solver.curves import below_one
from queuesight.solver.habits import follow_load
from queuesight.solver.layout import EPSILON, Traffic
from queuesight.solver.open_network import stretch_of
from queuesight.solver.quota import effective_cores, usable_cores

BLOCKED = 5.0  # times as long as usual. Calls that take so long may fill a pool that the model lacks
FULLEST = 0.97  # theory is asked about no measured utilisation above this


class Given(NamedTuple):
    """What the laws take from a window, by row."""

    measured: Floats  # NaN where missing
    served: Floats  # by entry: the share of its requests that weren't refused
    overlap: Floats  # by entry: the time in its calls over their sum, which is below 1 if they are parallel
    full: Flags  # by processor, and then by pool
    usual: Floats  # by entry, for all rows: its latency at the baseline; infinite if there is none


class _Work(NamedTuple):
    """Arrays that all rows share. They are by entry, but for the last two."""

    traffic: Traffic
    demand: Floats  # under this load
    cpu: Floats
    holding: Floats
    latency: Floats  # as measured, or else as predicted
    hidden: Floats  # how full the fullest queue is that its latency holds, if nothing measures that latency
    full: Floats  # the same, whether measured or not
    fullness: Floats  # by processor
    sums: Floats  # by processor, with the columns below


# Its threads; Σ flow · demand; Σ flow · half the square of a service time; the factors on a demand and on a wait;
# and the share of those two that is more than so few threads can stretch a demand.
THREADS, LOAD, RESIDUAL, OWN, QUEUED, OUTSIDE = range(6)


@kernel
def apply_laws(shape: Shape, rows: Floats, given: Given, predicted: Floats, doubt: Floats) -> None:
    """For each row of values. The rows of `given` are used in turn, and again from the first.

    `doubt` is 1 for a measurement that holds the time in a full queue, and 0 for one that is far from any.
    """
    processors, entries = len(shape.discipline), len(shape.task)
    # Rows unpacked from one array would lose their layout, and so compile every callee a second time.
    demand, cpu, holding = np.zeros(entries), np.zeros(entries), np.zeros(entries)
    latency, hidden, full = np.zeros(entries), np.zeros(entries), np.zeros(entries)
    traffic = Traffic(np.zeros(entries), np.zeros((0, 0)), np.zeros(0), np.zeros(processors), np.ones(processors))
    work = _Work(traffic, demand, cpu, holding, latency, hidden, full, np.zeros(processors), np.zeros((processors, 6)))
    _apply_in_turn(shape, rows, given, work, predicted, doubt)


@leaf
def _apply_in_turn(shape: Shape, rows: Floats, given: Given, work: _Work, predicted: Floats, doubt: Floats) -> None:
    for i in range(len(rows)):
        values, habits, j = cut(shape, rows[i]), cut_habits(shape, rows[i]), i % len(given.measured)
        measured = cut_measurements(shape, given.measured[j])
        out, doubts = cut_measurements(shape, predicted[i]), cut_measurements(shape, doubt[i])
        _flows(shape, values, measured, given.served[j], work.traffic.flow, out)
        # `fullness` and `load` are scratch here; `_cpu_times` then fills both.
        follow_load(shape, values, habits, work.traffic.flow, work.fullness, work.demand, work.traffic.load)
        _cpu_times(shape, values, habits, measured, work, out)
        last = len(shape.task)
        for t in range(len(shape.processor) - 1, -1, -1):  # callees first
            first = last - 1
            while first and shape.task[first - 1] == t:
                first -= 1
            _holding_times(shape, values, measured, given.served[j], given.overlap[j], first, last, work, doubts)
            _latencies(shape, values, habits, measured, given.usual, first, last, work, out, doubts)
            last = first


@leaf
def _or_else(measured: float, predicted: float) -> float:
    return predicted if math.isnan(measured) else measured


@leaf
def _flows(
    shape: Shape, values: Values, measured: Measurements, served: Floats, flow: Floats, out: Measurements
) -> None:
    """The forced flow law."""
    for e in range(len(flow)):
        out.throughput[e] = values.rate[e] + EPSILON
    for e in range(len(flow)):  # callers first
        out.throughput[e] *= served[e]
        flow[e] = _or_else(measured.throughput[e], out.throughput[e])
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            out.throughput[shape.callee[c]] += flow[e] * values.calls[c]


@leaf
def _cpu_times(
    shape: Shape, values: Values, habits: Habits, measured: Measurements, work: _Work, out: Measurements
) -> None:
    """The utilisation law; and each request's time on its processor, or waiting for it."""
    sums, flow = work.sums, work.traffic.flow
    sums.fill(0.0)
    for e in range(len(flow)):
        t, load = shape.task[e], flow[e] * work.demand[e]
        sums[shape.processor[t], THREADS] += values.threads[t] if not e or shape.task[e - 1] != t else 0.0
        sums[shape.processor[t], LOAD] += load
        sums[shape.processor[t], RESIDUAL] += load * work.demand[e] * (1 + shape.scv[e]) / 2
    for p in range(len(sums)):
        cores, out.busy[p] = (
            usable_cores(values, p),
            sums[p, LOAD] + values.background[p] * values.replicas[p] + EPSILON,
        )
        out.utilization[p] = out.busy[p] / (cores * values.replicas[p])
        seen = _or_else(measured.busy[p] / (cores * values.replicas[p]), measured.utilization[p])
        utilization = below_one(out.utilization[p]) if math.isnan(seen) else min(seen, FULLEST)
        work.fullness[p], sums[p, OWN] = 0.0, 1.0
        if shape.discipline[p] != DELAY:
            work.traffic.load[p], alone = utilization * cores, 1 / min(values.cores[p], 1.0)
            speed = effective_cores(shape, values, work.traffic, p)
            most = max(sums[p, THREADS] / speed, alone)
            stretch = min(stretch_of(utilization * cores, speed, math.ceil(values.cores[p])), most)
            sums[p, QUEUED] = max(stretch - alone, 0.0) * math.exp(habits.log_wait_factor[p])
            sums[p, OWN] = alone + habits.companions[p] / cores / (1 - utilization)
            sums[p, OUTSIDE] = max(1 - most / (sums[p, OWN] + sums[p, QUEUED]), 0.0)
            work.fullness[p] = fullness_of(_or_else(seen, 0.0))
    for e in range(len(flow)):
        p = shape.processor[shape.task[e]]
        ahead = sums[p, RESIDUAL] / (sums[p, LOAD] + EPSILON) if shape.discipline[p] == FCFS else work.demand[e]
        work.cpu[e] = work.demand[e] * sums[p, OWN] + ahead * sums[p, QUEUED]


@inlined
def _holding_times(
    shape: Shape,
    values: Values,
    measured: Measurements,
    served: Floats,
    overlap: Floats,
    first: int,
    last: int,
    work: _Work,
    doubt: Measurements,
) -> None:
    """Of the entries of one task."""
    for e in range(first, last):
        calling, work.hidden[e], work.full[e] = 0.0, 0.0, 0.0
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            if shape.manner[c] != SENT:
                callee = shape.callee[c]
                calling += overlap[e] * values.calls[c] * served[callee] * work.latency[callee]
                work.hidden[e] = max(work.hidden[e], work.hidden[callee])
                work.full[e] = max(work.full[e], work.full[callee])
        own = work.cpu[e] + values.delay[e] + EPSILON
        if not math.isnan(measured.latency[e]):
            calling += work.hidden[e] * (max(measured.latency[e] - own, 0.0) - calling)
        work.holding[e], doubt.latency[e] = own + calling, work.full[e] * calling / (own + calling)


@inlined
def _hinted_fullness(
    shape: Shape,
    values: Values,
    measured: Measurements,
    usual: Floats,
    first: int,
    last: int,
    work: _Work,
    utilization: float,
) -> float:
    """Of a task's pool, where its mean use is unknown or hides a full replica."""
    t, flow, present, calling, usually = shape.task[first], work.traffic.flow, 0.0, 0.0, EPSILON
    for e in range(first, last):
        present += flow[e] * _or_else(measured.latency[e], 0.0)
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            if shape.manner[c] != SENT:
                calls, callee = flow[e] * values.calls[c] + EPSILON, shape.callee[c]
                calling, usually = calling + calls * work.latency[callee], usually + calls * usual[callee]
    if values.threads[t] == math.inf:  # real servers have a limit, whether the configuration names it or not
        return fullness_of(calling / (BLOCKED * usually))
    # More requests than threads show a queue. It is explained as far as a full CPU, or holding, fills the pool.
    crowded = fullness_of(present / (values.threads[t] * values.replicas[shape.processor[t]]))
    return crowded * max(work.fullness[shape.processor[t]], min(utilization / FILLED, 1.0))


@inlined
def _latencies(
    shape: Shape,
    values: Values,
    habits: Habits,
    measured: Measurements,
    usual: Floats,
    first: int,
    last: int,
    work: _Work,
    out: Measurements,
    doubt: Measurements,
) -> None:
    """Of the entries of one task. They share its queues, so their differences tell them apart even when it is full."""
    t, flow, holding = shape.task[first], work.traffic.flow, work.holding
    p, threads, held, square = shape.processor[t], values.threads[t], EPSILON, 0.0
    for e in range(first, last):
        held, square = held + flow[e] * holding[e], square + flow[e] * holding[e] ** 2
    utilization = min(_or_else(measured.busy_threads[t], held) / (threads * values.replicas[p]), FULLEST)
    wait, pool_full, cpu_full = 0.0, fullness_of(utilization), work.fullness[p]
    if threads < math.inf:
        wait = (stretch_of(utilization * threads, threads, int(threads)) - 1) * square / held
        wait *= math.exp(habits.log_wait_factor[p])
    hinted = max(_hinted_fullness(shape, values, measured, usual, first, last, work, utilization) - pool_full, 0.0)
    for e in range(first, last):  # a full pool keeps the rest of a burst outside, where it waits like any request
        outside = (pool_full + hinted) * work.sums[p, OUTSIDE] * work.cpu[e]
        work.cpu[e], holding[e] = work.cpu[e] - outside, holding[e] - outside

    # A timer inside a thread leaves out the wait for it, which then shows only in the callers.
    untimed_wait, untimed_full = (wait, pool_full) if shape.timed_inside[t] else (0.0, 0.0)
    wait, pool_full, hinted = wait - untimed_wait, pool_full - untimed_full, hinted * (1 - shape.timed_inside[t])

    excess = excess_of(flow[first:last], measured.latency[first:last], holding[first:last], work.cpu[first:last], wait)
    extra_wait = max(pool_full * excess.mean, -wait) + hinted * excess.shared
    pool_full += hinted
    # At a full CPU, what all entries have alike is a wait for threads that the model lacks. The rest is time on it.
    may_lack_pool = threads == math.inf and math.isnan(measured.busy_threads[t]) and not shape.timed_inside[t]
    by_cpu, alike = cpu_full * (1 - pool_full) * excess.mean, excess.alike * (may_lack_pool and cpu_full == 1)
    extra_wait, extra_stretch = extra_wait + alike * by_cpu, (1 - alike) * by_cpu / excess.on_cpu

    out.busy_threads[t], doubt.busy_threads[t] = EPSILON, cpu_full
    for e in range(first, last):
        holding[e] += max(extra_stretch * work.cpu[e], work.demand[e] - work.cpu[e])
        out.latency[e] = wait + extra_wait + holding[e]
        out.busy_threads[t] += flow[e] * holding[e]
        doubt.busy_threads[t] = max(doubt.busy_threads[t], doubt.latency[e])
        doubt.latency[e] = max(doubt.latency[e], cpu_full * (1 - pool_full), pool_full / 4)
        work.latency[e] = untimed_wait + _or_else(measured.latency[e], out.latency[e])
        work.full[e] = max(work.full[e], pool_full, cpu_full, untimed_full)
        for c in range(shape.first_call[e], shape.first_call[e + 1]):  # its calls are counted long before it is
            doubt.throughput[shape.callee[c]] = max(doubt.throughput[shape.callee[c]], work.full[e])
        work.hidden[e] = max(max(work.hidden[e], pool_full, cpu_full) * math.isnan(measured.latency[e]), untimed_full)
