"""What the default tracker remembers, and how that ages from one window to the next."""

import math
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Flags, Floats, Stored
from queuesight.common.frozen import replace
from queuesight.estimation.causes import OUTLIER, Causes
from queuesight.estimation.hypotheses import Hypotheses, effects
from queuesight.estimation.kalman import Gaussian
from queuesight.estimation.noise import WANDER, Scales
from queuesight.estimation.nominal import Covariance, Nominal

WANDER_TIME = 1_800.0  # seconds: the time constant of wander
SETTLING = 3_600.0  # and that of the mean about which it is measured
SIZE = 0.4  # of a typical change
UNDECIDED = 300.0  # seconds for which a change may still turn out to be something else
NEGLIGIBLE = 0.05  # a change that is smaller becomes part of the wander
EPISODE = 600.0  # seconds within which most changes end; one of code that is older lasts about as long again
RENT = 1_200.0  # seconds in which a step loses 1 of its log odds, so that one that stays must go on showing itself


@dataclass(frozen=True)
class Belief:
    time: float
    filter: Gaussian  # of the wander, had nothing changed
    hypotheses: Hypotheses  # the adopted come first
    information: Stored
    sizes: Stored  # of the adopted
    unrest: Stored  # by cause: the size of its recent steps
    settled: Stored  # by cause: its mean deviation over the last hours
    released: Stored  # by cause: when its tier last had a release
    noise: Scales
    wander: Scales
    beyond: float = 0.0  # as the last window's `Nominal` had it

    @property
    def adopted(self) -> Hypotheses:
        return self.hypotheses.take(slice(len(self.sizes)))

    def changes(self) -> list[int]:
        """The adopted, but for outliers."""
        return [k for k in range(len(self.sizes)) if self.hypotheses.lifetime[k] > OUTLIER]

    def lasting(self) -> list[int]:
        """Those of them that haven't ended."""
        return [k for k in self.changes() if self.hypotheses.end[k] == math.inf]

    def deviation(self) -> Floats:
        if not (count := len(self.sizes)):
            return self.filter.mean
        return np.asarray(self.filter.mean + self.sizes @ effects(self.hypotheses, count, self.time))

    def shifts(self) -> Floats:
        """By cause, the sum of its steps."""
        count, shifts = len(self.sizes), np.zeros(len(self.filter.mean))
        if count:
            shifts += np.bincount(
                self.hypotheses.cause[:count], self.sizes * self.hypotheses.steps[:count], len(shifts)
            )
        return shifts


def strayed(belief: Belief, causes: Causes) -> Flags:
    """By cause: do its steps claim far more than the estimate shows, so that the wander has to cancel them?

    Evidence is kept as it was linearized. That of a queue of minutes says nothing exact about milliseconds.
    """
    shown, claimed = belief.deviation(), belief.shifts()
    return np.asarray((np.abs(claimed) > 1 + 2 * np.abs(shown)) & ~causes.kinds["wait"])


def predict(belief: Belief, stationary: Covariance, time: float, kept: float) -> Belief:
    """The wander keeps this share of itself. If the clock has stepped back, the onsets go with it."""
    old, passed = belief.hypotheses, time - belief.time
    wander = Gaussian(kept * belief.filter.mean, stationary.mixed(belief.filter.covariance, kept**2))
    if passed < 0:
        hypotheses = old._replace(onset=old.onset + passed, end=old.end + passed, absorbed=kept * old.absorbed)
    else:
        hypotheses = old._replace(odds=old.odds - old.steps * min(passed / RENT, 1.0), absorbed=kept * old.absorbed)
    return replace(
        belief,
        time=time,
        filter=wander,
        hypotheses=hypotheses,
        unrest=np.maximum(kept * belief.unrest, np.abs(belief.shifts())),
    )


def under_new_load(belief: Belief, nominal: Nominal, stationary: Covariance) -> Belief:
    """What a load beyond those seen does to costs comes and goes with that load, and not with time.

    A cost's deviation is w + slope · √beyond, with the same w and slope at both loads. This is the regression of the
    one on the other, so what the windows have shown of the slope outlasts the chance in their loads.
    """
    if nominal.beyond == belief.beyond:
        return belief
    now, costs = stationary.variances(), nominal.causes.whole_costs
    within = now - nominal.beyond * costs
    before = within + belief.beyond * costs
    kept = (within + math.sqrt(belief.beyond * nominal.beyond) * costs) / before
    covariance = np.outer(kept, kept) * belief.filter.covariance + np.diag(now - kept**2 * before)
    return replace(
        belief,
        filter=Gaussian(kept * belief.filter.mean, covariance),
        hypotheses=belief.hypotheses._replace(absorbed=kept * belief.hypotheses.absorbed),
        beyond=nominal.beyond,
    )


