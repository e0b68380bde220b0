"""The baseline under one window's load. A tracker's state is the deviation from it, in each cause's unit."""

from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.estimation.baseline import Baseline
from queuesight.estimation.causes import Causes
from queuesight.model.guesses import GUESS_SPREAD, first_guesses
from queuesight.solver.solution import at_own_load

SMALL = 0.1  # a parameter below this share of its prior's spread changes as if it were that large
LEAST = 1e-4  # the share of a parameter that no deviation takes away


class Nominal(NamedTuple):
    causes: Causes
    reference: Floats  # the values, with the demands at their reference rates,
    values: Floats  # and at this load
    directions: Floats  # by cause, less the biases: what a deviation of 1 adds to the values
    units: Floats  # the same, for the first value of each
    latencies: Floats  # by entry: the usual one
    covariance: Floats  # of the deviations that the baseline's own errors amount to
    discrepancy: Floats  # by signal: the logarithm of its usual measure over what the model says

    @property
    def floor(self) -> Floats:
        """By cause, less the biases: the deviation at which next to nothing is left of it."""
        shares = np.where(
            self.causes.kinds["wait"][: len(self.units)], 0.9, self.values[self.causes.places] / self.units
        )
        return (LEAST - 1) * shares

    def values_at(self, deviation: Floats) -> Floats:
        spans = self.causes.network.spans
        values = self.values + deviation[: len(self.directions)] @ self.directions
        for span in (spans["background"], slice(spans["demand"].start, spans["calls"].stop), spans["companions"]):
            np.maximum(values[span], LEAST * self.values[span], out=values[span])
        waits = spans["log_wait_factor"]  # the deviation is that of the factor
        values[waits] = self.values[waits] + np.log1p(np.maximum(values[waits] - self.values[waits], -0.9))
        return np.asarray(values)

    def referred(self, deviation: Floats) -> Floats:
        """The same, with the demands at their reference rates, as the fit has them."""
        values, span = self.values_at(deviation), self.causes.network.spans["demand"]
        values[span] *= (self.reference[span] + 1e-30) / (self.values[span] + 1e-30)
        rates = self.causes.network.spans["reference_rate"]
        values[rates] = self.reference[rates]
        return values

    def deviation_of(self, values: Floats) -> Floats:
        """At which the parameters have these values."""
        places, kinds = self.causes.places, self.causes.kinds
        deviation = np.concatenate(
            [(values[places] - self.values[places]) / self.units, np.zeros(len(self.discrepancy))]
        )
        return np.asarray(deviation * ~(kinds["cost"] | kinds["wait"]))


def nominal_of(causes: Causes, baseline: Baseline, inputs: Floats) -> Nominal:
    network, fit, count = causes.network, baseline.fit, len(causes.tracked)
    spans, fitted = network.spans, network.places(fit.parameters)
    values = fit.apply(network, inputs)
    unseen = [c for c, address in enumerate(causes.tracked) if not fit.knows(address)] if len(fitted) < count else []
    if unseen:
        values[causes.places[unseen]] = first_guesses(network, [causes.tracked[c] for c in unseen])
    reference, values = values, at_own_load(network, values)

    # A delay or a background is often next to nothing, so its unit is the signal that it is part of.
    units = values.copy()
    units[fitted] = np.maximum(units[fitted], SMALL * fit.spread)
    units[: spans["threads"].stop] = 0
    units[spans["delay"]], units[spans["background"]] = baseline.latencies, baseline.peak_cores
    units[spans["log_wait_factor"]] = 1
    units = np.maximum(units, 1e-9)

    discrepancy, unknown = baseline.discrepancy.at(network, values)
    covariance = np.diag(np.concatenate([np.zeros(len(causes.places)), unknown]))
    rows = np.array([causes.tracked.index(address) for address in fit.parameters], np.int64)
    scale = values[fitted] / fit.estimate.mean / units[fitted]
    covariance[unseen, unseen] = (GUESS_SPREAD * (values / units)[causes.places[unseen]]) ** 2
    covariance[rows[:, None], rows] = fit.estimate.covariance * scale * scale[:, None]
    return Nominal(
        causes,
        reference,
        values,
        causes.members * units,
        units[causes.places],
        baseline.latencies,
        covariance,
        discrepancy,
    )
