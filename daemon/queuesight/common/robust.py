"""Averages that a few wild values don't move. They work down the columns of a table, in which NaN is missing."""

import math

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import kernel

MAD_TO_DEVIATION = 1.4826  # for a normal distribution
WILD = 3.0  # standard deviations from the median, at which a value counts half


def median(table: Floats) -> Floats:
    """0 for an empty column."""
    return _median(np.ascontiguousarray(table, float))


@kernel
def _median(table: Floats) -> Floats:
    middle, ordered = np.zeros(table.shape[1]), np.empty(len(table))
    for column in range(len(middle)):
        count = 0
        for value in table[:, column]:
            if math.isfinite(value):
                place, count = count, count + 1
                while place and ordered[place - 1] > value:  # an insertion sort: tables are short
                    ordered[place], place = ordered[place - 1], place - 1
                ordered[place] = value
        if count:
            middle[column] = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return middle


def deviation(table: Floats) -> Floats:
    """The standard deviation about zero."""
    return MAD_TO_DEVIATION * median(np.abs(table))


def mean(table: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """One step of Cauchy's M-estimator from the median, given the standard deviation of each cell.

    Also returns the standard error, which is infinite for an empty column.
    """
    return compiled_mean(np.ascontiguousarray(table), np.ascontiguousarray(deviations))


@kernel
def compiled_mean(table: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    centre, error = _median(table), np.empty(table.shape[1])
    for column in range(len(centre)):
        precisions, weights, pull, count = 1e-300, 1e-300, 0.0, 0
        for row in range(len(table)):
            apart = table[row, column] - centre[column]
            if math.isfinite(apart):
                precision = 1 / deviations[row, column] ** 2
                weight = precision / (1 + apart**2 * precision / WILD**2)
                precisions, weights, pull, count = (
                    precisions + precision,
                    weights + weight,
                    pull + weight * apart,
                    count + 1,
                )
        centre[column] += pull / weights
        error[column] = 1 / math.sqrt(precisions) if count else math.inf
    return centre, error
