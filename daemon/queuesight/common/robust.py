"""Averages that a few wild values don't move. They work down the columns of a table, in which NaN is missing."""

import numpy as np

from queuesight.common.arrays import Floats

MAD_TO_DEVIATION = 1.4826  # for a normal distribution
WILD = 3.0  # standard deviations from the median, at which a value counts half


def median(table: Floats) -> Floats:
    return quantile(table, 0.5)


def quantile(table: Floats, share: float) -> Floats:
    """0 for an empty column."""
    known = np.isfinite(table)
    counts, columns = known.sum(axis=0), np.arange(table.shape[1])
    ordered = np.sort(np.vstack([np.where(known, table, np.inf), np.where(counts, np.inf, 0.0)]), axis=0)
    between, below = np.modf(share * np.maximum(counts - 1, 0))
    low, high = ordered[below.astype(int), columns], ordered[below.astype(int) + (between > 0), columns]
    return np.asarray((1 - between) * low + between * high)


def deviation(table: Floats) -> Floats:
    """The standard deviation about zero."""
    return MAD_TO_DEVIATION * median(np.abs(table))


def mean(table: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """One step of Cauchy's M-estimator from the median, given the standard deviation of each cell.

    Also returns the standard error, which is infinite for an empty column.
    """
    centre, known = median(table), np.isfinite(table)
    apart, precisions = np.where(known, table - centre, 0.0), np.where(known, deviations**-2, 0.0)
    weights, total = precisions / (1 + apart**2 * precisions / WILD**2), precisions.sum(axis=0)
    pull = (weights * apart).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
    return centre + pull, np.where(known.any(axis=0), (total + 1e-300) ** -0.5, np.inf)
