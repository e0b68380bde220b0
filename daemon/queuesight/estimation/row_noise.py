"""The noise in the rows of a history. Neighbours err alike, since a slow host or a job outlasts a row.

In standard deviations, a signal's error is e(t) = r · e(t − 1) + √(1 − r²) · u(t), where each u is independent.
"""

from typing import NamedTuple

import numpy as np

from queuesight.common import robust
from queuesight.common.arrays import Flags, Floats
from queuesight.common.sparse import Sparse

ROW_ERROR = 0.01  # that no averaging removes
MOST_ALIKE = 0.9  # the highest r


class Whitening(NamedTuple):
    """Turns errors into u (Prais and Winsten, 1954). Like the errors, its arrays are flat, row after row."""

    own: Floats  # the weight of each error,
    earlier: Floats  # and that of the same signal's in the row before
    signals: int

    def of_errors(self, errors: Floats) -> Floats:
        return np.asarray(self.own * errors + self.earlier * np.roll(errors, self.signals))

    def of_slopes(self, slopes: Sparse) -> Sparse:
        rolled = slopes._replace(rows=(slopes.rows + self.signals) % slopes.height)
        return slopes.by_row(self.own).plus(rolled.by_row(self.earlier))


class RowNoise(NamedTuple):
    deviations: Floats  # by row and signal
    correlations: Floats  # r, by signal

    def as_independent(self) -> "RowNoise":
        """With as much to say of a level, for which a row counts as (1 − r) / (1 + r) of an independent one."""
        deviations, r = self
        return RowNoise(deviations * np.sqrt((1 + r) / (1 - r)), np.zeros(len(r)))

    def whitening(self, usable: Flags) -> Whitening:
        weights, carried = np.where(usable, 1 / self.deviations, 0.0), np.zeros(usable.shape)
        carried[1:] = self.correlations * (usable[1:] & usable[:-1])
        fresh = np.sqrt(1 - carried**2)
        own, earlier = weights / fresh, -carried * np.roll(weights, 1, axis=0) / fresh
        return Whitening(own.ravel(), earlier.ravel(), usable.shape[1])


def row_noise(residuals: Floats, sampling: Floats) -> RowNoise:
    """Sampling theory, scaled to the residuals. Both are by row and signal."""
    noise = np.hypot(sampling, ROW_ERROR)
    standard = residuals / noise
    standard = standard - robust.median(standard)
    counts = np.isfinite(standard).sum(axis=0)
    scale = np.sqrt((counts * robust.deviation(standard) ** 2 + 1) / (counts + 1))
    clipped = np.nan_to_num(np.clip(standard / scale, -2, 2))
    correlations = (clipped[1:] * clipped[:-1]).sum(axis=0) / ((clipped**2).sum(axis=0) + 1)
    return RowNoise(noise * scale, np.clip(correlations, 0, MOST_ALIKE))
