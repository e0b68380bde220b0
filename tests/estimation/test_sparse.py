import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.matrices import sparse_of


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_matrix_acts_as_numpys_dense_one(seed):
    rng = np.random.default_rng(seed)
    dense, other, weights = rng.normal(size=(6, 9)) * (rng.random((6, 9)) < 0.4), rng.random((9, 4)), rng.random(6)
    sparse, rows = sparse_of(dense), np.array([0, 2, 5])
    assert_allclose(sparse @ other, dense @ other)
    assert_allclose(sparse.T @ weights, dense.T @ weights)
    assert_allclose(sparse.gram(weights), dense.T @ np.diag(weights) @ dense)
    assert_allclose(sparse.by_row(weights).squares(), weights**2 * (dense**2).sum(axis=1))
    assert_allclose(sparse.plus(sparse.by_row(weights)).gram(np.ones(6)), dense.T @ np.diag((1 + weights) ** 2) @ dense)
    assert_allclose(sparse.largest(), np.abs(dense).max(axis=0))
    assert_allclose(sparse.beside(sparse).take(rows).dense(), np.hstack([dense, dense])[rows])
