"""How a healthy service departs from its fitted model, in the logarithms of its signals.

There are three parts. The *discrepancy* recurs at a given load and mix, and is predicted by a ridge regression. The
*wander* lasts for many windows, and the *white* noise for one.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from queuesight.analysis.normal.fit import row_noise
from queuesight.analysis.normal.table import Table
from queuesight.common import robust
from queuesight.common.arrays import Floats, Ints, Stored
from queuesight.common.compiled import inner, kernel
from queuesight.common.linear import add_square
from queuesight.model.network import LOADS, Network
from queuesight.tracking import noise
from queuesight.tracking.noise import Noise, learned_covariance

# The prior standard deviations of the regression's coefficients:
LEVEL = 0.03  # of a constant, beside the median residual
LOAD = (0.12, 0.04, 0.02)  # of the logarithm of load, its square and its cube
REPLICAS = 0.08  # of their logarithm
MIX, MAX_MIX = 0.2, 8  # of each share of the load, for so many of the largest
CHUNK = 6  # windows, over which wander is measured
YOUTH = 4.0  # chunks; from this few, the scatter is taken to be twice what they show
GAUGE_ERROR = {"busy": 0.03, "utilization": 0.03}  # white noise that isn't from sampling: scrapes jitter
LEAST_ERROR = 0.01
_POWERS = np.arange(len(LOAD) + 1.0)


@dataclass(frozen=True)
class Scatter:
    signals: tuple[str, ...]
    mix: tuple[str, ...]  # the loads whose shares are regressors
    centre: Stored  # of the conditions
    coefficients: Stored  # by signal and regressor
    covariances: Stored  # of those, by signal
    wander: Stored  # its covariance

    def discrepancy(self, network: Network, rows: Floats) -> tuple[Floats, Floats]:
        """By row of values and signal: its mean, and a variance that grows away from the conditions seen."""
        regressors = _regressors(_conditions(network, rows, self.mix) - self.centre)
        variance = ((regressors @ self.covariances) * regressors).sum(axis=2).T
        return regressors @ self.coefficients.T, variance


def noise_unit(network: Network, signals: Sequence[str], sampling: Floats, windows: Floats | float = 1.0) -> Floats:
    """What white noise is measured in, so that one covariance serves day and night."""
    return np.asarray(np.sqrt(sampling**2 + _gauge_variance(network, tuple(signals)) / windows))


@lru_cache(256)
def _gauge_variance(network: Network, signals: tuple[str, ...]) -> Floats:
    return np.array([GAUGE_ERROR.get(network.slots[signal].quantity, LEAST_ERROR) ** 2 for signal in signals])


def learn_white(white: Noise, residuals: Floats, units: Floats) -> Noise:
    """From the differences between neighbouring rows of residuals, which neither wander nor a lasting change enters."""
    differences = (residuals[1:] - residuals[:-1]) / np.hypot(units[1:], units[:-1])
    return Noise(white.signals, *_learn_each(white.covariance, white.windows, np.ascontiguousarray(differences)))


@kernel
def _learn_each(covariance: Floats, windows: int, differences: Floats) -> tuple[Floats, int]:
    rows = np.empty(differences.shape[1], np.int64)
    for difference in differences:
        count = 0
        for row, value in enumerate(difference):
            if math.isfinite(value):
                rows[count], count = row, count + 1
        if count:
            square = _clipped_square(difference, rows[:count], covariance)
            covariance, windows = learned_covariance(covariance, windows, rows[:count], square), windows + 1
    return covariance, windows


@inner
def _clipped_square(difference: Floats, rows: Ints, covariance: Floats) -> Floats:
    clipped, square = np.empty(len(rows)), np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        limit = robust.WILD * math.sqrt(covariance[row, row] + 0.01)
        clipped[i] = min(max(difference[row], -limit), limit)
    add_square(square, 1.0, clipped, np.zeros(len(rows)))
    return square


def white_covariance(white: Noise) -> Floats:
    """In units of `noise_unit`."""
    count = len(white.signals)
    covariance = noise.covariance_of(white, np.arange(count), np.ones(count))
    covariance.flat[:: count + 1] += 0.01
    return covariance


def measure_scatter(
    network: Network, table: Table, rows: Floats, residuals: Floats, sampling: Floats, white: Noise
) -> Scatter:
    """From the `residuals` of the table's `rows`, and their `sampling` noise, for the signals of `white`."""
    loads = network.addresses(*LOADS)
    largest = np.argsort(-rows[:, network.places(loads)].sum(axis=0), kind="stable")[:MAX_MIX]
    mix = tuple(loads[i] for i in largest) if len(loads) > 1 else ()
    conditions = _conditions(network, rows, mix)
    centre = robust.median(conditions) if len(rows) else _conditions(network, network.values[None], mix)[0]
    regressors = _regressors(conditions - centre)
    spreads = np.tile([LEVEL, *LOAD, REPLICAS, *[MIX] * len(mix)], (residuals.shape[1], 1))
    spreads[:, 0] += np.abs(robust.median(residuals))

    left = residuals - robust.median(residuals)
    for _ in range(4):  # iteratively reweighted
        deviation = row_noise(left, sampling)
        standard = left / np.hypot(sampling, LEAST_ERROR)
        wildness = standard / (robust.WILD * robust.deviation(standard) + 0.1)
        weights = np.nan_to_num(1 / deviation**2 / (1 + wildness**2))
        information = (weights.T[:, None, :] * regressors.T) @ regressors
        covariances = np.linalg.inv(information + np.eye(spreads.shape[1]) / spreads[:, None, :] ** 2)
        coefficients = np.einsum("sfg,sg->sf", covariances, (weights * np.nan_to_num(residuals)).T @ regressors)
        left = residuals - regressors @ coefficients.T
    units = noise_unit(network, white.signals, sampling, table.windows[:, None])
    wander = _wander(left, units, table.windows, white_covariance(white))
    return Scatter(white.signals, mix, centre, coefficients, (covariances + covariances.mT) / 2, wander)


