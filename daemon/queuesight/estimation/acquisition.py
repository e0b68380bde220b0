"""The first sight of a parameter, when its guess may be wrong by a hundred times."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from queuesight.common.arrays import Floats
from queuesight.common.sparse import picking
from queuesight.estimation import kalman
from queuesight.estimation.fit import Fit
from queuesight.estimation.kalman import Gaussian, Tangent
from queuesight.estimation.laws import Given
from queuesight.estimation.measurement import given_by, linearize
from queuesight.model.guesses import GUESS_SPREAD, bounds_of, first_guesses, typical_sizes
from queuesight.model.network import Network
from queuesight.model.readings import Reading
from queuesight.solver.sensitivity import full_scale_of, sampling_variance

BLUNT = 0.1  # the noise that is assumed meanwhile
# One window can't tell background from demand, and most CPU is for requests. Counts of calls are roughly known.
FIRST_SPREADS = {"background": 0.1, "calls": 0.7}  # of the logarithms of first guesses, where not `GUESS_SPREAD`
SPREAD, BACKGROUND_SPREAD = 0.5, 0.08  # the priors of later fits, as shares of full scale


def acquire(network: Network, fit: Fit, tracked: Sequence[str], reading: Reading, seconds: float) -> Fit:
    """Add the parameters that this window is the first to show. They are scaled to fit it, and left wide open."""
    unknown = fit.lacks(tracked)
    if not unknown or not reading.signals:
        return fit
    values, places = fit.apply(network, reading.values), network.places(unknown)
    values[places] = guesses = first_guesses(network, unknown)
    given = given_by(network, values[None], reading.measured[None])
    given = given._replace(served=np.ones_like(given.served))  # first guesses can't tell what was refused

    def tangent(logs: Floats) -> Tangent:
        return _tangent(network, values, unknown, given, logs, seconds)

    shown = full_scale_of(tangent(np.log(guesses)).jacobian / guesses, guesses, typical_sizes(network, unknown)) > 0
    if not shown.any():
        return fit
    kinds = np.array([network.slots[address].quantity for address in unknown])
    prior = Gaussian(np.log(guesses), np.diag([FIRST_SPREADS.get(kind, GUESS_SPREAD) ** 2 for kind in kinds]))
    measured, (low, high) = np.log(reading.measured[reading.places]), bounds_of(network, unknown)
    noise = BLUNT**2 * np.eye(len(measured))
    result = kalman.iterate(prior, measured, noise, tangent, 60, np.log(low), max_step=1.0)
    found = np.clip(np.exp(result.posterior.mean), low, high)
    full_scale = np.maximum(
        full_scale_of(result.tangent.jacobian / found, found, typical_sizes(network, unknown)), found
    )
    spread = full_scale * np.where(kinds == "background", BACKGROUND_SPREAD, SPREAD)

    fitted = shown & (kinds != "think")  # which is traffic, and has no baseline to fit
    thinks = {address: float(found[i]) for i, address in enumerate(unknown) if shown[i] and not fitted[i]}
    return Fit(
        (*fit.parameters, *(address for i, address in enumerate(unknown) if fitted[i])),
        np.append(fit.guess, found[fitted]),
        np.append(fit.spread, spread[fitted]),
        Gaussian(
            np.append(fit.estimate.mean, found[fitted]),
            block_diag(fit.estimate.covariance, np.diag(spread[fitted] ** 2)),
        ),
        accepted=fit.accepted | thinks,
    )


def _tangent(
    network: Network, values: Floats, unknown: Sequence[str], given: Given, logs: Floats, seconds: float
) -> Tangent:
    """Between logarithms. A signal with no requests behind it is taken to be as it was measured."""
    values, places, [measured] = values.copy(), network.places(unknown), given.measured
    values[places] = np.clip(np.exp(logs), *bounds_of(network, unknown))
    order = network.places(sorted(a for a, value in network.named(measured).items() if value > 0))
    nudges = picking(places, values[places], len(values))
    ([predicted], _), slopes = linearize(network, values[None], given, nudges, order)
    seen = np.isfinite(sampling_variance(network, values, predicted, np.zeros(len(predicted)), seconds))
    return Tangent(logs, np.log(np.where(seen, predicted, measured)[order]), slopes.dense() * seen[order, None])
