"""The first sight of a parameter, when its guess may be wrong by a hundred times."""

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.model.guesses import GUESS_SPREAD
from queuesight.solver.sensitivity import full_scale_of
from queuesight.tracking import kalman
from queuesight.tracking.kalman import Gaussian, Tangent
from queuesight.tracking.sensor import Sensor, restrict

SMALL = 0.05  # a parameter below this share of its full scale changes as if it were that large
BLUNT = 0.1  # the noise that is assumed meanwhile


def acquire(
    known: Gaussian, fresh: Flags, background: Flags, typical: Floats, sensor: Sensor, places: Ints, measured: Floats
) -> Gaussian:
    """Scale the `fresh` parameters to fit one window, searching on logarithms, and leave them wide open."""
    mean, covariance = known.mean.copy(), known.covariance.copy()
    low, high = (bound[fresh] for bound in sensor.bounds)

    def linearize(logs: Floats) -> Tangent:
        mean[fresh] = np.clip(np.exp(logs), low, high)
        tangent = restrict(sensor.probe(mean)[0], places)
        return Tangent(logs, tangent.value, tangent.jacobian[:, fresh] * mean[fresh])

    # One window can't tell background from demand, and most services do most of their work for requests.
    guess = Gaussian(np.log(mean[fresh]), np.diag(np.where(background[fresh], BLUNT, GUESS_SPREAD) ** 2))
    fit = kalman.iterate(guess, measured, BLUNT**2 * np.eye(len(places)), linearize, 60, np.log(low), max_step=1.0)
    mean[fresh] = np.clip(np.exp(fit.posterior.mean), low, high)
    full_scale = np.maximum(full_scale_of(sensor.probe(mean)[0].jacobian[places], mean, typical), mean)
    spread = np.minimum(
        full_scale / 2, np.where(background, np.maximum(GUESS_SPREAD * mean, SMALL * full_scale), np.inf)
    )
    covariance[fresh, :] = covariance[:, fresh] = 0
    covariance[fresh, fresh] = spread[fresh] ** 2
    return Gaussian(mean, covariance)
