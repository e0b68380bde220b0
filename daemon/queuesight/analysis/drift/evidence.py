"""The latest windows, as residuals from the normal, and how large those could be by chance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift.causes import Baseline
from queuesight.analysis.normal.normal import Normal
from queuesight.analysis.normal.scatter import learn_white, noise_unit, white_covariance
from queuesight.analysis.normal.table import Table
from queuesight.common import robust
from queuesight.common.arrays import Flags, Floats, Ints, Stored
from queuesight.common.compiled import kernel
from queuesight.common.frozen import replace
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
        residuals, units = np.ascontiguousarray(self.residuals[first:]), np.ascontiguousarray(self.units[first:])
        return Mean(*_mean(residuals, units, self.white, self.lasting))

    def course(self, effect: Floats) -> tuple[Floats, Floats]:
        """By window, how much of an `effect` on the signals it shows, and the precision of that."""
        weights = np.where(np.isfinite(self.residuals), effect / (self.units**2 * self.white.diagonal()), 0.0)
        precision = weights @ effect + 1e-12
        return (weights * np.nan_to_num(self.residuals)).sum(axis=1) / precision, precision

    def without(self, effect: Floats, course: Floats, error: float) -> "Evidence":
        """What is left once an effect is explained, to within this relative `error`."""
        lasting = self.lasting + np.diag((error * effect) ** 2)
        return self._replace(residuals=self.residuals - np.outer(course, effect), lasting=lasting)


@kernel
def _mean(residuals: Floats, units: Floats, white: Floats, lasting: Floats) -> tuple[Ints, Floats, Floats]:
    deviations, counts = units.copy(), np.zeros(len(white))
    for row in range(len(units)):
        for s in range(len(white)):
            deviations[row, s] *= math.sqrt(white[s, s])
            counts[s] += math.isfinite(residuals[row, s])
    means, errors = robust.compiled_mean(residuals, deviations)
    signals = np.array([s for s in range(len(white)) if counts[s]], np.int64)
    mean, scale, covariance = np.empty(len(signals)), np.empty(len(signals)), np.empty((len(signals), len(signals)))
    for i, s in enumerate(signals):
        mean[i], scale[i] = means[s], errors[s] * math.sqrt((1 + TAILS / counts[s]) / white[s, s])
    for i, s in enumerate(signals):
        for j, other in enumerate(signals):
            covariance[i, j] = white[s, other] * scale[i] * scale[j] + lasting[s, other]
    return signals, mean, covariance


def add(
    recent: Recent, white: Noise, baseline: Baseline, discrepancy: Floats, time: float, row: Mapping[str, float]
) -> tuple[Recent, Noise]:
    """Take in a window, and learn the white noise from it."""
    measured = np.array([row.get(signal, np.nan) for signal in baseline.signals])
    residual = np.log(measured / baseline.measurements[baseline.places]) - discrepancy
    residual[np.isinf(baseline.units)] = np.nan
    return extend(recent, white, Recent(Table().append(time, row), residual[None], baseline.units[None], (False,)))


def extend(recent: Recent, white: Noise, later: Recent) -> tuple[Recent, Noise]:
    size = len(recent), later.residuals.shape[1]
    joined = Recent(
        recent.table.join(later.table),
        np.concatenate([recent.residuals.reshape(size), later.residuals]),
        np.concatenate([recent.units.reshape(size), later.units]),
        recent.abnormal + later.abnormal,
    )
    first = max(len(recent) - 1, 0)
    return joined, learn_white(white, joined.residuals[first:], joined.units[first:])


def restate(recent: Recent, network: Network, normal: Normal, inputs: Floats, seconds: float) -> Recent:
    """The same windows against a new normal."""
    signals = normal.scatter.signals
    table = recent.table.select([column for column in recent.table.columns if column in network.slots])
    rows = table.conditions(network, normal.fit.apply(network, inputs))
    expected = expect(network, rows, network.places(signals), seconds * table.windows)
    residuals = table.logs(signals) - expected.logs - normal.scatter.discrepancy(network, rows)[0]
    residuals[~np.isfinite(expected.deviation)] = np.nan
    return Recent(table, residuals, noise_unit(network, signals, expected.deviation), recent.abnormal)


def weigh(
    recent: Recent, white: Noise, normal: Normal, baseline: Baseline, unknown: Floats, tolerance: float
) -> Evidence:
    """`unknown` is the variance of each signal's discrepancy under this load."""
    fit, incidence, signatures = normal.fit, baseline.incidence, baseline.signatures

    # What the fit left open, such as the split of a tier's CPU, shows once the mix changes.
    fitted, places = (
        np.array([incidence.numbers[a] for a in fit.parameters], int),
        baseline.network.places(fit.parameters),
    )
    per_unit = baseline.values[places] / fit.estimate.mean / baseline.directions[fitted, places]
    jacobian = signatures.take(fitted, axis=0).T * per_unit

    wander = COST_WANDER * tolerance * (1 + SETTLED_WINDOWS / (SETTLED_WINDOWS + 10 * normal.windows)) / 2
    queueing = baseline.slope * incidence.queued * (QUEUE_ERROR if len(fit.habits) else UNLEARNED_QUEUE_ERROR)
    thinking = [THINK_WANDER * signatures[c : c + 1] for c in incidence.thinks]
    shared = np.concatenate([wander * (incidence.demands @ signatures), queueing[None], *thinking])

    lasting = normal.scatter.wander + jacobian @ fit.estimate.covariance @ jacobian.T + shared.T @ shared
    lasting.flat[:: len(lasting) + 1] += unknown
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
    totals, counts = np.nansum(expected, axis=0), np.isfinite(expected).sum(axis=0)
    for i in np.flatnonzero(np.isfinite(error)):
        row[white.signals[i]] = float(totals[i] / counts[i] * np.exp(residual[i]))
    return row
