"""How the signals depart from the fitted model at a given load and mix, by a ridge regression of their logarithms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from queuesight.common import robust
from queuesight.common.arrays import Floats, Stored
from queuesight.estimation.fit import Residuals
from queuesight.estimation.row_noise import ROW_ERROR, row_noise
from queuesight.model.network import LOADS, Network

# The prior standard deviations of the regression's coefficients:
LEVEL, UNSEEN = 0.03, 1.0  # of a constant, beside the median residual; and for a signal that has no rows yet
LOAD = (0.12, 0.04)  # of the logarithm of load, and its square
REPLICAS = 0.08  # of their logarithm
MIX, MAX_MIX = 0.2, 8  # of each share of the load, for so many of the largest
BELOW = 0.5  # it follows load down to this share of the lowest seen, since the logarithm of no load has no bound
_POWERS = np.arange(len(LOAD) + 1.0)


@dataclass(frozen=True)
class Discrepancy:
    mix: tuple[str, ...]  # the loads whose shares are regressors
    centre: Stored  # of the conditions
    coefficients: Stored  # by signal and regressor
    covariances: Stored  # of those, by signal
    lowest: float = 0.0  # the load that stands for any lower one

    def at(self, network: Network, values: Floats, highest: float) -> tuple[Floats, Floats]:
        """By signal: its mean, and a variance that grows away from the conditions seen, up to the `highest` load."""
        [regressors] = _regressors(_conditions(network, values[None], self.mix, self.lowest, highest) - self.centre)
        variances = self.covariances.reshape(len(self.covariances), len(regressors) ** 2)
        return self.coefficients @ regressors, variances @ (regressors[:, None] * regressors).ravel()


def regress(network: Network, residuals: Residuals, values: Floats) -> Discrepancy:
    """`values` stand in for the conditions, if there are no rows."""
    rows, _, logs, sampling = residuals
    loads = network.addresses(*LOADS)
    largest = np.argsort(-rows[:, network.places(loads)].sum(axis=0), kind="stable")[:MAX_MIX]
    mix = tuple(loads[i] for i in largest) if len(loads) > 1 else ()
    conditions = _conditions(network, rows, mix)
    centre = robust.median(conditions) if len(rows) else _conditions(network, values[None], mix)[0]
    regressors = _regressors(conditions - centre)
    spreads = np.tile([LEVEL, *LOAD, REPLICAS, *[MIX] * len(mix)], (logs.shape[1], 1))
    spreads[:, 0] += np.where(np.isfinite(logs).any(axis=0), np.abs(robust.median(logs)), UNSEEN)

    left = logs - robust.median(logs)
    for _ in range(4):  # iteratively reweighted
        standard = left / np.hypot(sampling, ROW_ERROR)
        wildness = standard / (robust.WILD * robust.deviation(standard) + 0.1)
        weights = np.nan_to_num(row_noise(left, sampling).as_independent().deviations ** -2 / (1 + wildness**2))
        information = (weights.T[:, None, :] * regressors.T) @ regressors
        covariances = np.linalg.inv(information + np.eye(spreads.shape[1]) / spreads[:, None, :] ** 2)
        coefficients = np.einsum("sfg,sg->sf", covariances, (weights * np.nan_to_num(logs)).T @ regressors)
        left = logs - regressors @ coefficients.T
    lowest = BELOW * float(np.exp(conditions[:, 0].min(initial=centre[0])))
    return Discrepancy(mix, centre, coefficients, (covariances + covariances.mT) / 2, lowest)


def _conditions(network: Network, rows: Floats, mix: Sequence[str], low: float = 0.0, high: float = np.inf) -> Floats:
    total = network.total_load(rows)[:, None] + 1e-9
    replicas = rows[:, network.spans["replicas"]].sum(axis=1, keepdims=True)
    shares = rows.take(network.places(mix), axis=1) / total
    return np.concatenate([np.log(total.clip(low, high)), np.log(replicas), shares], axis=1)


def _regressors(conditions: Floats) -> Floats:
    load, others = conditions[:, :1], conditions[:, 1:]
    return np.concatenate([load**_POWERS, others], axis=1)