def _conditions(network: Network, rows: Floats, mix: Sequence[str]) -> Floats:
    total = network.total_load(rows)[:, None] + 1e-9
    replicas = rows[:, network.spans["replicas"]].sum(axis=1, keepdims=True)
    return np.concatenate([np.log(total), np.log(replicas), rows.take(network.places(mix), axis=1) / total], axis=1)


def _regressors(conditions: Floats) -> Floats:
    load, others = conditions[:, :1], conditions[:, 1:]
    return np.concatenate([load**_POWERS, others], axis=1)


def _wander(residuals: Floats, units: Floats, windows: Floats, white: Floats) -> Floats:
    """The covariance of the means of chunks, less what white noise adds to it."""
    chunk_of = (np.cumsum(windows) - windows) // CHUNK
    edges, deviations = [*np.unique(chunk_of, return_index=True)[1], len(windows)], units * np.sqrt(white.diagonal())
    chunks = [robust.mean(residuals[a:b], deviations[a:b]) for a, b in itertools.pairwise(edges)]
    if not chunks:
        return np.zeros_like(white)
    means, errors = (np.array(part) for part in zip(*chunks, strict=True))
    present = np.isfinite(errors)
    errors = np.where(present, errors, 0.0)
    typical = robust.deviation(np.where(present, means, np.nan))
    limit = robust.WILD * np.hypot(errors, typical)
    weights = present / (errors**2 + typical**2 / 4 + 1e-12)  # a quiet night says little of wander
    weights /= np.sqrt((weights**2).sum(axis=0)) + 1e-300
    means, errors = np.clip(means, -limit, limit) * weights, errors / np.sqrt(white.diagonal()) * weights
    total = means.T @ means
    excess = total - white * (errors.T @ errors)
    shrinkage = len(white) / (len(white) + len(chunks))
    excess = (1 - shrinkage) * excess + shrinkage * np.diag(excess.diagonal())
    scale = np.sqrt(total.diagonal()) + 1e-6
    sizes, axes = np.linalg.eigh(excess / np.outer(scale, scale))
    wander = (axes * np.maximum(sizes, 0)) @ axes.T * np.outer(scale, scale)
    caution = total.diagonal() * YOUTH / np.maximum(present.sum(axis=0), 1)
    return np.asarray((wander + wander.T) / 2 + np.diag(caution))
