"""The default tracker: an iterated extended Kalman filter, and hypotheses about what has changed.

    deviation from the baseline = wander + Σ size · e^(−(time − onset) / lifetime)

The filter follows the wander, which keeps returning to 0. The sum is over the adopted hypotheses: steps, transients and
outliers. They are its modes. An IMM would merge them after each window, and forget weak evidence; these keep theirs.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.frozen import replace
from queuesight.common.linear import add_rows, whitener_of
from queuesight.estimation.belief import (
    SIZE,
    UNDECIDED,
    WANDER_TIME,
    Belief,
    learned,
    predict,
    settle,
    strayed,
    under_new_load,
    with_endings,
)
from queuesight.estimation.causes import OUTLIER, STEP
from queuesight.estimation.estimate import NO_INNOVATION, Change, Estimate, Innovation
from queuesight.estimation.hypotheses import (
    Hypotheses,
    Information,
    Verdict,
    block_of,
    effects,
    promising,
    search,
    weigh,
)
from queuesight.estimation.kalman import Gaussian
from queuesight.estimation.noise import UNLEARNED, covariance_of, learn_noise, sources_of
from queuesight.estimation.nominal import Covariance, Nominal
from queuesight.estimation.onsets import fresh_hypotheses, hypotheses_of, widened, without_pinned_credit
from queuesight.estimation.posterior import changes_in, modes_of, variances_of
from queuesight.estimation.sensor import Linearization, Sensor
from queuesight.model.network import Network

HORIZON, KEPT = 3_600.0, 96  # hypotheses that aren't adopted are kept for so many seconds, and at most so many
SOON = 1_200.0  # seconds, within which a change that is called detectable would be found
SIGNATURE_ERROR = 0.15  # the share of a surprise that no hypothesis needs to explain
NEAR = 0.1  # the measurement model is linearized again after a move that changes a signal by more than this


class _Update(NamedTuple):
    linear: Linearization
    noise: Floats  # R
    whitener: Floats
    surprise: Floats  # the whitened innovation, given the changes that were adopted before
    gain: Floats  # by signal and cause
    mean: Floats
    hypotheses: Hypotheses  # without `absorbed`, which few of them will need
    absorbed: Floats  # of the earlier ones, before this window
    information: Information
    verdict: Verdict

    def take(self, rows: Ints) -> Hypotheses:
        absorbed = add_rows(self.information.signatures.take(rows, 0).dot(self.gain), self.absorbed, rows)
        return self.hypotheses.take(rows)._replace(absorbed=absorbed)

    def deviation(self, time: float) -> Floats:
        if not (count := len(self.verdict.adopted)):
            return self.mean
        return np.asarray(self.mean + self.verdict.sizes @ effects(self.take(self.verdict.adopted), count, time))


@dataclass(frozen=True)
class Tracker:
    iterations: int
    rfac: float | None

    def start(self, nominal: Nominal, time: float, earlier: object, changes: Collection[Change]) -> Belief:
        causes = nominal.causes
        noise, wander = (earlier.noise, earlier.wander) if isinstance(earlier, Belief) else (UNLEARNED, UNLEARNED)
        noise, wander = noise.select(sources_of(causes)), wander.select(causes.names)
        sizes, errors, onsets = np.array([(c.shift, c.error, min(c.since, time)) for c in changes]).reshape(-1, 3).T
        steps = hypotheses_of(np.array([c.cause for c in changes], np.int64), STEP, onsets, 0.0, len(causes.each))
        variance, precision = SIZE**2 + sizes**2, 1 / errors**2
        steps = steps._replace(variance=variance, score=sizes * (precision + 1 / variance))
        covariance = nominal.covariance.dense() + np.diag(causes.wander**2 * wander.factors)
        return Belief(
            time=time,
            filter=Gaussian(np.zeros(len(covariance)), covariance),
            hypotheses=steps,
            information=np.diag(precision),
            sizes=sizes.copy(),
            unrest=np.zeros(len(covariance)),
            settled=np.zeros(len(covariance)),
            released=np.full(len(covariance), -np.inf),
            noise=noise,
            wander=wander,
        )

    def step(
        self, belief: Belief, sensor: Sensor, time: float, expected: Mapping[int, Collection[float]]
    ) -> tuple[Belief, Innovation]:
        nominal, causes, stationary = sensor.nominal, sensor.nominal.causes, _stationary(belief, sensor.nominal)
        belief = under_new_load(settle(belief), nominal, stationary)
        aged = predict(belief, stationary, time, math.exp(-abs(time - belief.time) / WANDER_TIME))
        prior = with_endings(without_pinned_credit(aged, sensor), causes)
        deviation = prior.deviation()
        linear = sensor.at(point := _feasible(deviation, nominal))
        if not len(linear.signals):
            return aged, NO_INNOVATION
        blur = _blur(miss := np.log(linear.ratio))
        fresh = widened(fresh_hypotheses(prior, sensor, expected), causes, linear, (blur * linear.scale) ** 2)
        update = first = self._update(prior, fresh, linear, point, blur)
        if np.abs(linear.jacobian @ (first.deviation(time) - deviation)).max() > NEAR:
            update = self._iterate(prior, fresh, sensor, linear, point, blur) or first

        hypotheses, covariance = update.hypotheses, update.gain.T @ update.gain
        np.subtract(prior.filter.covariance, covariance, out=covariance)
        kept = promising(hypotheses, update.verdict, time - HORIZON, KEPT)
        changed = any(
            hypotheses.end[k] == time or (hypotheses.onset[k] == time and hypotheses.lifetime[k] > OUTLIER)
            for k in update.verdict.adopted.tolist()
        )
        posterior = replace(
            prior,
            filter=Gaussian(update.mean, covariance),
            hypotheses=update.take(kept),
            information=block_of(update.information, kept),
            sizes=update.verdict.sizes,
        )
        if releasing := [processor for processor, lifetimes in expected.items() if STEP in lifetimes]:
            released = np.where(np.isin(causes.processors, releasing), time, prior.released)
            posterior = replace(posterior, released=released)
        if not changed and sensor.done is None:
            noise = learn_noise(prior.noise, linear.sources, first.whitener, first.surprise)
            posterior = replace(posterior, noise=noise)
        posterior = learned(posterior, stationary, causes)
        if len(posterior.sizes) and (astray := strayed(posterior, causes)).any():
            changes = self.estimate(posterior, nominal, time).changes
            posterior = self.start(nominal, time, posterior, [c for c in changes if c.shift and not astray[c.cause]])
        signals = [causes.signals[s] for s in linear.signals.tolist()]
        parts = miss, np.sqrt(first.noise.diagonal())
        return posterior, Innovation(*(dict(zip(signals, p.tolist(), strict=True)) for p in parts))

    def _iterate(
        self, prior: Belief, fresh: Hypotheses, sensor: Sensor, first: Linearization, point: Floats, blur: Floats
    ) -> _Update | None:
        """An outlier fits from anywhere, and a change only from near by. So judge it from where it would lead."""
        nominal, changes, linear = sensor.nominal, fresh.take(np.flatnonzero(fresh.lifetime > OUTLIER)), first
        count, changes = len(floor := nominal.floor), changes._replace(least=np.full(len(changes.cause), -np.inf))
        for turn in range(1, self.iterations):
            move = _feasible(self._update(prior, changes, linear, point, blur).deviation(prior.time), nominal) - point
            if (linear.jacobian.largest() * np.abs(move)).max() < NEAR:
                break
            # Latency is a wall near saturation, so no value may grow or shrink by much more than three times at once.
            size = point[:count] - floor + 0.01
            move[:count] = np.clip(move[:count], -2 / 3 * size, 2 * np.maximum(size, 1.0))
            point = point + move / (1 + turn // 8)
            linear = sensor.at(point, first.signals)
            # Noise grows with the level, so from up there no rise would look far. Meet the old level half way.
            halfway = np.sqrt(np.clip(first.predicted / linear.predicted, 0.25, 1.0))
            linear = linear._replace(sources=linear.sources.by_row(halfway))
        if linear is first:
            return None
        update = self._update(prior, fresh, linear, point, blur)
        further = linear.jacobian @ (_feasible(update.deviation(prior.time), nominal) - point)
        return update if np.abs(further).max() < 3 * NEAR else None

    def _update(self, prior: Belief, fresh: Hypotheses, linear: Linearization, point: Floats, blur: Floats) -> _Update:
        """Kalman's update for the wander, and the same for what it absorbs of each hypothesis."""
        jacobian, noise = linear.jacobian, covariance_of(prior.noise, linear.sources, self.rfac)
        cross = jacobian @ prior.filter.covariance
        whitener = whitener_of(jacobian @ cross.T + noise + np.diag((blur * linear.scale) ** 2))
        white, gain = jacobian.T @ whitener.T, whitener @ cross
        innovation = whitener @ (linear.ratio - 1 + jacobian @ (point - prior.filter.mean))

        earlier = effects(prior.hypotheses, len(prior.information), prior.time) @ white
        surprise, new = innovation - prior.sizes @ earlier[: len(prior.sizes)], white.take(fresh.cause, 0)
        hypotheses = prior.hypotheses._replace(absorbed=np.zeros((len(earlier), 0))).join(fresh)
        signatures = np.concatenate([earlier, new])
        hypotheses.score[:] += signatures @ innovation
        information, mean = Information(prior.information, signatures), prior.filter.mean + innovation @ gain
        verdicts = (search(hypotheses, information, np.array(start, np.int64)) for start in _starts(prior))
        verdict = max(verdicts, key=lambda verdict: verdict.posterior)
        absorbed = prior.hypotheses.absorbed
        return _Update(linear, noise, whitener, surprise, gain, mean, hypotheses, absorbed, information, verdict)

    def estimate(self, belief: Belief, nominal: Nominal, time: float) -> Estimate:
        causes, total, count = nominal.causes, len(belief.information), len(belief.sizes)
        verdict = weigh(belief.hypotheses, Information(belief.information, np.zeros((total, 0))), np.arange(count))
        network, values = self.ahead(belief, nominal, 0)
        variances = variances_of(belief, verdict, causes)
        errors = np.sqrt(np.abs(variances)) * nominal.units[: len(variances)]
        return Estimate(nominal, network, values, errors, changes_in(belief, verdict), modes_of(belief, verdict))

    def ahead(self, belief: Belief, nominal: Nominal, windows: int) -> tuple[Network, Floats]:
        """What only explains a signal away is no part of the model, unless it has changed for good."""
        deviation = np.where(nominal.causes.modelled, belief.deviation(), belief.shifts())
        return nominal.causes.network, nominal.values_at(deviation)

    def resolution(self, belief: Belief, sensor: Sensor) -> Floats:
        """From the mean of the windows of `SOON`, against the wander that may have come since the last."""
        linear, kept = sensor.at(_feasible(belief.deviation(), sensor.nominal)), math.exp(-SOON / WANDER_TIME)
        wander = _stationary(belief, sensor.nominal).mixed(belief.filter.covariance, kept)
        noise = covariance_of(belief.noise, linear.sources, self.rfac) * min(sensor.seconds / SOON, 1.0)
        white = linear.jacobian.T @ whitener_of(linear.jacobian @ (linear.jacobian @ wander).T + noise).T
        return np.asarray(1 / np.sqrt(np.vecdot(white, white) + 1e-12))

    def adjustable(self, belief: Belief, count: int) -> list[int]:
        """Only the sizes of steps. To fit all else to a few windows would throw away what many have shown."""
        return sorted({c for c in belief.adopted.cause[belief.adopted.steps].tolist() if c < count})

    def reseed(self, belief: Belief, nominal: Nominal, rows: list[int], fitted: Gaussian) -> Belief:
        adopted, added = belief.adopted, np.zeros(len(belief.sizes))
        by = (fitted.mean - self.estimate(belief, nominal, belief.time).parameters[rows]) / nominal.units[rows]
        added[[np.where(adopted.steps & (adopted.cause == c), adopted.onset, -np.inf).argmax() for c in rows]] = by
        hypotheses = belief.hypotheses._replace(
            score=belief.hypotheses.score + added @ belief.information[: len(added)]
        )
        wander = Gaussian(belief.filter.mean + added @ adopted.absorbed, belief.filter.covariance)
        return replace(belief, filter=wander, hypotheses=hypotheses, sizes=belief.sizes + added)

    def rebase(self, belief: Belief, nominal: Nominal, time: float, *, afresh: bool) -> Belief:
        """The wander was that about the old baseline, and is forgotten."""
        if afresh:
            return self.start(nominal, time, belief, ())
        return predict(replace(belief, beyond=nominal.beyond), _stationary(belief, nominal), time, 0.0)


