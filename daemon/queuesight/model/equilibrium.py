"""Find the throughputs at which the users' cycle closes, and read the results off."""

import math

import numpy as np

from queuesight.arrays import Floats, inner, kernel, leaf
from queuesight.model.corrections import exclude_self, study_queues
from queuesight.model.curves import KNEE
from queuesight.model.groups import Hints, Pass
from queuesight.model.layers import add_up, sweep
from queuesight.model.layout import Layout, Traffic, lay_out, route
from queuesight.model.network import CLOSED, DELAY, OPEN, Shape, Values
from queuesight.model.values import cut

TOLERANCE = 1e-8  # on log throughput: far below the step of a numerical derivative
MAX_PASSES = 80


@inner
def _busy(traffic: Traffic, processors: int) -> Floats:
    return np.array([traffic.load[p] * traffic.size[p] for p in range(processors)])


@leaf
def _throttle(shape: Shape, v: Values, busy: Floats, fixed: Floats, limit: float, kind: int, outside: Floats) -> bool:
    """Scale one kind of load until no processor is utilised past `limit`. Other work keeps `fixed` cores busy."""
    factor = 1.0
    for p in range(len(busy)):
        if shape.discipline[p] != DELAY and busy[p] > max(limit * v.cores[p], fixed[p] * (1 + 1e-9)):
            factor = min(factor, max((limit * v.cores[p] - fixed[p]) / (busy[p] - fixed[p]), 1e-6))
    for e in range(len(outside)):
        if shape.load[e] == kind:
            outside[e] *= factor
    return factor < 1


@inner
def _settle(
    shape: Shape, v: Values, layout: Layout, hints: Hints, outside: Floats, fixed: Floats
) -> tuple[Pass, Floats]:
    """Solve throughput = users / (think + latency) for the closed entries in `outside`, by Broyden's method on logs."""
    classes = [e for e in range(len(outside)) if shape.load[e] == CLOSED and v.users[e] > 0]
    n = len(classes)
    inverse, step, gap, last_gap, pulled = np.zeros((n, n)), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    last = np.zeros(n)
    passes, last_size, retreats = 0, math.inf, 0
    while True:
        traffic = route(shape, v, layout, outside)
        if n and _throttle(shape, v, _busy(traffic, len(fixed)), fixed, 1.02, CLOSED, outside):
            traffic = route(shape, v, layout, outside)
            for i, e in enumerate(classes):
                step[i] = math.log(outside[e] / last[i]) if passes else 0.0
        z = sweep(shape, v, layout, traffic, hints)
        times = add_up(shape, v, z, hints)
        exclude_self(shape, v, z, times)
        size = 0.0
        for i, e in enumerate(classes):
            gap[i] = math.log(v.users[e] / (v.think[e] + times[0, e]) / outside[e])
            size = max(size, abs(gap[i]))
        passes += 1
        if size < TOLERANCE or passes == MAX_PASSES:
            return z, times
        if size > 2 * last_size and retreats < 4:
            retreats += 1
            for i, e in enumerate(classes):
                step[i] /= 2
                outside[e] *= math.exp(-step[i])
            continue

        curvature = 0.0
        for i in range(n):
            pulled[i] = 0.0
            for j in range(n):
                pulled[i] += inverse[i, j] * (last_gap[j] - gap[j])
            curvature += step[i] * pulled[i]
        for j in range(n):
            along = 0.0
            for i in range(n):
                along += step[i] * inverse[i, j]
            for i in range(n):
                if curvature > 0:
                    inverse[i, j] += (step[i] - pulled[i]) * along / curvature
                else:  # the first step, or a secant that points the wrong way
                    inverse[i, j] = (i == j) * (0.5 if retreats or passes > 1 else 1.0)
        longest = 1.0
        for i in range(n):
            step[i] = 0.0
            for j in range(n):
                step[i] += inverse[i, j] * gap[j]
            longest = max(longest, abs(step[i]) / 2)
        for i, e in enumerate(classes):
            step[i] /= longest
            last[i], last_gap[i] = outside[e], gap[i]
            outside[e] *= math.exp(step[i])
        last_size, retreats = size, 0


@inner
def _overload(shape: Shape, v: Values, asked: Floats, times: Floats) -> None:
    """Add to `times` along the tangent of demand / (1 − ρ) at the knee, wherever open load asks for more."""
    added = np.zeros(len(shape.task))
    for e in range(len(added) - 1, -1, -1):
        p = shape.processor[shape.task[e]]
        if shape.discipline[p] != DELAY:
            added[e] = v.demand[e] / v.cores[p] * max(asked[p] / v.cores[p] - KNEE, 0.0) / (1 - KNEE) ** 2
        times[2, e] += added[e]
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            added[e] += v.calls[c] * added[shape.callee[c]]
        times[0, e] += added[e]


@leaf
def read_out(shape: Shape, v: Values, flow: Floats, times: Floats, out: Floats) -> None:
    """Write the measurements to `out`, in the order of `MEASUREMENTS`."""
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    out.fill(0.0)
    for e in range(entries):
        t = shape.task[e]
        out[shape.processor[t]] += flow[e] * v.demand[e]
        out[2 * processors + t] += flow[e] * max(times[0, e] - times[1, e], 0.0)
        out[2 * processors + tasks + e] = times[0, e]
        out[2 * processors + tasks + entries + e] = flow[e]
    for p in range(processors):
        out[p] += v.background[p] * v.replicas[p]
        out[processors + p] = out[p] / (v.cores[p] * v.replicas[p])


@kernel
def solve_rows(shape: Shape, rows: Floats, measurements: Floats, times: Floats, strain: Floats) -> None:
    """Solve each row of values. By row and station, `strain` gets the share of capacity that the open load asks for,
    and the share that all load takes."""
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    for row in range(len(rows)):
        v = cut(shape, rows[row])
        layout = lay_out(shape, v)
        outside = v.rate.copy()
        opened = route(shape, v, layout, outside)
        asked = _busy(opened, processors)
        # Past a processor's knee the model is solved at the knee, and `_overload` goes on from there.
        overloaded = _throttle(shape, v, asked, v.background, KNEE, OPEN, outside)
        fixed = _busy(route(shape, v, layout, outside), processors) if overloaded else asked
        for e in range(entries):
            if shape.load[e] == CLOSED:
                outside[e] = v.users[e] / (v.think[e] + layout.bare[e])

        hints, studied = Hints(np.zeros((tasks + 2, processors + tasks)), np.zeros(processors + tasks)), False
        while True:
            z, result = _settle(shape, v, layout, hints, outside, fixed)
            if studied:
                break
            hints, studied = study_queues(shape, v, z, result), True
            if not hints.waiting.any():
                break

        flow = z.traffic.flow
        if overloaded:
            _overload(shape, v, asked, result)
            for e in range(entries):
                outside[e] = max(outside[e], v.rate[e])
            flow = route(shape, v, layout, outside).flow
        read_out(shape, v, flow, result, measurements[row])
        for e in range(entries):
            for part in range(3):
                times[row, part, e] = result[part, e]
        for s in range(processors + tasks):
            m = layout.servers[s]
            for i, traffic in enumerate((opened, z.traffic)):
                if s >= processors:
                    strain[row, i, s] = traffic.load[s] * z.curve[s, m] / (m + 1)
                elif shape.discipline[s] != DELAY:
                    strain[row, i, s] = traffic.load[s] * traffic.size[s] / v.cores[s]
