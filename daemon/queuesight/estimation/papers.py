"""The EKF of Zheng and others, and the IMM of Zhang and others, as the configuration tunes them.

Measurements are compared as logarithms, so that one setting suits every scale. Parameters are kept as they are. CPU
and latency are close to plain sums of them, and between logarithms the line of equally good splits of a sum would
bend, which a filter mistakes for information about the split.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from queuesight.common.arrays import Floats, diagonals
from queuesight.common.linear import whitener_of
from queuesight.estimation import imm
from queuesight.estimation.causes import causes_of
from queuesight.estimation.estimate import NO_INNOVATION, Change, Estimate, Innovation
from queuesight.estimation.imm import Bank
from queuesight.estimation.kalman import Gaussian, Tangent
from queuesight.estimation.modes import Variant, build_modes, move
from queuesight.estimation.noise import UNLEARNED, Scales, covariance_of, learn_noise, sources_of
from queuesight.estimation.nominal import Nominal
from queuesight.estimation.sensor import Linearization, Sensor
from queuesight.estimation.settings import TrackerSettings
from queuesight.model.guesses import bounds_of, first_guesses
from queuesight.model.network import Network

TREND_LIMIT = 2.0  # under a trend, a parameter changes by at most this factor in one window
SMALL = 0.05  # a parameter below this share of its unit changes as if it were that large
WIDEST = 3.0  # units: no standard deviation exceeds this, however long a parameter goes unseen
CERTAIN = 3.0  # standard deviations from the baseline, for a change


@dataclass(frozen=True)
class ModeBelief:
    bank: Bank
    noise: Scales


class ModeTracker:
    def __init__(self, network: Network, tracked: Sequence[str], settings: TrackerSettings, window: float) -> None:
        self.settings, self.count, self.places = settings, len(tracked), network.places(tracked)
        self.guesses, (low, high) = first_guesses(network, tracked), bounds_of(network, tracked)
        self.modes = build_modes(network, len(tracked), settings, window)
        trends = self.modes.size - self.count
        self._floor, self._ceiling = np.append(low, [1 / TREND_LIMIT] * trends), np.append(high, [TREND_LIMIT] * trends)

    def start(self, nominal: Nominal, time: float, earlier: object, changes: Collection[Change]) -> ModeBelief:
        deviation, units = np.zeros(len(nominal.causes.each)), nominal.units[: self.count]
        deviation[[change.cause for change in changes]] = [change.shift for change in changes]
        covariance = (nominal.covariance.dense() + np.diag(nominal.causes.wander**2))[: self.count, : self.count]
        guess = Gaussian(nominal.values_at(deviation)[self.places], covariance * np.outer(units, units))
        return ModeBelief(
            self._seed(guess),
            (earlier.noise if isinstance(earlier, ModeBelief) else UNLEARNED).select(sources_of(nominal.causes)),
        )

    def step(
        self, belief: ModeBelief, sensor: Sensor, time: float, expected: Mapping[int, Collection[float]]
    ) -> tuple[ModeBelief, Innovation]:
        modes, nominal, prior = self.modes, sensor.nominal, self._predict(belief.bank, sensor.nominal)
        point = prior.probabilities @ prior.states.mean
        first, tangent = self._linearize(sensor, modes.variants[0], point)
        if not len(first.signals):
            return replace(belief, bank=self._bounded(prior, nominal)), NO_INNOVATION

        def linearize(mode: int, state: Floats) -> Tangent:
            return self._linearize(sensor, modes.variants[modes.variant_of[mode]], state, first)[1]

        by_variant = [tangent, *(self._linearize(sensor, other, point, first)[1] for other in modes.variants[1:])]
        tangents = Tangent(*(np.array(part)[modes.variant_of] for part in zip(*by_variant, strict=True)))
        noise = np.array([covariance_of(belief.noise, first.sources, rfac) for rfac in modes.rfacs])
        measured, floor = np.log(first.ratio * first.predicted), self._floor
        if self.settings.iterations == 1:  # nothing would correct a tangent that overshoots zero
            floor = np.maximum(floor, point / 4)
        bank = imm.update(prior, measured, noise, tangents, linearize, self.settings.iterations, floor)

        usual, miss = prior.probabilities.argmax(), measured - tangents.value[prior.probabilities.argmax()]
        jacobian = tangents.jacobian[usual]
        whitener = whitener_of(jacobian @ prior.states.covariance[usual] @ jacobian.T + noise[usual])
        learned = learn_noise(belief.noise, first.sources, whitener, whitener @ miss)
        signals = [nominal.causes.signals[s] for s in first.signals]
        parts = (dict(zip(signals, part.tolist(), strict=True)) for part in (miss, np.sqrt(noise[usual].diagonal())))
        return ModeBelief(self._bounded(bank, nominal), learned), Innovation(*parts)

    def estimate(self, belief: ModeBelief, nominal: Nominal, time: float) -> Estimate:
        """Such a filter knows no transients, so whatever is clearly off its baseline has shifted."""
        combined, causes, units = imm.combine(belief.bank), nominal.causes, nominal.units[: self.count]
        network, values = self.ahead(belief, nominal, 0)
        covariance = combined.covariance[: self.count, : self.count]
        deviation = nominal.deviation_to(values)[: self.count]
        spread = covariance / np.outer(units, units) + nominal.covariance.dense()[: self.count, : self.count]

        changes = list[Change]()
        for c in np.flatnonzero(causes.modelled).tolist():
            # A processor's cost is the mean of its demands, for when none of them is clear by itself.
            weights = ((np.arange(self.count) == c) | (causes.costs == c)) * units
            weights /= weights.sum()
            shift, error = float(weights @ deviation), float(np.sqrt(abs(weights @ spread @ weights)))
            if abs(shift) > CERTAIN * error and not any(
                weights[change.cause] for change in changes if change.cause < self.count
            ):
                changes.append(Change(c, shift, 0.0, error, time, {c: 1.0}))
        modes = dict(zip(self.modes.names, belief.bank.probabilities.tolist(), strict=True))
        return Estimate(nominal, network, values, np.sqrt(np.abs(covariance.diagonal())), tuple(changes), modes)

    def ahead(self, belief: ModeBelief, nominal: Nominal, windows: int) -> tuple[Network, Floats]:
        """As the likeliest mode has it. Only a trend moves the parameters."""
        bank, values = belief.bank, nominal.values.copy()
        variant = self.modes.variants[np.bincount(self.modes.variant_of, bank.probabilities).argmax()]
        for _ in range(min(windows, 100) * self.modes.trends):
            bank = self._predict(bank, nominal)
        values[self.places] = np.clip(bank.probabilities @ bank.states.mean, self._floor, self._ceiling)[: self.count]
        values[variant.places] = variant.values
        return variant.network, values

    def resolution(self, belief: ModeBelief, sensor: Sensor) -> Floats:
        return np.asarray(
            np.sqrt(np.abs(imm.combine(belief.bank).covariance.diagonal()[: self.count]))
            / sensor.nominal.units[: self.count]
        )

    def adjustable(self, belief: ModeBelief, count: int) -> list[int]:
        return list(range(count))

    def reseed(self, belief: ModeBelief, nominal: Nominal, rows: list[int], fitted: Gaussian) -> ModeBelief:
        combined = imm.combine(belief.bank)
        mean, covariance = combined.mean[: self.count].copy(), combined.covariance[: self.count, : self.count].copy()
        covariance[rows, :] = covariance[:, rows] = 0
        mean[rows], covariance[np.ix_(rows, rows)] = fitted.mean, fitted.covariance
        return replace(belief, bank=self._seed(Gaussian(mean, covariance)))

    def rebase(self, belief: ModeBelief, nominal: Nominal, time: float, *, afresh: bool) -> ModeBelief:
        """Its state doesn't depend on the baseline."""
        return belief

    def _seed(self, estimate: Gaussian) -> Bank:
        """Start every mode from one estimate of the parameters, with no trend."""
        modes, size = len(self.modes.names), self.modes.size
        mean, covariance = np.ones((modes, size)), np.zeros((modes, size, size))
        mean[:, : self.count], covariance[:, : self.count, : self.count] = estimate.mean, estimate.covariance
        return Bank(Gaussian(np.clip(mean, self._floor, self._ceiling), covariance), np.full(modes, 1 / modes))

    def _predict(self, bank: Bank, nominal: Nominal) -> Bank:
        mean = np.maximum(bank.probabilities @ bank.states.mean[:, : self.count], SMALL * nominal.units[: self.count])
        mixed = imm.mix(bank, self.modes.switching)
        scale = self.guesses if self.settings.qfac_of == "model" else mean
        return Bank(move(mixed.states, self.modes, scale), mixed.probabilities)

    def _linearize(
        self, sensor: Sensor, variant: Variant, state: Floats, like: Linearization | None = None
    ) -> tuple[Linearization, Tangent]:
        nominal, values = sensor.nominal, sensor.nominal.values.copy()
        values[variant.places] = variant.values
        causes = causes_of(variant.network, nominal.causes.tracked, nominal.causes.signals, nominal.causes.seconds)
        deviation = np.zeros(len(causes.each))
        deviation[: self.count] = (
            np.clip(state, self._floor, self._ceiling)[: self.count] - values[self.places]
        ) / nominal.units[: self.count]
        least = np.minimum(nominal.least, values)
        varied = sensor._replace(
            nominal=nominal._replace(causes=causes, values=values, least=least, discrepancy=0 * nominal.discrepancy)
        )
        linear = varied.at(deviation, like.signals if like else None)
        jacobian = np.zeros((len(linear.signals), len(state)))
        jacobian[:, : self.count] = linear.jacobian.dense()[:, : self.count] / nominal.units[: self.count]
        return linear, Tangent(state, np.log(linear.predicted), jacobian)

    def _bounded(self, bank: Bank, nominal: Nominal) -> Bank:
        mean, covariance = np.clip(bank.states.mean, self._floor, self._ceiling), bank.states.covariance
        limit = np.ones(self.modes.size)
        limit[: self.count] = WIDEST * np.maximum(nominal.units[: self.count], mean[:, : self.count].max(axis=0))
        if (wide := (diagonals(covariance) > 2 * limit**2).any(axis=1)).any():
            sizes, axes = np.linalg.eigh(covariance[wide] / np.outer(limit, limit))
            covariance = covariance.copy()
            covariance[wide] = (axes * np.clip(sizes, 1e-14, 1)[:, None, :]) @ axes.mT * np.outer(limit, limit)
        return Bank(Gaussian(mean, covariance), bank.probabilities)
