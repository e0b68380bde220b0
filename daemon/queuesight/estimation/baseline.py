"""What is usual for a service: the model that fits its history, and what else that history shows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from queuesight.common import robust
from queuesight.common.arrays import Floats, Stored
from queuesight.estimation.acquisition import SPREAD
from queuesight.estimation.discrepancy import Discrepancy, regress
from queuesight.estimation.fit import Fit, refit, residuals_of
from queuesight.estimation.history import History, relearn
from queuesight.estimation.kalman import Gaussian
from queuesight.estimation.table import Table
from queuesight.estimation.tails import Correction, learn_corrections
from queuesight.model.guesses import bounds_of
from queuesight.model.network import LATENCIES, MEASUREMENTS, PARAMETERS, PERCENTILES, Network
from queuesight.model.readings import is_trifle, utilization_of
from queuesight.solver.means import Solution
from queuesight.solver.solution import rates_per_replica, solve

GROWTH = 0.3  # it is fitted again when the history has grown by this share,
MOST_UNFITTED = 8 * 3_600.0  # or by so many seconds,
NEW_LOAD = 1.15  # or holds a load this far above any before
UNSEEN = 0.25  # a standard deviation of the logarithm of cost, for each factor of e above the highest load seen
TOP = 10  # the busiest tenth of the history says whether the model will hold under more load
MISFIT = math.log(1.5)  # a signal that is further from the model there contradicts it


@dataclass(frozen=True)
class Baseline:
    fit: Fit
    signals: tuple[str, ...]
    discrepancy: Discrepancy
    learned: float  # the seconds of history behind it
    highest_load: float
    latencies: Stored  # by entry: the usual one
    peak_cores: Stored  # by processor: the most that one replica has been busy
    idle_cores: Stored  # what one replica has been shown to use with no requests
    scatter: Stored  # of the logarithm of its CPU about the model: a host's speed wanders
    slowest: dict[str, float]  # by measured latency: what it is seldom above
    misfits: dict[str, float]  # measured over solved at the highest loads, where far from 1
    corrections: dict[str, Correction]  # of the percentiles that are measured


def variance_beyond(highest: float, load: float) -> float:
    """Of the logarithm of a tier's cost. A real server's requests get cheaper or dearer as it gets busy."""
    return (UNSEEN * math.log(load / highest)) ** 2 if 0 < highest < load else 0.0


def is_due(baseline: Baseline, network: Network, history: History) -> bool:
    newest = network.total_load(history.table.take(slice(-1, None)).conditions(network, network.values))[0]
    most = _stagger(baseline) * min(GROWTH * baseline.learned, MOST_UNFITTED)
    return not 0 <= history.learned - baseline.learned < most or bool(newest > NEW_LOAD * baseline.highest_load)


def _stagger(baseline: Baseline) -> float:
    """From 0.75 to 1.25. The members of a fleet begin together, and digits that mean nothing keep their fits apart."""
    return 0.75 + baseline.highest_load * 1e3 % 1 / 2


def learn(
    network: Network,
    history: History,
    fit: Fit,
    signals: tuple[str, ...],
    inputs: Floats,
    seconds: float,
    *,
    curves: bool = True,
) -> Baseline:
    """Start from `fit`. `inputs` has the values that it and the history lack."""
    table, spans = history.table, network.spans
    fit = refit(network, table, signals, fit, inputs, seconds, curves=curves)
    values = fit.apply(network, inputs)
    residuals = residuals_of(network, table, values, signals, seconds)
    solution = solve(network, residuals.rows if len(table) else values[None])
    measured = residuals.given.measured if len(table) else solution.measurements
    typical = np.where(np.isnan(measured), solution.measurements, measured)
    latencies = table.select([column for column in table.columns if network.slots[column].quantity in LATENCIES])
    slowest = robust.quantile(latencies.cells, 0.9).tolist()
    return Baseline(
        fit,
        signals,
        regress(network, residuals, values),
        history.learned,
        float(network.total_load(residuals.rows).max(initial=0.0)),
        robust.median(typical[:, spans["latency"]]),
        (solution.measurements[:, spans["busy"]] / solution.values[:, spans["replicas"]]).max(axis=0),
        _idle_cores(network, solution, measured),
        _scatter(network, solution, measured),
        {a: seldom for a, seldom in zip(latencies.columns, slowest, strict=True) if seldom > 0},
        _misfits(network, solution, measured),
        learn_corrections(network, table, solution, seconds),
    )


def accept_change(fit: Fit, history: History, network: Network, before: Floats, after: Floats) -> tuple[Fit, History]:
    """Make the values `after` the baseline. The history keeps its shapes, and is replaced as new windows come."""
    places = network.places(fit.parameters)
    mean = np.maximum(after[places], bounds_of(network, fit.parameters)[0])
    added = mean - fit.estimate.mean
    changed = [
        a for a in network.addresses(*PARAMETERS) if before[network.slots[a].place] != after[network.slots[a].place]
    ]
    accepted = {a: float(after[network.slots[a].place]) for a in changed if a not in fit.parameters}
    fit = replace(
        fit,
        guess=np.where(added != 0, mean, fit.guess),
        spread=fit.spread + SPREAD * np.maximum(added, 0),
        estimate=Gaussian(mean, fit.estimate.covariance),
        accepted=fit.accepted | accepted,
    )
    return fit, relearn(replace(history, table=_shifted(history.table, network, before, after)))


def _shifted(table: Table, network: Network, before: Floats, after: Floats) -> Table:
    """As it would be, had the model's values been `after` all along."""
    was, now = (solve(network, table.conditions(network, values)) for values in (before, after))
    cells = table.cells.copy()
    for i, column in enumerate(table.columns):
        if network.slots[column].quantity in (*MEASUREMENTS, *PERCENTILES):
            place = network.slots[column].place
            cells[:, i] *= (now.measurements[:, place] + 1e-30) / (was.measurements[:, place] + 1e-30)
    # What would have been an overload says nothing.
    return replace(table, cells=cells).take(now.offered.max(axis=1) < 0.95)


