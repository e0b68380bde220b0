"""A sparse matrix. A window takes dozens of small products, and scipy's would spend most of each on its checks."""

from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import inner, kernel


class Sparse(NamedTuple):
    """The cells that aren't zero, in any order. No place has two, unless `plus` gave it them."""

    rows: Ints
    columns: Ints
    cells: Floats
    height: int
    width: int

    @property
    def T(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.cells, self.width, self.height)

    def __matmul__(self, dense: Floats) -> Floats:
        product = _times_vector if dense.ndim == 1 else _times_matrix
        return product(self.rows, self.columns, self.cells, self.height, np.ascontiguousarray(dense))

    def having(self, cells: Floats) -> "Sparse":
        """Other numbers in the same places."""
        return Sparse(self.rows, self.columns, cells, self.height, self.width)

    def by_row(self, factors: Floats) -> "Sparse":
        return self.having(self.cells * factors[self.rows])

    def by_column(self, factors: Floats) -> "Sparse":
        return self.having(self.cells * factors[self.columns])

    def take(self, rows: Ints) -> "Sparse":
        """Those rows, which are in ascending order."""
        if len(rows) == self.height:
            return self
        numbers = np.full(self.height, -1)
        numbers[rows] = np.arange(len(rows))
        kept = numbers[self.rows] >= 0
        return Sparse(numbers[self.rows[kept]], self.columns[kept], self.cells[kept], len(rows), self.width)

    def plus(self, other: "Sparse") -> "Sparse":
        """Where both have a cell, both are kept. Only products and `gram` add the two up."""
        return Sparse(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.cells, other.cells]),
            self.height,
            self.width,
        )

    def beside(self, other: "Sparse") -> "Sparse":
        moved = other._replace(columns=other.columns + self.width)
        return self._replace(width=self.width + other.width).plus(moved)

    def gram(self, weights: Floats) -> Floats:
        """Aᵀ W A, for a diagonal W."""
        return _gram(self.rows, self.columns, self.cells, self.width, weights)

    def squares(self) -> Floats:
        """By row, the sum of the squares of its cells."""
        return np.bincount(self.rows, self.cells**2, self.height).astype(float, copy=False)

    def largest(self) -> Floats:
        """By column, the largest size of a cell."""
        return _largest(self.columns, self.cells, self.width)

    def dense(self) -> Floats:
        dense = np.zeros((self.height, self.width))
        dense[self.rows, self.columns] = self.cells
        return dense


@inner
def with_diagonals(matrix: Sparse, count: int) -> Sparse:
    """With so many diagonal matrices beside it, whose cells come last, and are still to be filled in."""
    own, added = len(matrix.cells), count * matrix.height
    rows, columns, cells = np.empty(own + added, np.int64), np.empty(own + added, np.int64), np.zeros(own + added)
    for k in range(own):
        rows[k], columns[k], cells[k] = matrix.rows[k], matrix.columns[k], matrix.cells[k]
    for k in range(added):
        rows[own + k], columns[own + k] = k % matrix.height, matrix.width + k
    return Sparse(rows, columns, cells, matrix.height, matrix.width + added)


def picking(places: Ints, sizes: Floats, width: int) -> Sparse:
    """Row k has the k-th size in the k-th place."""
    return Sparse(np.arange(len(places)), places, sizes, len(places), width)


@kernel
def _times_vector(rows: Ints, columns: Ints, cells: Floats, height: int, vector: Floats) -> Floats:
    product = np.zeros(height)
    for k, cell in enumerate(cells):
        product[rows[k]] += cell * vector[columns[k]]
    return product


@kernel
def _times_matrix(rows: Ints, columns: Ints, cells: Floats, height: int, matrix: Floats) -> Floats:
    product = np.zeros((height, matrix.shape[1]))
    for k, cell in enumerate(cells):
        if cell:
            total, term = product[rows[k]], matrix[columns[k]]
            for j in range(len(term)):
                total[j] += cell * term[j]
    return product


@kernel
def _largest(columns: Ints, cells: Floats, width: int) -> Floats:
    largest = np.zeros(width)
    for k, cell in enumerate(cells):
        largest[columns[k]] = max(largest[columns[k]], abs(cell))
    return largest


@kernel
def _gram(rows: Ints, columns: Ints, cells: Floats, width: int, weights: Floats) -> Floats:
    """Each cell is linked to the one before it in its row."""
    gram, last, before = np.zeros((width, width)), np.full(len(weights), -1), np.empty(len(cells), np.int64)
    for k, cell in enumerate(cells):
        if cell:
            weighted, i, other = weights[rows[k]] * cell, columns[k], last[rows[k]]
            before[k], last[rows[k]] = other, k
            gram[i, i] += weighted * cell
            while other >= 0:
                gram[i, columns[other]] += weighted * cells[other]
                gram[columns[other], i] += weighted * cells[other]
                other = before[other]
    return gram
