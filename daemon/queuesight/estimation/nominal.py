"""The baseline under one window's load. A tracker's state is the deviation from it, in each cause's unit."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import kernel
from queuesight.common.sparse import Sparse
from queuesight.estimation.baseline import Baseline, variance_beyond
from queuesight.estimation.causes import Causes
from queuesight.model.guesses import GUESS_SPREAD, first_guesses
from queuesight.solver.solution import at_own_load

SMALL = 0.1  # a parameter below this share of its prior's spread changes as if it were that large
LEAST = 1e-4  # the share of a parameter that no deviation takes away


class Covariance(NamedTuple):
    """Of the causes. Those that were fitted together share a block, and all else is on the diagonal."""

    block: Floats
    fitted: Ints  # the cause of each row of the block,
    scale: Floats  # and a factor on that row and its column
    own: Floats  # by cause, the variance that it shares with no other

    def scaled(self, factors: Floats, more: Floats) -> "Covariance":
        """With each standard deviation times its factor, and then with `more` variance."""
        return Covariance(self.block, self.fitted, self.scale * factors[self.fitted], self.own * factors**2 + more)

    def variances(self) -> Floats:
        variances = self.own.copy()
        variances[self.fitted] += self.block.diagonal() * self.scale**2
        return variances

    def mixed(self, other: Floats, share: float) -> Floats:
        """That `share` of another covariance, and the rest of this."""
        return _add(share * other, 1 - share, *self)

    def dense(self) -> Floats:
        return _add(np.zeros((len(self.own), len(self.own))), 1.0, *self)


@kernel
def _add(total: Floats, weight: float, block: Floats, fitted: Ints, scale: Floats, own: Floats) -> Floats:
    for i, c in enumerate(fitted):
        for j in range(len(fitted)):
            total[c, fitted[j]] += weight * block[i, j] * (scale[i] * scale[j])
    for c, variance in enumerate(own):
        total[c, c] += weight * variance
    return total


class Nominal(NamedTuple):
    causes: Causes
    reference: Floats  # the values, with the demands at their reference rates,
    values: Floats  # and at this load
    least: Floats  # that no deviation takes them below
    directions: Sparse  # by cause, less the biases: what a deviation of 1 adds to the values
    units: Floats  # the same, for the first value of each
    floor: Floats  # the deviation at which next to nothing is left of it
    latencies: Floats  # by entry: the usual one
    covariance: Covariance  # of the deviations that the baseline's own errors amount to
    discrepancy: Floats  # by signal: the logarithm of its usual measure over what the model says
    beyond: float  # the variance of a tier's cost, if this load is above any that the baseline has seen

    def values_at(self, deviation: Floats) -> Floats:
        waits = self.causes.network.spans["log_wait_factor"]
        return _moved(self.values, self.least, *self.directions[:3], deviation, waits.start, waits.stop)

    def added_by(self, deviation: Floats) -> Floats:
        """To the values."""
        values = self.values_at(deviation)
        return np.asarray(np.subtract(values, self.values, np.zeros(len(values)), where=np.isfinite(values)))

    def at_reference_rates(self, deviation: Floats) -> Floats:
        """Like `values_at`, with the demands at their reference rates, as the fit has them."""
        values, span = self.values_at(deviation), self.causes.network.spans["demand"]
        values[span] *= (self.reference[span] + 1e-30) / (self.values[span] + 1e-30)
        rates = self.causes.network.spans["reference_rate"]
        values[rates] = self.reference[rates]
        return values

    def deviation_to(self, values: Floats) -> Floats:
        """At which the parameters have these values."""
        places, kinds = self.causes.places, self.causes.kinds
        deviation = np.concatenate(
            [(values[places] - self.values[places]) / self.units, np.zeros(len(self.discrepancy))]
        )
        return np.asarray(deviation * ~(kinds["cost"] | kinds["wait"]))


@kernel
def _moved(
    values: Floats, least: Floats, causes: Ints, places: Ints, sizes: Floats, deviation: Floats, first: int, last: int
) -> Floats:
    """The values from `first` to `last` are logarithms, and their deviation is that of the factor."""
    moved = np.zeros(len(values))
    for k, size in enumerate(sizes):
        moved[places[k]] += size * deviation[causes[k]]
    for i, added in enumerate(moved):
        moved[i] = max(values[i] + (math.log1p(max(added, -0.9)) if first <= i < last else added), least[i])
    return moved


def nominal_of(causes: Causes, baseline: Baseline, inputs: Floats) -> Nominal:
    network, fit = causes.network, baseline.fit
    spans, places = network.spans, network.places(fit.parameters)
    fitted, unseen = _numbers(causes, fit.parameters, tuple(fit.accepted))
    reference = fit.apply(network, inputs)
    if unseen:
        reference[causes.places[unseen]] = first_guesses(network, [causes.tracked[c] for c in unseen])
    values = at_own_load(network, reference)
    least = LEAST * values
    least[spans["elasticity"].start : spans["log_wait_factor"].stop] = -np.inf

    # A delay or a background is often next to nothing, so its unit is the signal that it is part of.
    sizes = values.copy()
    sizes[places] = np.maximum(sizes[places], SMALL * fit.spread)
    sizes[spans["delay"]], sizes[spans["background"]] = baseline.latencies, baseline.peak_cores
    sizes[spans["log_wait_factor"]] = 1
    directions = causes.members.by_column(sizes := np.maximum(sizes, 1e-9))
    shares = values[causes.places] / (units := sizes[causes.places])

    beyond = variance_beyond(baseline.highest_load, float(network.total_load(values)))
    discrepancy, unknown = baseline.discrepancy.at(network, values, baseline.highest_load or math.inf)
    if beyond:  # no trend is followed there, and the doubt about the CPU is that about the costs, which headroom reads
        unknown = np.where(causes.cpu_signals, unknown, baseline.discrepancy.at(network, values, math.inf)[1])
    own = np.concatenate([np.zeros(len(units)), unknown])
    if unseen:
        own[unseen] = (GUESS_SPREAD * shares[unseen]) ** 2
    covariance = Covariance(fit.estimate.covariance, fitted, shares[fitted] / fit.estimate.mean, own)
    floor = (LEAST - 1) * np.where(causes.kinds["wait"][: len(units)], 0.9, shares)
    return Nominal(
        causes, reference, values, least, directions, units, floor, baseline.latencies, covariance, discrepancy, beyond
    )


@lru_cache(256)
def _numbers(causes: Causes, fitted: tuple[str, ...], accepted: tuple[str, ...]) -> tuple[Ints, list[int]]:
    """Of the causes that were fitted, and of the tracked ones that no window has shown yet."""
    unseen = [c for c, address in enumerate(causes.tracked) if address not in fitted + accepted]
    return np.array([causes.tracked.index(address) for address in fitted], np.int64), unseen