def _misfits(network: Network, solution: Solution, measured: Floats) -> dict[str, float]:
    top = np.argsort(network.total_load(solution.values), kind="stable")[-max(len(measured) // TOP, TOP) :]
    residuals = np.log(measured[top] / (solution.measurements[top] + 1e-30))
    miss, busiest = robust.median(residuals), min(float(np.median(solution.offered[top].max(axis=1))), 0.99)
    # Near saturation a small error in load is a large one in latency.
    far = np.abs(miss) > MISFIT + 0.1 * busiest / (1 - busiest) + robust.deviation(residuals - miss)
    enough = np.isfinite(residuals).sum(axis=0) >= TOP / 2
    signals, values, solved = network.addresses(*MEASUREMENTS), solution.values[top[-1]], solution.measurements[top[-1]]
    gaps, flow = solved * np.expm1(miss), solved[network.spans["throughput"]]
    found = [i for i in np.flatnonzero(far & enough) if not is_trifle(network, signals[i], gaps[i], values, flow)]
    return {signals[i]: math.exp(miss[i]) for i in found}


def _scatter(network: Network, solution: Solution, measured: Floats) -> Floats:
    spans, ratios = network.spans, measured / (solution.measurements + 1e-30)
    gaps = np.log(np.fmax(ratios[:, spans["busy"]], ratios[:, spans["utilization"]]) + 1e-30)
    return robust.deviation(gaps - robust.median(gaps))


def _idle_cores(network: Network, solution: Solution, measured: Floats) -> Floats:
    """Where the line through the quietest and the busiest thirds of the history meets zero load. It needs no model."""
    rows, idle, third = solution.values, np.zeros(len(network.processors)), len(measured) // 3
    busy = utilization_of(network, rows, measured)[:, : len(idle)] * network.usable_cores(rows)
    for p, rates in enumerate(rates_per_replica(network, rows, solution).T if third else ()):
        ordered = np.column_stack([rates, busy[:, p]])[np.argsort(rates, kind="stable")]
        (low_rate, low_busy), (high_rate, high_busy) = robust.median(ordered[:third]), robust.median(ordered[-third:])
        if high_rate > 1.3 * low_rate:
            idle[p] = max(low_busy - max(high_busy - low_busy, 0.0) / (high_rate - low_rate) * low_rate, 0.0)
    return idle
