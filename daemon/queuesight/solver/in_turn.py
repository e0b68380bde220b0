"""The values of a model that makes all its calls in turn, and stands in for one that doesn't."""

import math

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import inner, kernel, leaf
from queuesight.model.network import IN_TURN, PARALLEL, Shape, Values
from queuesight.model.values import cut, cut_habits
from queuesight.solver.layout import EPSILON
from queuesight.solver.quota import usable_cores


@kernel
def in_turn_values(shape: Shape, rows: Floats, awaited: Floats, outside: Floats) -> Floats:
    """By row. The share of each call that isn't `awaited` comes from outside."""
    changed = rows.copy()
    for row in range(len(rows)):
        values, flow = cut(shape, changed[row]), outside[row].copy()
        for e in range(len(flow)):
            for c in range(shape.first_call[e], shape.first_call[e + 1]):
                flow[shape.callee[c]] += flow[e] * values.calls[c]
                values.rate[shape.callee[c]] += flow[e] * values.calls[c] * (1 - awaited[row, c])
        _add_companions(shape, values, flow, cut_habits(shape, changed[row]).companions)
        for c in range(len(values.calls)):
            values.calls[c] *= awaited[row, c]
    return changed


@inner
def _add_companions(shape: Shape, values: Values, flow: Floats, companions: Floats) -> None:
    """By processor. Calls that leave together and meet there are a batch B; each finds E[B (B − 1)] / 2 E[B] ahead."""
    work = np.zeros(len(companions))
    for e in range(len(flow)):
        work[shape.processor[shape.task[e]]] += flow[e] * values.demand[e]
    for e in range(len(flow)):
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            if shape.manner[c] != IN_TURN:
                p = shape.processor[shape.task[shape.callee[c]]]
                others, cores = _others_in_batch(shape, values, e, shape.manner[c], p), usable_cores(values, p)
                # On idle cores only those wait that find none free.
                queueing = min((work[p] + EPSILON) / (values.replicas[p] * cores), 1.0) ** math.sqrt(max(cores, 1.0))
                crowded = max(others + 1 - max(cores, 1.0), 0.0)
                crowded *= (crowded + 1) / (others + 1)
                share = flow[e] * values.calls[c] * values.demand[shape.callee[c]] / (work[p] + EPSILON)
                companions[p] += share * (crowded + queueing * (others - crowded)) / 2


@leaf
def _others_in_batch(shape: Shape, values: Values, caller: int, manner: int, p: int) -> float:
    """That one call meets at its replica of processor p. They only meet if no delay parts them."""
    size = variance = cpu = delay = 0.0
    for c in range(shape.first_call[caller], shape.first_call[caller + 1]):
        callee, count = shape.callee[c], values.calls[c]
        if shape.manner[c] == manner and shape.processor[shape.task[callee]] == p:
            size, variance = size + count, variance + count % 1 * (1 - count % 1)
            cpu, delay = cpu + count * values.demand[callee], delay + count * values.delay[callee]
    replicas = 1.0 if manner == PARALLEL and p == shape.processor[shape.task[caller]] else values.replicas[p]
    return float((size**2 - size + variance) / (size + EPSILON) / replicas * cpu / (cpu + delay + EPSILON))
