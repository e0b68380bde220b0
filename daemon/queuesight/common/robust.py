"""Averages that a few wild values don't move. They work down the columns of a table, in which NaN is missing."""

import numpy as np

from queuesight.common.arrays import Floats

MAD_TO_DEVIATION = 1.4826  # for a normal distribution
WILD = 3.0  # standard deviations from the median, at which a value counts half


def median(table: Floats) -> Floats:
    """0 for an empty column. numpy's `nanmedian` takes ten times as long on small tables."""
    if not len(table):
        return np.zeros(table.shape[1])
    ordered, counts = np.sort(table, axis=0), np.isfinite(table).sum(axis=0)
    columns = np.arange(table.shape[1])
    middle = (ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2
    return np.where(counts > 0, middle, 0.0)


def deviation(table: Floats) -> Floats:
    """The standard deviation about zero."""
    return MAD_TO_DEVIATION * median(np.abs(table))


def mean(table: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """One step of Cauchy's M-estimator from the median, given the standard deviation of each cell.

    Also returns the standard error, which is infinite for an empty column.
    """
    present, centre = np.isfinite(table), median(table)
    apart = np.where(present, table - centre, 0.0)
    precision = np.where(present, 1 / deviations**2, 0.0)
    weights = precision / (1 + apart**2 * precision / WILD**2)
    error = np.where(present.any(axis=0), 1 / np.sqrt(precision.sum(axis=0) + 1e-300), np.inf)
    return centre + (weights * apart).sum(axis=0) / (weights.sum(axis=0) + 1e-300), error
