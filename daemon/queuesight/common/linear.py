"""Linear algebra for kernels. On matrices this small, a call to LAPACK costs more than its work."""

import math

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import inner, kernel, summing
from queuesight.common.errors import NumericalError


@summing
def dot(one: Floats, other: Floats, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += one[i] * other[i]
    return total


@inner
def cholesky(matrix: Floats) -> Floats:
    """The lower triangle L for which L Lᵀ is the matrix."""
    lower = np.zeros(matrix.shape)
    for j in range(len(matrix)):
        rest = matrix[j, j] - dot(lower[j], lower[j], j)
        if not 0 < rest < math.inf:
            raise NumericalError("a covariance is not positive definite")
        lower[j, j] = math.sqrt(rest)
        for i in range(j + 1, len(matrix)):
            lower[i, j] = (matrix[i, j] - dot(lower[i], lower[j], j)) / lower[j, j]
    return lower


@inner
def whitener(lower: Floats) -> Floats:
    """W = L⁻¹, which makes noise of covariance L Lᵀ white. That covariance has the inverse WᵀW."""
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        row = inverse[i]
        row[i] = 1.0
        for k in range(i):
            factor, above = lower[i, k], inverse[k]
            for j in range(k + 1):
                row[j] -= factor * above[j]
        for j in range(i + 1):
            row[j] /= lower[i, i]
    return inverse


@inner
def product(left: Floats, right: Floats) -> Floats:
    """numba's own `@` would load scipy's BLAS, and take a second to compile."""
    result = np.zeros((len(left), right.shape[1]))
    for i in range(len(left)):
        for k in range(len(right)):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]
    return result


@kernel
def whitener_of(covariance: Floats) -> Floats:
    return whitener(cholesky(covariance))


@kernel
def add_rows(total: Floats, matrix: Floats, rows: Ints) -> Floats:
    """Add those `rows` of a matrix to the `total`. One that lies past its end counts as zeros."""
    for i, row in enumerate(rows):
        for j in range(matrix.shape[1] if row < len(matrix) else 0):
            total[i, j] += matrix[row, j]
    return total
