"""The measurement function of one window: from parameters, through the solver, to logarithms of measurements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.solver.sensitivity import STEP
from queuesight.solver.solution import solve
from queuesight.tracking.kalman import Tangent
from queuesight.tracking.modes import Variant


@dataclass(frozen=True)
class Sensor:
    variant: Variant
    values: Floats  # with the window's inputs
    tracked: Ints  # places in `values`
    bounds: tuple[Floats, Floats]
    least_scale: Floats  # a derivative's step is relative to this, where the parameter itself is smaller

    def values_at(self, state: Floats) -> Floats:
        values = self.values.copy()
        values[self.tracked] = np.clip(state[: len(self.tracked)], *self.bounds)
        values[self.variant.places] = self.variant.values
        return values

    def probe(self, state: Floats, nudged: Sequence[Floats] = ()) -> tuple[Tangent, Floats]:
        """The tangent of all measurements at `state`, and in the same call the measurements at `nudged` values."""
        count, values = len(self.tracked), self.values_at(state)
        steps = STEP * np.maximum(values[self.tracked], self.least_scale)
        rows = np.array([values] * (count + 1) + list(nudged))
        rows[np.arange(1, count + 1), self.tracked] += steps
        measurements = solve(self.variant.network, rows).measurements
        logs = np.log(measurements[: count + 1] + 1e-30)
        jacobian = np.zeros((logs.shape[1], len(state)))
        jacobian[:, :count] = (logs[1:] - logs[0]).T / steps
        return Tangent(state, logs[0], jacobian), measurements[count + 1 :]


def restrict(tangent: Tangent, places: Ints) -> Tangent:
    """Keep the rows of the measurements at `places`."""
    return Tangent(tangent.point, tangent.value[..., places], tangent.jacobian[..., places, :])
