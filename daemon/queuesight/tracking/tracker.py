"""One window through the filter: predict it, weigh its signals, update, and learn the noise.

Measurements are compared as logarithms, so that one setting suits every scale. Parameters are kept as they are. CPU
and latency are close to plain sums of them, and between logarithms the line of equally good splits of a sum would
bend, which a filter mistakes for information about the split.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints, Stored, diagonals
from queuesight.common.compiled import kernel
from queuesight.common.frozen import replace
from queuesight.common.linear import add_square
from queuesight.model.guesses import GUESS_SPREAD, bounds_of, first_guesses, typical_sizes
from queuesight.model.network import Network
from queuesight.model.readings import Reading
from queuesight.solver.sensitivity import STEP, full_scale_of, sampling_variance, step_of_load
from queuesight.tracking import imm
from queuesight.tracking.acquisition import SMALL, acquire
from queuesight.tracking.imm import Bank
from queuesight.tracking.kalman import Gaussian, Tangent
from queuesight.tracking.modes import build_modes, move, noise_by_mode
from queuesight.tracking.noise import Noise, covariance_of, select
from queuesight.tracking.residuals import learn_noise, unbiased
from queuesight.tracking.sensor import Sensor, restrict
from queuesight.tracking.settings import TrackerSettings

MISSING_INPUT = 1.0  # the relative standard deviation of a rate that had to be carried forward
USELESS = 9.0  # a signal whose logarithm has a larger variance than this is left out
TRANSIENT = 0.15  # the share of a change that its first window leaves uncertain
TREND_LIMIT = 2.0  # under a trend, a parameter changes by at most this factor in one window


@dataclass(frozen=True)
class Belief:
    """All that the tracker remembers."""

    bank: Bank
    noise: Noise
    full_scale: Stored  # by parameter: the size at which it would make up all of some signal; 0 until it shows in one


class Anchor(NamedTuple):
    """What the long memory expects of some of the parameters."""

    rows: Ints  # of the tracked
    estimate: Gaussian


class Step(NamedTuple):
    belief: Belief
    predicted: Floats  # every measurement, before this window's were seen
    deviation: dict[str, float]  # the noise of the logarithm of each signal that was used
    posterior_deviation: dict[str, float]  # the same, as the mode that turned out likeliest has it


class _Linearization(NamedTuple):
    """The model at the predicted state, for the signals of a window."""

    predicted: Floats  # every measurement
    tangents: Tangent  # by variant
    variance: Floats  # from sampling
    effect: Floats  # by missing input: of one standard deviation of it


class Tracker:
    def __init__(self, network: Network, tracked: Sequence[str], settings: TrackerSettings, window: float) -> None:
        self.network, self.tracked, self.settings = network, tuple(tracked), settings
        self.seconds = settings.sliding or window
        self.places = network.places(tracked)
        self.guesses = first_guesses(network, tracked)
        self._background = np.array([network.slots[address].quantity == "background" for address in tracked])
        self._typical = typical_sizes(network, tracked)
        self.bounds = bounds_of(network, tracked)
        self.modes = build_modes(network, len(tracked), settings, window)
        trends = self.modes.size - len(tracked)
        self._floor = np.append(self.bounds[0], [1 / TREND_LIMIT] * trends)
        self._ceiling = np.append(self.bounds[1], [TREND_LIMIT] * trends)

    def start(self) -> Belief:
        guess = Gaussian(self.guesses, np.diag((GUESS_SPREAD * self.guesses) ** 2))
        return Belief(self.seed(guess), Noise(), np.zeros(len(self.tracked)))

    def seed(self, estimate: Gaussian) -> Bank:
        """Start every mode from one estimate of the parameters, with no trend."""
        modes, size, count = len(self.modes.names), self.modes.size, len(self.tracked)
        mean, covariance = np.ones((modes, size)), np.zeros((modes, size, size))
        mean[:, :count], covariance[:, :count, :count] = np.clip(estimate.mean, *self.bounds), estimate.covariance
        return Bank(Gaussian(mean, covariance), self.modes.start)

    def recover(self, belief: Belief) -> Belief:
        """Keep the estimates, but none of the matrices, in which a loss of numerical health may be hiding."""
        mean = self.mean(belief.bank)
        mean = np.where(np.isfinite(mean), mean, self.guesses)
        return Belief(self.seed(Gaussian(mean, np.diag((mean / 2) ** 2))), Noise(), np.nan_to_num(belief.full_scale))

    def rescale(self, belief: Belief, factors: Floats) -> Belief:
        """Multiply the parameters by known factors."""
        states, every = belief.bank.states, np.ones(self.modes.size)
        every[: len(factors)] = factors
        scaled = Gaussian(states.mean * every, states.covariance * (every[:, None] * every))
        return replace(belief, bank=Bank(scaled, belief.bank.probabilities))

    def estimate(self, belief: Belief) -> Gaussian:
        combined, count = imm.combine(belief.bank), len(self.tracked)
        return Gaussian(combined.mean[:count], combined.covariance[:count, :count])

    def mode_probabilities(self, belief: Belief) -> dict[str, float]:
        named = dict.fromkeys(self.modes.names, 0.0)
        for name, probability in zip(self.modes.names, belief.bank.probabilities.tolist(), strict=False):
            named[name] += probability
        return named

    def ahead(self, belief: Belief, values: Floats, windows: int = 0) -> tuple[Network, Floats]:
        """The likeliest model, and `values` with the parameters that are expected so many windows on."""
        bank = belief.bank
        likeliest = len(self.modes.variants) > 1 and np.bincount(self.modes.variant_of, bank.probabilities).argmax()
        sensor = self.sensor(int(likeliest), values, belief)
        if self.modes.trends:  # nothing else moves the mean
            for _ in range(min(windows, 100)):
                bank = self._predict(bank, belief.full_scale)
        return sensor.variant.network, sensor.values_at(bank.probabilities @ bank.states.mean)

    def step(self, belief: Belief, reading: Reading, missing: Ints, anchor: Anchor | None = None) -> Step:
        """`missing` are the places of inputs that the window lacks, and that `reading` has from an earlier one."""
        prior = expected = self._predict(belief.bank, belief.full_scale)
        sensors = [self.sensor(variant, reading.values, belief) for variant in range(len(self.modes.variants))]
        linear = self._linearize(prior, sensors, missing, reading.places)
        predicted = linear.predicted
        if not belief.full_scale.all():
            seen = np.isfinite(linear.variance)
            shown = full_scale_of(linear.tangents.jacobian[0, seen], self.mean(prior), self._typical) > 0
            if (fresh := shown & (belief.full_scale == 0)).any():
                known, places = self.estimate(replace(belief, bank=prior)), reading.places[seen]
                acquired = acquire(
                    known, fresh, self._background, self._typical, sensors[0], places, reading.logs[seen]
                )
                prior = Bank(self.seed(acquired).states, prior.probabilities)
                linear = self._linearize(prior, sensors, missing, reading.places)
        usable, signals = linear.variance < USELESS, reading.signals
        if not (count := np.count_nonzero(usable)):
            return Step(replace(belief, bank=self._bounded(expected, belief.full_scale)), predicted, {}, {})
        if count < len(signals):
            signals = tuple(itertools.compress(signals, usable))
            reading = Reading(reading.values, signals, reading.places[usable], reading.logs[usable])
            tangents = restrict(linear.tangents, usable.nonzero()[0])
            linear = _Linearization(predicted, tangents, linear.variance[usable], linear.effect[:, usable])
        if anchor is not None and self.modes.back_to_normal is not None:
            _anchor(prior, self.modes.back_to_normal, anchor)
        belief, covariance = self._update(replace(belief, bank=prior), reading, sensors, linear)
        usual, shown = (
            np.sqrt(covariance[bank.probabilities.argmax()].diagonal()).tolist() for bank in (prior, belief.bank)
        )
        return Step(belief, predicted, dict(zip(signals, usual, strict=True)), dict(zip(signals, shown, strict=True)))

    def _update(
        self, belief: Belief, reading: Reading, sensors: list[Sensor], linear: _Linearization
    ) -> tuple[Belief, Floats]:
        """Also returns R, by mode. The belief's covariances are widened in place."""
        modes, prior, noise, places = self.modes, belief.bank, belief.noise, reading.places
        if reading.signals != noise.signals and not set(reading.signals) <= set(noise.signals):
            noise = select(noise, tuple(sorted({*noise.signals, *reading.signals})))
        rows, deviation, effect = noise.rows(reading.signals), np.sqrt(linear.variance), linear.effect
        latencies = np.array([signal.endswith(".latency") for signal in reading.signals])
        covariance = noise_by_mode(modes, covariance_of(noise, rows, deviation), latencies)
        if len(effect):
            covariance += effect.T @ effect
        measured = unbiased(reading.logs, covariance[0], linear.variance, noise)
        tangents = Tangent(*(part.take(modes.variant_of, axis=0) for part in linear.tangents))
        if modes.wide_jump is not None:  # a Gaussian has no tail for a change of a hundred times
            surprise = math.exp(min(np.abs(measured - tangents.value[0]).max(), 8.0))
            widened = diagonals(prior.states.covariance)[modes.wide_jump]
            widened += (2 * surprise * self._scale(prior, belief.full_scale)) ** 2

        def linearize(mode: int, state: Floats) -> Tangent:
            return restrict(sensors[modes.variant_of[mode]].probe(state)[0], places)

        iterations, floor = self.settings.iterations, self._floor
        if iterations == 1:  # nothing would correct a tangent that overshoots zero
            floor = np.maximum(floor, prior.probabilities @ prior.states.mean / 4)
        bank, used = imm.update(prior, measured, covariance, tangents, linearize, iterations, floor)
        if modes.learns_noise and not len(effect):
            noise = learn_noise(noise, rows, deviation, bank, used, measured)
        if modes.wide_jump is not None:
            _allow_for_transient(prior.states.mean, bank.states.mean, bank.states.covariance)
        full_scale = full_scale_of(used.jacobian[bank.probabilities.argmax()], self.mean(bank), self._typical)
        full_scale = np.where(full_scale > 0, full_scale, belief.full_scale)
        return Belief(self._bounded(bank, full_scale), noise, full_scale), covariance

    def sensor(self, variant: int, values: Floats, belief: Belief) -> Sensor:
        return Sensor(self.modes.variants[variant], values, self.places, self.bounds, SMALL * belief.full_scale)

    def mean(self, bank: Bank) -> Floats:
        return np.asarray(bank.probabilities @ bank.states.mean[:, : len(self.tracked)])

    def _predict(self, bank: Bank, full_scale: Floats) -> Bank:
        is_merged = len(bank.probabilities) < len(self.modes.names)
        mixed = imm.mix(bank, self.modes.resuming if is_merged else self.modes.switching)
        return Bank(move(mixed.states, self.modes, self._scale(bank, full_scale)), mixed.probabilities)

    def _scale(self, bank: Bank, full_scale: Floats) -> Floats:
        """What each parameter's steps are relative to."""
        if self.settings.qfac_of == "model":
            return self.guesses
        return np.maximum(self.mean(bank), SMALL * full_scale)

    def _linearize(self, prior: Bank, sensors: list[Sensor], missing: Ints, places: Ints) -> _Linearization:
        point = prior.probabilities @ prior.states.mean
        values = sensors[0].values_at(point)
        further = [step_of_load(self.network, values)]
        further += [np.where(np.arange(len(values)) == place, STEP * values, 0.0) for place in missing]
        first, changes = sensors[0].probe(point, further)
        by_variant = [first] + [sensor.probe(point)[0] for sensor in sensors[1:]]
        means = np.exp([tangent.value for tangent in by_variant])
        return _Linearization(
            prior.probabilities @ means.take(self.modes.variant_of, axis=0),
            Tangent(*map(np.array, zip(*(restrict(tangent, places) for tangent in by_variant), strict=True))),
            sampling_variance(self.network, values, means[0], changes[0] / STEP, self.seconds)[places],
            changes[1:, places] * (MISSING_INPUT / STEP),
        )

    def _bounded(self, bank: Bank, full_scale: Floats) -> Bank:
        """Keep estimates in bounds, and no direction less certain than at the start, however long it goes unseen."""
        mean, covariance = np.minimum(np.maximum(bank.states.mean, self._floor), self._ceiling), bank.states.covariance
        limit = np.ones(self.modes.size)
        limit[: len(full_scale)] = np.where(full_scale > 0, full_scale, GUESS_SPREAD * self.guesses)
        if np.count_nonzero(beyond := diagonals(covariance) > 2 * limit**2):
            wide = beyond.any(axis=1)
            sizes, axes = np.linalg.eigh(covariance[wide] / np.outer(limit, limit))
            covariance = covariance.copy()
            covariance[wide] = (axes * np.clip(sizes, 1e-14, 1)[:, None, :]) @ axes.mT * np.outer(limit, limit)
        return Bank(Gaussian(mean, covariance), bank.probabilities)


def _anchor(bank: Bank, mode: int, anchor: Anchor) -> None:
    """In this mode, the anchor's parameters start afresh from it. The bank is changed in place."""
    mean, covariance, rows = bank.states.mean, bank.states.covariance, anchor.rows
    mean[mode, rows] = anchor.estimate.mean
    if len(rows) < mean.shape[1]:
        covariance[mode, rows, :] = covariance[mode, :, rows] = 0
    covariance[mode][rows[:, None], rows] = anchor.estimate.covariance


@kernel
def _allow_for_transient(before: Floats, after: Floats, covariances: Floats) -> None:
    """The window of a change also holds some of the old system, and the queues that it left."""
    modes, size = after.shape
    change, origin = np.empty(size), np.zeros(size)
    for mode in range(modes):
        for i in range(size):
            change[i] = min(max(after[mode, i] - before[mode, i], -after[mode, i]), after[mode, i])
        add_square(covariances[mode], TRANSIENT**2, change, origin)