def _blur(miss: Floats) -> Floats:
    """A window that surprises holds a part of a change and the queues that it left, so no signature fits exactly."""
    return SIGNATURE_ERROR * np.minimum(np.abs(miss), 1.0)


def _feasible(deviation: Floats, nominal: Nominal) -> Floats:
    """Where the measurement model can be linearized."""
    count, point = len(nominal.units), np.zeros(len(deviation))
    point[:count] = np.maximum(deviation[:count], nominal.floor)
    return point


def _stationary(belief: Belief, nominal: Nominal) -> Covariance:
    """The covariance of the wander, which is in proportion to each cause's level."""
    causes, levels = nominal.causes, np.maximum(1 + belief.shifts(), 0.05)
    wander = (causes.wander * levels) ** 2 * belief.wander.factors
    return nominal.covariance.scaled(np.minimum(levels, 1.0), wander + nominal.beyond * causes.whole_costs)


def _starts(prior: Belief) -> list[list[int]]:
    """For the search, whose single moves can't undo two hypotheses that lean on each other."""
    hypotheses, changes = prior.hypotheses, prior.changes()
    settled = [k for k in changes if hypotheses.onset[k] <= prior.time - UNDECIDED]
    endings = (hypotheses.end == prior.time).nonzero()[0].tolist()
    starts = [changes]
    if settled != changes:
        starts.append(settled)
    if endings:
        starts.append([k for k in changes if hypotheses.end[k] < prior.time] + endings)
    return starts
