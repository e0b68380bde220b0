"""The measurement model h: what a window should show, for given values of the parameters.

Under open load that is the operational laws. Users wait for their turn, so a model with users always has a steady
state, and h is the solver's, as in the papers.
"""

from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import kernel
from queuesight.common.sparse import Sparse
from queuesight.estimation.colouring import colouring_of
from queuesight.estimation.laws import Given, apply_laws
from queuesight.estimation.queues import FILLED
from queuesight.model.network import PARALLEL, SENT, Network
from queuesight.model.readings import utilization_of
from queuesight.solver.layout import EPSILON
from queuesight.solver.sensitivity import STEP
from queuesight.solver.solution import solve

DEPTH = 3  # of full tiers that call one another; each round settles what one more of them serves
STACK = 500_000  # numbers in one stack of nudged rows


class Expectation(NamedTuple):
    """By row of values, and measurement."""

    predicted: Floats
    doubt: Floats  # from 0 to 1: how much of it is time in a full queue, which no model knows well


def given_by(network: Network, rows: Floats, measured: Floats, usual: Floats | None = None) -> Given:
    """What the laws need of some windows. `rows` are the baseline's values under each one's load."""
    ones = np.ones((len(rows), len(network.entries)))
    usual = np.full(len(network.entries), np.inf) if usual is None else usual
    if network.closed_classes:
        nowhere = np.zeros((len(rows), len(network.processors) + len(network.tasks)), np.bool_)
        return Given(measured, ones, ones, nowhere, usual)
    overlap = _overlap(network, rows) if network.concurrent and PARALLEL in network.shape.manner else ones
    given = Given(measured, ones, overlap, utilization_of(network, rows, measured) >= FILLED, usual)
    return given._replace(served=_served(network, rows, given)) if np.count_nonzero(given.full) else given


def _overlap(network: Network, rows: Floats) -> Floats:
    """As the solver has it."""
    shape, solution = network.shape, solve(network, rows)
    each = rows[:, network.spans["calls"]] * solution.latency[:, shape.callee] * (shape.manner != SENT)
    in_turn = each @ (network.callers[:, None] == np.arange(len(network.entries)))
    calling = solution.latency - solution.thread_wait - solution.cpu_time - rows[:, network.spans["delay"]]
    return np.asarray(np.clip(calling / (in_turn + EPSILON), 0.0, 1.0))


def _served(network: Network, rows: Floats, given: Given) -> Floats:
    """A full tier that does less than the baseline asks of it is refusing requests. They haven't become cheaper."""
    spans, processors, full = network.spans, len(network.processors), given.full
    is_full = full[:, network.hosts] | full[:, processors + network.shape.task]
    served = np.zeros(is_full.shape)
    for _ in range(DEPTH):  # what its callers have refused never reached a callee, so a later round can only raise it
        shares = given.measured / expect(network, rows, given).predicted
        by_cpu = np.fmin(shares[:, spans["busy"]], shares[:, spans["utilization"]])[:, network.hosts]
        by_flow = shares[:, spans["throughput"]]
        shown = np.fmin(given.served * np.where(np.isnan(by_flow), by_cpu, by_flow), 1.0)
        served = np.maximum(served, np.where(is_full, shown, 1.0))
        given = given._replace(served=served)
    return served


def expect(network: Network, rows: Floats, given: Given) -> Expectation:
    doubt = np.zeros((len(rows), given.measured.shape[1]))
    if network.closed_classes:
        return Expectation(solve(network, rows).measurements + EPSILON, doubt)
    predicted = np.empty(doubt.shape)
    apply_laws(network.shape, rows, given, predicted, doubt)
    return Expectation(predicted, doubt)


def linearize(network: Network, rows: Floats, given: Given, nudges: Sparse, wanted: Ints) -> tuple[Expectation, Sparse]:
    """Also returns the derivatives of the logarithms of the `wanted` measurements, row after row, along each nudge."""
    colours, signals, reaching = colouring_of(network, nudges, wanted, np.isnan(given.measured.sum(axis=0)))
    steps = np.zeros((colours.max(initial=-1) + 2, nudges.width))  # the last stays zero
    steps[colours[nudges.rows], nudges.columns] = STEP * nudges.cells
    size, count = max(STACK // rows.size, 1), len(rows)
    stacks = [steps[i : i + size, None] for i in range(0, len(steps), size)]
    parts = [expect(network, (rows + stack).reshape(-1, nudges.width), given) for stack in stacks]
    predicted = np.concatenate([part.predicted for part in parts]).reshape(len(steps), count, -1)
    jacobian = _slopes(predicted, wanted, colours, signals, reaching)
    return Expectation(predicted[-1], parts[-1].doubt[-count:]), Sparse(*jacobian, count * len(wanted), nudges.height)


@kernel
def _slopes(predicted: Floats, wanted: Ints, colours: Ints, signals: Ints, nudges: Ints) -> tuple[Ints, Ints, Floats]:
    most, found = predicted.shape[1] * len(signals), 0
    rows, columns, cells = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    for row in range(predicted.shape[1]):
        for k, signal in enumerate(signals):
            ratio = predicted[colours[nudges[k]], row, wanted[signal]] / predicted[-1, row, wanted[signal]]
            if ratio != 1:
                rows[found], columns[found], cells[found] = row * len(wanted) + signal, nudges[k], (ratio - 1) / STEP
                found += 1
    return rows[:found], columns[:found], cells[:found]