def learned(belief: Belief, stationary: Covariance, causes: Causes) -> Belief:
    """Learn how far each cause wanders. Modest steps that come and go count too, but a creep or a release doesn't."""
    swing, variances = belief.filter.mean - belief.settled, stationary.variances()
    if len(belief.sizes):
        adopted, shifts = belief.adopted, belief.shifts()
        modest = np.abs(shifts) < 1.5 * SIZE
        modest[adopted.cause[np.abs(adopted.onset - belief.released[adopted.cause]) <= UNDECIDED]] = False
        swing += shifts * modest - belief.sizes @ adopted.absorbed
    expected = (variances - belief.filter.covariance.diagonal()) * ~causes.kinds["bias"]
    lessons = min(causes.seconds / WANDER_TIME, 1.0)  # within its time constant, wander teaches only one
    scales = belief.wander.learn(swing, expected, lessons, WANDER)
    return replace(belief, settled=belief.settled + swing * min(causes.seconds / SETTLING, 1.0), wander=scales)


def with_endings(belief: Belief, causes: Causes) -> Belief:
    """Add, as the last hypotheses, a rival to each adopted change: that it ended just before this window."""
    if not (lasting := belief.lasting()):
        return belief
    total = len(belief.information)
    rows = np.concatenate([np.arange(total), lasting])
    hypotheses = belief.hypotheses.take(rows)
    hypotheses.end[total:] = belief.time
    ages = (belief.time - hypotheses.onset[total:]) * causes.of_code[hypotheses.cause[total:]]
    hypotheses.odds[total:] += np.log(np.minimum(causes.seconds / np.maximum(ages, EPISODE), 0.2))
    return replace(belief, hypotheses=hypotheses, information=belief.information.take(rows, 0).take(rows, 1))


def settle(belief: Belief) -> Belief:
    """Keep the adopted few: merge the steps of one cause, and leave to the filter what is over or negligible."""
    for k in range(len(belief.sizes) - 1, -1, -1):
        adopted, decided = belief.adopted, belief.time - UNDECIDED
        if adopted.onset[k] > decided:
            continue
        twins = np.flatnonzero((adopted.cause == adopted.cause[k]) & adopted.steps & (adopted.onset <= decided))
        if len(twins) > 1:
            first, second = twins[np.argsort(adopted.onset[twins], kind="stable")[:2]]
            return settle(_absorb(_merge(belief, first, second), first))
        left = abs(belief.sizes[k]) * math.exp((adopted.onset[k] - belief.time) / adopted.lifetime[k])
        if adopted.end[k] <= decided or (left < NEGLIGIBLE and math.isinf(adopted.end[k])):
            belief = _absorb(belief, k)
    return belief


def _merge(belief: Belief, first: int, second: int) -> Belief:
    """The second step becomes the sum of both, and the first a change that lasted from one to the other."""
    old, sizes, information = belief.hypotheses, belief.sizes.copy(), belief.information.copy()
    new, both = old.take(np.arange(len(information))), [first, second]
    for array in (new.score, new.absorbed, information, information.T):
        array[first] -= array[second]
    sizes[second] += sizes[first]
    new.onset[second] = old.onset[max(both, key=lambda k: belief.sizes[k] * sizes[second])]
    new.falling[second], new.least[second] = 0.0, -np.inf
    new.variance[both], new.end[first] = SIZE**2 + sizes[both] ** 2, old.onset[second]
    return replace(belief, hypotheses=new, information=information, sizes=sizes)


def _absorb(belief: Belief, k: int) -> Belief:
    """Integrate an adopted hypothesis out."""
    old, rest = belief.hypotheses, np.delete(np.arange(len(belief.information)), k)
    precision, score = belief.information[k, k] + 1 / old.variance[k], old.score[k]
    effect = effects(old, k + 1, belief.time)[k]
    new = old.take(rest)
    shared = belief.information[k, rest] / precision
    return replace(
        belief,
        filter=Gaussian(
            belief.filter.mean + effect * score / precision,
            belief.filter.covariance + np.outer(effect, effect) / precision,
        ),
        hypotheses=new._replace(score=new.score - shared * score, absorbed=new.absorbed + np.outer(shared, effect)),
        information=belief.information.take(rest, 0).take(rest, 1) - np.outer(shared, shared) * precision,
        sizes=np.delete(belief.sizes, k),
    )
