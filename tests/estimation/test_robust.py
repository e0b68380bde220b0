import numpy as np
import pytest
from pytest import approx

from queuesight.common import robust


@pytest.mark.parametrize("rows", [0, 1, 6, 7])
def test_the_median_is_numpys_of_what_is_known_and_zero_if_nothing_is(rows):
    rng = np.random.default_rng(rows)
    table = np.where(rng.random((rows, 9)) < np.linspace(0, 1, 9), np.nan, rng.normal(size=(rows, 9)))
    known = (column[np.isfinite(column)] for column in table.T)
    assert robust.median(table) == approx([np.median(column) if len(column) else 0 for column in known])


def test_the_mean_is_not_moved_by_a_wild_value_and_has_the_usual_standard_error():
    table = np.column_stack([[0.9, 1.1, 0.8, 1.2, 1e6, np.nan], np.full(6, np.nan)])
    mean, error = robust.mean(table, np.full(table.shape, 0.2))
    assert mean[0] == approx(1.0, abs=0.02) and error.tolist() == approx([0.2 / 5**0.5, np.inf])
