"""How widely each entry's latency varies, from the means of a solution."""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import inner, kernel
from queuesight.model.network import DELAY, FCFS, IN_TURN, OPEN, PARALLEL, PS, Network, Shape, Values
from queuesight.model.values import cut
from queuesight.solver.layout import EPSILON
from queuesight.solver.means import Solution

PERSISTENCE = 0.5  # the correlation between the congestion that a request meets at one visit and at the next
STEEPEST = 200.0  # the largest shape of a gamma distribution; a constant has no density to work with
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Moments(NamedTuple):
    """By entry, in the last axis. A wait is exponential with some chance, and otherwise nothing."""

    variance: Floats  # of the latency
    queueing: Floats  # the part of its mean that is due to other requests, in its callees too
    slowest: Floats  # the mean time until the last of its parallel calls is back
    thread_chance: Floats
    thread_length: Floats
    cpu_chance: Floats  # of one wait, where the CPU serves in turn
    cpu_length: Floats


class _Means(NamedTuple):
    flow: Floats
    latency: Floats
    thread_wait: Floats
    cpu: Floats
    utilization: Floats  # by station


def moments_of(network: Network, solution: Solution) -> Moments:
    flow = solution.measurements[..., network.spans["throughput"]]
    parts = solution.values, flow, solution.latency, solution.thread_wait, solution.cpu_time, solution.carried
    values, *means = (np.array(part, ndmin=2, order="C") for part in parts)
    found = np.zeros((len(Moments._fields), len(values), len(network.entries)))
    _fill_rows(network.shape, values, _Means(*means), Moments(*found))
    return Moments(*found.reshape(len(found), *flow.shape))


@kernel
def _fill_rows(shape: Shape, rows: Floats, means: _Means, out: Moments) -> None:
    for i in range(len(rows)):
        row = _Means(means.flow[i], means.latency[i], means.thread_wait[i], means.cpu[i], means.utilization[i])
        _fill(shape, cut(shape, rows[i]), row, out, i)


@inner
def _fill(shape: Shape, values: Values, means: _Means, out: Moments, i: int) -> None:
    """From the bottom up. With an exponential delay d, and CPU time c in n slices between calls that take C in all,

        Var R = Var W + d² + c² (scv + n − 1) / n + Σ calls · E[R(callee)²] + C² + 2 c C + congestion.

    Under processor sharing, congestion multiplies c by a factor of variance q / (2 − q), where q is the share of c that
    is due to others. That is exact for M/M/1 (Ott, 1984). A bounded number of jobs can't swing so far.
    """
    processors, entries = len(shape.discipline), len(shape.task)
    variance, queueing, congestion = out.variance[i], out.queueing[i], np.zeros(entries)  # the last: a deviation
    rounds, slices = np.zeros(entries), np.ones(entries)
    arrivals, jobs, threads = np.zeros(len(means.utilization)), np.zeros(len(means.utilization)), np.zeros(processors)
    everyone = 0.0
    for t in range(len(shape.processor)):
        threads[shape.processor[t]] += values.threads[t]
    for e in range(entries):
        p, s = shape.processor[shape.task[e]], processors + shape.task[e]
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            rounds[e] += values.calls[c] if shape.manner[c] == IN_TURN else 0.0
            slices[e] = 2.0 if shape.manner[c] == PARALLEL else max(slices[e], 1 + rounds[e])
        everyone += math.inf if shape.load[e] == OPEN else values.users[e]
        flow = means.flow[e] / values.replicas[p] + EPSILON
        arrivals[s], arrivals[p] = arrivals[s] + flow, arrivals[p] + flow * slices[e]
        jobs[s], jobs[p] = jobs[s] + flow * means.latency[e], jobs[p] + flow * means.cpu[e]

    for e in range(entries - 1, -1, -1):
        p, s, cpu = shape.processor[shape.task[e]], processors + shape.task[e], means.cpu[e]
        discipline, users = shape.discipline[p], everyone / values.replicas[p]
        queued = 0.0 if discipline == DELAY else max(cpu - values.demand[e] / min(values.cores[p], 1.0), 0.0)
        elsewhere = max(min(users, threads[p]) - jobs[p], 1.0)
        interval = means.utilization[p] / arrivals[p] * (1 + shape.scv[e]) / 2
        in_line = queued / slices[e] if discipline == FCFS else 0.0
        out.cpu_chance[i, e], out.cpu_length[i, e], for_cpu = _wait(in_line, means.utilization[p], interval, elsewhere)
        share = queued / (cpu + EPSILON) if discipline == PS else 0.0
        sharing = share / (2 - share) / (1 + jobs[p] ** 2 / elsewhere)
        uneven = ((cpu - in_line * slices[e]) ** 2 * shape.scv[e] + cpu**2 * rounds[e]) / slices[e]
        variance[e] = values.delay[e] ** 2 + uneven + sharing * (cpu**2 + uneven) + slices[e] * for_cpu

        calling, below, queued_below, parallel = EPSILON, 0.0, 0.0, False
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            callee, parallel = shape.callee[c], parallel or shape.manner[c] == PARALLEL
            if shape.manner[c] in (IN_TURN, PARALLEL):
                calling += values.calls[c] * means.latency[callee]
                below += values.calls[c] * congestion[callee]
                queued_below += values.calls[c] * queueing[callee]
            if shape.manner[c] == IN_TURN:
                variance[e] += values.calls[c] * (variance[callee] + means.latency[callee] ** 2)
        if parallel:
            out.slowest[i, e], spread = _slowest(shape, values, means, variance, queueing, e)
            variance[e] += spread
            below, queued_below = below * out.slowest[i, e] / calling, queued_below * out.slowest[i, e] / calling
        else:
            variance[e] += calling**2 + 2 * cpu * calling + 2 * PERSISTENCE * below**2

        interval, elsewhere = means.utilization[s] / arrivals[s], max(users - jobs[s], 1.0)
        waiting = _wait(means.thread_wait[e], means.utilization[s], interval, elsewhere)
        out.thread_chance[i, e], out.thread_length[i, e], for_thread = waiting
        holding = sharing * cpu**2 + slices[e] * for_cpu + below**2
        variance[e] += for_thread + PERSISTENCE * math.sqrt(for_thread * holding)
        congestion[e], queueing[e] = math.sqrt(for_thread + holding), means.thread_wait[e] + queued + queued_below


