"""By how much the signals of AFTER depart from a model of BEFORE, and how much of that could be chance."""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common import robust
from queuesight.common.arrays import Floats
from queuesight.estimation.baseline import Baseline
from queuesight.estimation.causes import Causes
from queuesight.estimation.fit import residuals_of
from queuesight.estimation.nominal import Nominal, nominal_of
from queuesight.estimation.sensor import Sensor, sensor_of
from queuesight.estimation.table import Table
from queuesight.model.network import Network
from queuesight.solver.solution import rates_per_replica, solve

# Standard deviations of what differs between two healthy stretches. Of all of a tier's costs alike,
WANDER, WANDER_SIDE_BY_SIDE = 0.02, 0.015
# and for each factor of e between their loads: where that is unknown, was learned, or can't be learned for a canary.
ELASTICITY, LEARNED_ELASTICITY, ASSUMED_ELASTICITY = 0.15, 0.04, 0.015
OWN, OWN_BY_LOAD = 0.008, 0.02  # of each signal by itself, and for each factor of e
QUEUEING = 0.5  # of the difference in queueing that the model foresees
CHUNK = 6  # windows, over which the wander within a side is measured
TAILS = 4.0  # the variance of a mean over n windows is widened by 1 + this / n: real tails are heavy


class Sides(NamedTuple):
    before: Table
    after: Table
    past: Table  # more of BEFORE, which only teaches how its costs follow load
    side_by_side: bool  # the two ran at once
    cold: float = 0.0  # seconds for which a new version has yet to run before its windows count


class Side(NamedTuple):
    """The logarithms of a side's signals, less those of the model."""

    sensor: Sensor  # of its typical window
    residuals: Floats  # by window
    mean: Floats
    covariance: Floats  # of that
    jacobian: Floats  # by signal and cause


class Gap(NamedTuple):
    before: Side
    after: Side
    point: Floats  # the deviation at which AFTER was linearized
    lasting: Floats  # the covariance of what longer sides wouldn't remove
    load_ratio: float  # of the replicas that differ most
    follows_load: bool  # how costs do was learned
    spared: tuple[float, float]  # the greatest share of each side's work that its failures may have skipped

    @property
    def difference(self) -> Floats:
        """Of AFTER from BEFORE, less as much of it as failures can explain."""
        whole = self.after.mean - self.before.mean + self.after.jacobian @ self.point
        higher, lower = (-math.log(max(1 - share, 1e-6)) for share in self.spared)
        return np.asarray(whole - np.clip(whole, -lower, higher))


def measure_gap(causes: Causes, baseline: Baseline, sides: Sides, point: Floats, spared: tuple[float, float]) -> Gap:
    before, after = _side(causes, baseline, sides.before, 0 * point), _side(causes, baseline, sides.after, point)
    was, now = before.sensor.nominal, after.sensor.nominal
    loads, count = np.log(_loads(now) / _loads(was)), len(causes.places)
    follows_load = bool(was.values[causes.network.spans["reference_rate"]].any())
    unlearned = ASSUMED_ELASTICITY if sides.side_by_side else ELASTICITY
    elasticity = LEARNED_ELASTICITY if follows_load and not sides.side_by_side else unlearned
    sizes = np.hypot(WANDER_SIDE_BY_SIDE if sides.side_by_side else WANDER, elasticity * loads)
    costs = after.jacobian @ (causes.kinds["demand"][:, None] * (causes.processors[:, None] == np.arange(len(loads))))

    # What the fit left open cancels where the load and the mix are alike, and shows where they aren't.
    apart = (after.jacobian - before.jacobian)[:, :count]
    open_ = was.covariance.dense()[:count, :count] + np.diag(QUEUEING**2 * causes.kinds["wait"][:count])
    own = math.hypot(OWN, OWN_BY_LOAD * (not sides.side_by_side) * np.abs(loads).max())
    lasting = (costs * sizes**2) @ costs.T + apart @ open_ @ apart.T + (own * after.jacobian[:, count:]) ** 2
    return Gap(before, after, point, lasting, math.exp(loads[np.abs(loads).argmax()]), follows_load, spared)


def typical(network: Network, table: Table) -> tuple[Floats, Floats]:
    """The middle row's sizes; and the mean load and measurements of the rows that have those replicas."""
    rows, replicas = table.conditions(network, network.values), network.spans["replicas"]
    middle = rows[np.argsort(network.total_load(rows))[len(rows) // 2]].copy()
    loads = slice(network.spans["rate"].start, network.spans["users"].stop)
    alike = (rows[:, replicas] == middle[replicas]).all(axis=1)
    middle[loads], measured = rows[alike, loads].mean(axis=0), robust.median(table.measurements(network)[alike])
    return middle, np.where(measured > 0, measured, np.nan)


def _side(causes: Causes, baseline: Baseline, table: Table, point: Floats) -> Side:
    network, (inputs, measured), count = causes.network, typical(causes.network, table), len(table)
    nominal = nominal_of(causes, baseline, inputs)
    sensor = sensor_of(
        nominal._replace(discrepancy=0 * nominal.discrepancy), measured, causes.seconds, np.zeros(0, np.int64)
    )
    linear = sensor.at(point, np.arange(len(causes.signals)))
    residuals = residuals_of(network, table, nominal.at_reference_rates(point), causes.signals, causes.seconds).logs

    # Theory says how the signals vary together, and their differences from one window to the next how much.
    theory = linear.sources.T.gram(np.ones(linear.sources.width))
    shrinkage = TAILS / (TAILS + count)
    variance = (1 - shrinkage) * robust.deviation(np.diff(residuals, axis=0)) ** 2 / 2 + shrinkage * theory.diagonal()
    white = theory * np.outer(*[np.sqrt(variance / theory.diagonal())] * 2)
    mean, error = robust.mean(residuals, np.tile(np.sqrt(variance), (count, 1)))
    covariance = white * (1 + TAILS / count) / count + _wander(residuals - mean, white) / math.sqrt(
        max(count / CHUNK, 1)
    )
    return Side(sensor, residuals, mean, covariance + np.diag(np.isinf(error) * 1e3), linear.jacobian.dense())


def _wander(residuals: Floats, white: Floats) -> Floats:
    """The covariance of the medians of chunks, less what white noise adds to it. It averages out far more slowly."""
    chunks = np.array([robust.median(part) for part in np.array_split(residuals, max(len(residuals) // CHUNK, 1))])
    scale = np.sqrt(white.diagonal() * 1.3 / CHUNK)
    limit = robust.WILD * np.maximum(robust.deviation(chunks), scale)
    standard = np.clip(chunks, -limit, limit) / scale
    sizes, axes = np.linalg.eigh(standard.T @ standard / len(chunks) - white * 1.3 / CHUNK / np.outer(scale, scale))
    return np.asarray((axes * np.maximum(sizes, 0)) @ axes.T * np.outer(scale, scale))


def _loads(nominal: Nominal) -> Floats:
    network = nominal.causes.network
    return rates_per_replica(network, nominal.values, solve(network, nominal.values)) + 1e-9
