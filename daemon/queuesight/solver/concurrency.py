"""Parallel calls and messages, as a model that makes all its calls in turn.

A message is open load on its target. Of parallel calls, the caller waits in turn for just so large a share as makes up
the time of the slowest, and the rest is open load too. Those shares and the throughputs are found by iteration.
"""

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.model.network import CLOSED, IN_TURN, OPEN, PARALLEL, SENT, Network
from queuesight.solver.in_turn import in_turn_values
from queuesight.solver.layout import EPSILON
from queuesight.solver.means import Solution, solve_in_turn
from queuesight.solver.moments import moments_of

TOLERANCE = 1e-5  # rows that are solved together take the same rounds, so a derivative doesn't see what is left
MAX_ROUNDS = 60
MEMORY = 4  # rounds that Anderson's method looks back on


def solve_concurrent(network: Network, rows: Floats) -> Solution:
    shape, spans = network.shape, network.spans
    load = shape.load.copy()
    load[shape.callee[shape.manner != IN_TURN]] = OPEN
    in_turn, closed = shape._replace(load=load), np.flatnonzero(shape.load == CLOSED)
    parallel = np.flatnonzero(shape.manner == PARALLEL)
    awaited = np.tile((shape.manner != SENT).astype(float), (len(rows), 1))

    # The unknowns: the logarithm of each class of users' throughput, and the share of each parallel call.
    point = np.hstack([np.full((len(rows), len(closed)), np.log(EPSILON)), awaited[:, parallel]])
    points, gaps, damped = list[Floats](), list[Floats](), bool(len(closed) and len(parallel))
    for turn in range(MAX_ROUNDS):
        awaited[:, parallel] = np.clip(point[:, len(closed) :], 0, 1)
        outside = rows[:, spans["rate"]].copy()
        outside[:, closed] = np.exp(point[:, : len(closed)])
        solution = solve_in_turn(network, in_turn, in_turn_values(shape, rows, awaited, outside))
        solution = solution._replace(values=rows)
        throughput = solution.measurements[:, spans["throughput"]][:, closed]
        gap = np.hstack([np.log(throughput + EPSILON), _shares(network, solution)[:, parallel]]) - point
        if np.abs(gap).max(initial=0.0) < TOLERANCE:
            break
        if turn == 0:  # a start, too far off to extrapolate from
            point = point + gap
        else:
            points, gaps = [*points[-MEMORY:], point], [*gaps[-MEMORY:], gap]
            point = point + _anderson_step(np.stack(points, axis=-1), np.stack(gaps, axis=-1), damped)
    if damped:  # users wait for their parallel calls, and so can't overload anything by them
        awaited[:, parallel] = 1
        offered = solve_in_turn(network, in_turn, in_turn_values(shape, rows, awaited, outside)).offered
        solution = solution._replace(offered=np.minimum(solution.offered, offered))
    return solution


def _anderson_step(points: Floats, gaps: Floats, damped: bool) -> Floats:
    """By row, the step to the mix of the latest points whose gaps cancel best (Anderson, 1965)."""
    mixing, moves, changes = 0.4 if damped else 1.0, np.diff(points), np.diff(gaps)
    mix = np.linalg.pinv(changes, rcond=1e-6) @ gaps[..., -1:] if changes.size else np.zeros((len(gaps), 0, 1))
    step = mixing * gaps[..., -1] - ((moves + mixing * changes) @ mix)[..., 0]
    return np.asarray(step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 0.3, 1.0))


def _shares(network: Network, solution: Solution) -> Floats:
    """By call. The time that is saved is mostly taken off the quick ones, so that a bottleneck still holds back."""
    shape, parallel = network.shape, network.shape.manner == PARALLEL
    if not parallel.any():
        return np.zeros((len(solution.values), len(parallel)))
    latency, siblings = solution.latency[:, shape.callee], network.callers[:, None] == network.callers
    times = solution.values[:, network.spans["calls"]] * latency * parallel
    total = times @ siblings
    saving = np.maximum(total - moments_of(network, solution).slowest[:, network.callers], 0.0)
    quickness = np.maximum(1 - np.minimum(times, latency) / (total + EPSILON), 0.0)
    return np.asarray(np.clip(1 - saving * quickness / ((times * quickness) @ siblings + EPSILON), 0, 1))