@inner
def _wait(mean: float, utilization: float, interval: float, elsewhere: float) -> tuple[float, float, float]:
    """The chance, the length and the variance of a wait in a queue, with so many jobs `elsewhere` that could join it.

    In M/M/c the length is `interval` / (1 − ρ), where `interval` is the time between completions when all are busy.
    """
    if mean < EPSILON or interval < EPSILON:
        return 0.0, 0.0, 0.0
    length = max(interval / max(1 - utilization, 1e-9), mean / min(utilization, 1.0))
    swing = max(mean * (2 * length - mean - interval), 0.0)
    variance = mean * interval + swing / (1 + swing / (interval**2 * elsewhere))
    if variance < mean**2:
        return 1.0, math.sqrt(variance), variance
    return 2 * mean**2 / (variance + mean**2), (variance + mean**2) / (2 * mean), variance


@inner
def _slowest(
    shape: Shape, values: Values, means: _Means, variance: Floats, queueing: Floats, e: int
) -> tuple[float, float]:
    """The mean and variance of the longest of entry e's parallel calls: E[max] = ∫ 1 − Π F(t) dt.

    Each F is a gamma distribution, by Wilson and Hilferty's cube root. Branches that the same requests fill are slow
    together. That takes ρ / 4 off what the others add to the longest, as is exact for two M/M/1 queues, and up to 0.4 ρ
    for many (Nelson and Tantawi, 1988).
    """
    calls = [c for c in range(shape.first_call[e], shape.first_call[e + 1]) if shape.manner[c] == PARALLEL]
    unit, longest, count, total, together = EPSILON, 0.0, 0.0, EPSILON, 0.0
    for c in calls:
        callee = shape.callee[c]
        unit, longest = max(unit, means.latency[callee]), max(longest, means.latency[callee] * min(values.calls[c], 1))
        count, total = count + values.calls[c], total + values.calls[c] * means.latency[callee]
        ours = min(values.calls[c] * means.flow[e] / (means.flow[callee] + EPSILON), 1.0)
        together += values.calls[c] * queueing[callee] * ours / values.replicas[shape.processor[shape.task[callee]]]
    mean, square = 0.0, 0.0
    for k in range(len(_NODES)):
        time, done = unit * (1 + _NODES[k]) / (1 - _NODES[k]), 1.0
        for c in calls:
            latency, fraction = means.latency[shape.callee[c]] + EPSILON, values.calls[c] % 1
            width = min(max(variance[shape.callee[c]] / latency**2, 1 / STEEPEST), 4.0) / 9
            back = math.erfc((1 - width - (time / latency) ** (1 / 3)) / math.sqrt(2 * width)) / 2
            done *= back ** math.floor(values.calls[c]) * (1 - fraction + fraction * back)
        weight = (1 - done) * _WEIGHTS[k] * 2 * unit / (1 - _NODES[k]) ** 2
        mean, square = mean + weight, square + 2 * time * weight
    together *= (0.25 + 0.16 * (1 - 2 / max(count, 2.0))) / total
    return max(mean - together * (mean - longest), longest), max(square - mean**2, 0.0)
