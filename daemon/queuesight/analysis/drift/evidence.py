"""The latest windows, as residuals from the normal, and how large those could be by chance."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift.causes import Baseline
from queuesight.analysis.normal.normal import Normal
from queuesight.analysis.normal.scatter import learn_white, noise_unit, white_covariance
from queuesight.analysis.normal.table import Table
from queuesight.common import robust
from queuesight.common.arrays import Flags, Floats, Ints, Stored
from queuesight.model.network import MEASUREMENTS, Network
from queuesight.solver.sensitivity import expect
from queuesight.tracking.noise import Noise

SPANS = (3, 6, 12, 24)  # windows; each is tested, since a large change shows sooner than a small one
TAILS = 4.0  # the noise of a mean over k windows is widened by 1 + this / k: real tails are heavy
COST_WANDER = 0.2  # the share of the tolerance that any tier's cost is taken to wander by, on its first day
SETTLED_WINDOWS = 1_000  # after which half of that is left, since its own wander has been measured by then
QUEUE_ERROR, UNLEARNED_QUEUE_ERROR = 0.05, 0.3  # in the load that a latency behaves as if under, as a share
THINK_WANDER = 0.3
SAME_LOAD = 0.25  # windows make one row of the memory if their loads are within this share


@dataclass(frozen=True)
class Recent:
    """Windows wait here before they enter the memory, so that a regression is found before it could become normal."""

    table: Table = field(default_factory=Table)
    residuals: Stored = field(default_factory=lambda: np.zeros((0, 0)))  # by window, and signal of the scatter
    units: Stored = field(default_factory=lambda: np.zeros((0, 0)))  # of white noise, likewise
    abnormal: tuple[bool, ...] = ()  # these never enter the memory

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: slice) -> "Recent":
        return Recent(self.table.take(rows), self.residuals[rows], self.units[rows], self.abnormal[rows])

    def mark(self, abnormal: Flags) -> "Recent":
        return replace(self, abnormal=tuple((abnormal | self.abnormal).tolist()))


class Mean(NamedTuple):
    """The residuals of a span of windows, for the signals that it has."""

    signals: Ints
    residual: Floats
    covariance: Floats


class Evidence(NamedTuple):
    times: Floats
    residuals: Floats
    units: Floats
    white: Floats  # the covariance of one window's noise, in `units`
    lasting: Floats  # the covariance of what no averaging removes

    def mean(self, first: int) -> Mean:
        """From this window on."""
        deviation = np.sqrt(self.white.diagonal())
        residual, error = robust.mean(self.residuals[first:], self.units[first:] * deviation)
        counts = np.isfinite(self.residuals[first:]).sum(axis=0)
        signals = np.flatnonzero(counts)
        scale = (error / deviation)[signals] * np.sqrt(1 + TAILS / counts[signals])
        grid = np.ix_(signals, signals)
        return Mean(signals, residual[signals], self.white[grid] * np.outer(scale, scale) + self.lasting[grid])

    def course(self, effect: Floats) -> tuple[Floats, Floats]:
        """By window, how much of an `effect` on the signals it shows, and the precision of that."""
        weights = np.where(np.isfinite(self.residuals), effect / (self.units**2 * self.white.diagonal()), 0.0)
        precision = weights @ effect + 1e-12
        return (weights * np.nan_to_num(self.residuals)).sum(axis=1) / precision, precision

    def without(self, effect: Floats, course: Floats, error: float) -> "Evidence":
        """What is left once an effect is explained, to within this relative `error`."""
        lasting = self.lasting + np.diag((error * effect) ** 2)
        return self._replace(residuals=self.residuals - np.outer(course, effect), lasting=lasting)


def add(
    recent: Recent, white: Noise, normal: Normal, baseline: Baseline, time: float, row: Mapping[str, float]
) -> tuple[Recent, Noise]:
    """Take in a window, and learn the white noise from it."""
    discrepancy = normal.scatter.discrepancy(baseline.network, baseline.values[None])[0][0]
    measured = np.array([row.get(signal, np.nan) for signal in baseline.signals])
    residual = np.log(measured / baseline.measurements[baseline.places]) - discrepancy
    residual[~np.isfinite(baseline.units)] = np.nan
    size = len(recent), len(residual)
    recent = Recent(
        recent.table.append(time, row),
        np.vstack([recent.residuals.reshape(size), residual]),
        np.vstack([recent.units.reshape(size), baseline.units]),
        (*recent.abnormal, False),
    )
    return recent, learn_white(white, recent.residuals[-2:], recent.units[-2:]) if len(recent) > 1 else white


def restate(recent: Recent, network: Network, normal: Normal, inputs: Floats, seconds: float) -> Recent:
    """The same windows against a new normal."""
    signals = normal.scatter.signals
    table = recent.table.select([column for column in recent.table.columns if column in network.slots])
    rows = table.conditions(network, normal.fit.apply(network, inputs))
    expected = expect(network, rows, network.places(signals), seconds * table.windows)
    residuals = table.logs(signals) - expected.logs - normal.scatter.discrepancy(network, rows)[0]
    residuals[~np.isfinite(expected.deviation)] = np.nan
    return Recent(table, residuals, noise_unit(network, signals, expected.deviation), recent.abnormal)


def weigh(recent: Recent, white: Noise, normal: Normal, baseline: Baseline, tolerance: float) -> Evidence:
    network, fit, causes = baseline.network, normal.fit, baseline.causes
    lasting = normal.scatter.wander + np.diag(normal.scatter.discrepancy(network, baseline.values[None])[1][0])

    # What the fit left open, such as the split of a tier's CPU, shows once the mix changes.
    index = {cause.name: c for c, cause in enumerate(causes)}
    fitted, places = [index[address] for address in fit.parameters], network.places(fit.parameters)
    per_unit = baseline.values[places] / fit.estimate.mean / baseline.directions[fitted, places]
    jacobian = baseline.signatures[fitted].T * per_unit
    lasting += jacobian @ fit.estimate.covariance @ jacobian.T

    wander = COST_WANDER * tolerance * (1 + SETTLED_WINDOWS / (SETTLED_WINDOWS + 10 * normal.windows)) / 2
    costs = np.zeros((len(network.processors), len(baseline.signals)))
    for cause, signature in zip(causes, baseline.signatures, strict=True):
        if cause.quantity == "demand":
            costs[cause.processor] += wander * signature
        elif cause.quantity == "think":
            lasting += THINK_WANDER**2 * np.outer(signature, signature)
    queued = np.array([network.slots[s].quantity in ("latency", "busy_threads") for s in baseline.signals], np.bool_)
    queueing = baseline.slope * queued * (QUEUE_ERROR if len(fit.habits) else UNLEARNED_QUEUE_ERROR)
    lasting += costs.T @ costs + np.outer(queueing, queueing)
    return Evidence(recent.table.times, recent.residuals, recent.units, white_covariance(white), lasting)


def oldest_block(recent: Recent, network: Network, most: int, seconds: float) -> tuple[Recent, Recent]:
    """Split off up to `most` windows that are alike enough to be averaged."""
    values = recent.table.take(slice(most)).conditions(network, network.values)
    load, replicas = network.total_load(values), values[:, network.spans["replicas"]]
    alike = (np.abs(load - load[0]) <= SAME_LOAD * load[0]) & (replicas == replicas[0]).all(axis=1)
    alike &= np.array(recent.abnormal[:most]) == recent.abnormal[0]
    alike &= recent.table.times[:most] - recent.table.times[0] <= 2 * most * seconds
    count = len(alike) if alike.all() else int(alike.argmin())
    return recent.take(slice(count)), recent.take(slice(count, None))


def summarize(block: Recent, network: Network, white: Noise) -> dict[str, float]:
    """One row for the memory. A signal's mean leaves out its wild windows, as the evidence does."""
    table = block.table
    present = np.isfinite(table.cells)
    means = np.where(present, table.cells, 0.0).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    row = {
        column: float(np.round(mean) if network.slots[column].quantity in ("replicas", "threads") else mean)
        for column, mean, seen in zip(table.columns, means, present.sum(axis=0), strict=True)
        if seen and network.slots[column].quantity not in MEASUREMENTS
    }
    residual, error = robust.mean(block.residuals, block.units * np.sqrt(white_covariance(white).diagonal()))
    expected = np.exp(table.logs(white.signals) - block.residuals)
    for i in np.flatnonzero(np.isfinite(error)):
        row[white.signals[i]] = float(np.nanmean(expected[:, i]) * np.exp(residual[i]))
    return row
