"""By how much the signals of AFTER depart from a model of BEFORE, and how much of that could be chance."""

import math
from typing import NamedTuple

import numpy as np

from queuesight.analysis.contrast.reference import fit_reference, typical_row
from queuesight.analysis.drift.causes import Baseline, baseline_at
from queuesight.analysis.drift.evidence import Evidence
from queuesight.analysis.normal.normal import Normal
from queuesight.analysis.normal.scatter import learn_white, measure_scatter, noise_unit, white_covariance
from queuesight.analysis.normal.table import Table
from queuesight.common.arrays import Floats
from queuesight.model.network import Network
from queuesight.solver.sensitivity import expect
from queuesight.solver.solution import rates_per_replica, solve
from queuesight.tracking.noise import Noise, select

# Standard deviations of what differs between two healthy stretches. Of all of a tier's costs alike,
WANDER, WANDER_SIDE_BY_SIDE = 0.02, 0.015
# and for each factor of e between their loads: where that is unknown, was learned, or can't be learned for a canary.
ELASTICITY, LEARNED_ELASTICITY, ASSUMED_ELASTICITY = 0.15, 0.04, 0.015
OWN, OWN_BY_LOAD = 0.008, 0.02  # of each signal by itself, and for each factor of e
QUEUEING = 0.5  # of the difference in queueing that the model foresees


class Sides(NamedTuple):
    before: Table
    after: Table
    past: Table  # more of BEFORE, which only teaches how its costs follow load
    side_by_side: bool  # the two ran at once


class Gap(NamedTuple):
    before: Baseline  # the model of BEFORE, under its own typical load,
    after: Baseline  # and under that of AFTER
    evidence: Evidence  # AFTER's residuals, less BEFORE's mean
    sampling: Floats  # the part of its `lasting` covariance that more of BEFORE would remove
    load_ratio: float  # of the replicas that differ most
    follows_load: bool  # how costs do was learned
    errors: dict[str, float]  # of BEFORE's parameters, relative


class _Residuals(NamedTuple):
    rows: Floats
    residuals: Floats
    sampling: Floats
    units: Floats


def measure_gap(
    network: Network, tracked: tuple[str, ...], signals: tuple[str, ...], sides: Sides, seconds: float
) -> Gap:
    known = sides.past.join(sides.before)
    normal, base = fit_reference(network, tracked, signals, known, seconds, side_by_side=sides.side_by_side)
    values = normal.fit.apply(network, base)
    before, after = (_residuals(network, table, values, signals, seconds) for table in sides[:2])
    white = select(Noise(), signals)
    for side in (before, after):
        white = learn_white(white, side.residuals, side.units)

    nothing = np.zeros((len(signals), len(signals)))
    level = Evidence(sides.before.times, before.residuals, before.units, white_covariance(white), nothing).mean(0)
    offset, sampling = np.full(len(signals), np.nan), nothing.copy()
    offset[level.signals], sampling[np.ix_(level.signals, level.signals)] = level.residual, level.covariance
    was, now = (
        baseline_at(network, normal, tracked, typical_row(network, side.rows), seconds) for side in (before, after)
    )
    loads = np.log(_loads(now) / _loads(was))
    wanders = [
        measure_scatter(network, table, side.rows, side.residuals, side.sampling, white).wander / _stretches(table)
        for table, side in zip(sides[:2], (before, after), strict=True)
    ]
    follows_load = bool(values[network.spans["reference_rate"]].any())
    lasting = sampling + sum(wanders) + _fit_error(normal, was, now)
    lasting += _unforeseen(was, now, loads, follows_load=follows_load, side_by_side=sides.side_by_side)
    evidence = Evidence(sides.after.times, after.residuals - offset, after.units, white_covariance(white), lasting)
    spreads = np.sqrt(normal.fit.estimate.covariance.diagonal()) / normal.fit.estimate.mean
    errors = dict(zip(normal.fit.parameters, np.minimum(spreads, 1.0).tolist(), strict=True))
    return Gap(
        was, now, evidence, sampling + sum(wanders), math.exp(loads[np.abs(loads).argmax()]), follows_load, errors
    )


def _residuals(network: Network, table: Table, values: Floats, signals: tuple[str, ...], seconds: float) -> _Residuals:
    rows = table.conditions(network, values)
    expected = expect(network, rows, network.places(signals), seconds * table.windows)
    residuals = np.where(np.isfinite(expected.deviation), table.logs(signals) - expected.logs, np.nan)
    return _Residuals(rows, residuals, expected.deviation, noise_unit(network, signals, expected.deviation))


def _loads(baseline: Baseline) -> Floats:
    return rates_per_replica(baseline.network, baseline.values, solve(baseline.network, baseline.values)) + 1e-9


def _stretches(table: Table) -> float:
    """Wander averages out, though far more slowly than noise."""
    return math.sqrt(max(len(table) / 6, 1.0))


def _fit_error(normal: Normal, before: Baseline, after: Baseline) -> Floats:
    """What the fit left open cancels where the load and the mix are alike, and shows where they aren't."""
    fit, places = normal.fit, before.network.places(normal.fit.parameters)
    causes = [before.cause_named(address) or 0 for address in fit.parameters]
    one, other = (
        side.signatures[causes].T * side.values[places] / fit.estimate.mean / side.directions[causes, places]
        for side in (before, after)
    )
    return np.asarray((other - one) @ fit.estimate.covariance @ (other - one).T)


def _unforeseen(before: Baseline, after: Baseline, loads: Floats, *, follows_load: bool, side_by_side: bool) -> Floats:
    """`loads` are by processor: the logarithm of AFTER's load on a replica over BEFORE's."""
    unlearned = ASSUMED_ELASTICITY if side_by_side else ELASTICITY
    elasticity = LEARNED_ELASTICITY if follows_load and not side_by_side else unlearned
    sizes = np.hypot(WANDER_SIDE_BY_SIDE if side_by_side else WANDER, elasticity * loads)
    costs, queued = sizes[:, None] * (after.incidence.demands @ after.signatures), after.incidence.queued
    queueing = QUEUEING * queued * (after.slope - before.slope)
    own = OWN**2 + (OWN_BY_LOAD * (not side_by_side) * np.abs(loads).max()) ** 2
    return np.asarray(costs.T @ costs + np.outer(queueing, queueing) + own * np.eye(len(queued)))
