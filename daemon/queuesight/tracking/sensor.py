"""The measurement function of one window: from parameters, through the solver, to logarithms of measurements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.solver.differences import differences
from queuesight.solver.sensitivity import STEP
from queuesight.tracking.kalman import Tangent
from queuesight.tracking.modes import Variant


class Sensor(NamedTuple):
    variant: Variant
    values: Floats  # with the window's inputs
    tracked: Ints  # places in `values`
    bounds: tuple[Floats, Floats]
    least_scale: Floats  # a derivative's step is relative to this, where the parameter itself is smaller

    def values_at(self, state: Floats) -> Floats:
        values, (low, high) = self.values.copy(), self.bounds
        values[self.tracked] = np.minimum(np.maximum(state[: len(self.tracked)], low), high)
        values[self.variant.places] = self.variant.values
        return values

    def probe(self, state: Floats, further: Sequence[Floats] = ()) -> tuple[Tangent, Floats]:
        """The tangent of all measurements at `state`, and how their logarithms change under `further` small steps."""
        network, count, values = self.variant.network, len(self.tracked), self.values_at(state)
        sizes = STEP * np.maximum(values[self.tracked], self.least_scale)
        means, changes = differences(network, values[None], self.tracked, sizes, further)
        jacobian = np.zeros((means.shape[1], len(state)))
        jacobian[:, :count] = changes[:count, 0].T / sizes
        return Tangent(state, np.log(means[0] + 1e-30), jacobian), changes[count:, 0]


def restrict(tangent: Tangent, places: Ints) -> Tangent:
    """Keep the rows of the measurements at `places`."""
    return Tangent(tangent.point, tangent.value.take(places, axis=-1), tangent.jacobian.take(places, axis=-2))
