"""Drift: a lasting, certain and large enough move away from the baseline.

The baseline is the estimate at the end of warm-up. Tracking and recalibration don't move it. It changes only when a
new level is accepted, or, within its own uncertainty, when a parameter that was vague at the time becomes known.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.settings import Fraction, PositiveDuration, Settings
from queuesight.model.network import Network
from queuesight.tracking.kalman import Gaussian

SUSPECT, CERTAIN = 0.5, 3.0  # standard deviations: to start counting windows, and to raise the alert
SHARP = 0.02  # a baseline this precise is final
FALL_PATIENCE = 2  # a fall has to last this many times as long as a rise
COST_PATIENCE = 2  # further windows that a tier's cost waits, for the culprit to be named instead


class DriftSettings(Settings):
    tolerance: Fraction = 0.15
    windows: int = Field(3, alias="for", ge=1, le=10_000)
    warm_up: int = Field(20, ge=1, le=100_000)
    accept_after: PositiveDuration = 86_400


@dataclass(frozen=True)
class Watch:
    """A subject that is drifting, or may be about to."""

    since: float
    rising: bool
    active: bool = False
    streak: int = 0  # windows in a row that speak for changing `active`
    sure: int = 0  # the latest of those that were certain


@dataclass(frozen=True)
class Drift:
    baseline: Gaussian
    watches: dict[str, Watch] = field(default_factory=dict)

    @property
    def active(self) -> list[str]:
        return [subject for subject, watch in self.watches.items() if watch.active]


class Level(NamedTuple):
    """A subject now and at its baseline. The subject is a parameter, or a processor's `cost`: its busy cores."""

    now: float
    before: float
    now_variance: float
    before_variance: float
    least: float  # a change is relative to this, where the baseline is smaller
    members: tuple[int, ...]  # the tracked parameters that it is made of

    @property
    def size(self) -> float:
        """Of the change, alike for a rise and for the fall that undoes it."""
        return abs(self.now - self.before) / max(min(self.now, self.before), self.least)

    @property
    def certainty(self) -> float:
        """The change in standard deviations. Noise is relative, so a large rise is also judged on logarithms."""
        plain = abs(self.now - self.before) / math.sqrt(self.now_variance + self.before_variance + 1e-300)
        relative = self.now_variance / self.now**2 + self.before_variance / self.before**2
        if relative > 0.5:
            return plain
        return max(plain, math.log(self.now / self.before) / math.sqrt(relative + 1e-300))


def find_levels(
    network: Network,
    tracked: Sequence[str],
    now: Gaussian,
    before: Gaussian,
    full_scale: Floats,
    values: Floats,
    flow: Floats,
) -> dict[str, Level]:
    """Every subject, at the traffic `flow` by entry. A think time is traffic, and so no subject."""
    levels, slots = {}, [network.slots[address] for address in tracked]
    columns = (
        now.mean.tolist(),
        before.mean.tolist(),
        now.covariance.diagonal().tolist(),
        before.covariance.diagonal().tolist(),
    )
    weights = np.zeros((len(network.processors), len(tracked)))
    for i, (address, slot) in enumerate(zip(tracked, slots, strict=True)):
        # A delay or a background is often next to nothing; doubling that is no news.
        least = full_scale[i] / 2 if slot.quantity in ("delay", "background") else 0.0
        if slot.quantity != "think":
            levels[address] = Level(columns[0][i], columns[1][i], columns[2][i], columns[3][i], least, (i,))
        if slot.quantity == "demand":
            weights[network.hosts[slot.owner], i] = flow[slot.owner]
        elif slot.quantity == "background":
            weights[slot.owner, i] = values[network.spans["replicas"]][slot.owner]

    busy = np.bincount(network.hosts, flow * values[network.spans["demand"]], len(network.processors)).astype(float)
    busy += values[network.spans["background"]] * values[network.spans["replicas"]]
    for p, weight in enumerate(weights):
        members = tuple(np.flatnonzero(weight).tolist())
        if len(members) > 1:
            earlier = max(float(busy[p] + weight @ (before.mean - now.mean)), 1e-12)
            variances = float(weight @ now.covariance @ weight), float(weight @ before.covariance @ weight)
            levels[f"{network.processors[p]}.cost"] = Level(float(busy[p]), earlier, *variances, 0.0, members)
    return levels


def watch(
    drift: Drift, levels: dict[str, Level], now: Gaussian, time: float, settings: DriftSettings
) -> tuple[Drift, list[Event]]:
    """Judge one window that had traffic."""
    watches, events = {}, []
    named: set[int] = set()
    for subject, level in levels.items():  # parameters come before costs
        state, is_cost = drift.watches.get(subject), len(level.members) > 1
        explained = is_cost and not named.isdisjoint(level.members)
        if state and state.active:
            after = _while_active(state, level, explained, settings)
            if after is None and not explained:
                events.append(_event("drift_cleared", subject, level, state, time))
        else:
            after = None if explained else _while_calm(state, level, time, settings)
            if after and after.active:
                events.append(_event("drift", subject, level, after, time))
        if after:
            watches[subject] = after
            named.update(level.members if after.active and not is_cost else ())

    stirring = any(state.active or levels[subject].certainty > 2 for subject, state in watches.items())
    drift = Drift(drift.baseline if stirring else _sharpen(drift.baseline, now), watches)
    old = [subject for subject in drift.active if time - watches[subject].since >= settings.accept_after]
    drift, accepted = accept(drift, old, levels, now, time)
    return drift, events + accepted


def _while_calm(state: Watch | None, level: Level, time: float, settings: DriftSettings) -> Watch | None:
    if level.size <= settings.tolerance or level.certainty <= SUSPECT:
        return None
    rising = level.now > level.before
    state = state if state and state.rising == rising else Watch(time, rising)
    streak, sure = state.streak + 1, state.sure + 1 if level.certainty > CERTAIN else 0
    # Lost CPU samples look like a fall, and a true fall is no emergency.
    needed = settings.windows * (1 if rising else FALL_PATIENCE) + COST_PATIENCE * (len(level.members) > 1)
    if streak >= needed and sure > needed // 2:
        return Watch(state.since, rising, active=True)
    return replace(state, streak=streak, sure=sure)


def _while_active(state: Watch, level: Level, explained: bool, settings: DriftSettings) -> Watch | None:
    crossed = (level.now > level.before) != state.rising
    near = explained or crossed or level.size < settings.tolerance
    back = explained or crossed or level.size < settings.tolerance / 2 or level.certainty < 1
    streak = state.streak + 1 if near else 0
    return None if streak >= settings.windows and back else replace(state, streak=streak)


def accept(
    drift: Drift, subjects: Collection[str], levels: dict[str, Level], now: Gaussian, time: float
) -> tuple[Drift, list[Event]]:
    """Make the present level of these subjects their baseline."""
    if not subjects:
        return drift, []
    taken = np.zeros(len(now.mean), np.bool_)
    taken[[i for subject in subjects for i in levels[subject].members]] = True
    covariance = now.covariance * np.outer(taken, taken) + drift.baseline.covariance * np.outer(~taken, ~taken)
    baseline = Gaussian(np.where(taken, now.mean, drift.baseline.mean), covariance)
    events = [_event("drift_accepted", s, levels[s], drift.watches.get(s, Watch(time, True)), time) for s in subjects]
    return Drift(baseline, {s: state for s, state in drift.watches.items() if s not in subjects}), events


def _sharpen(baseline: Gaussian, now: Gaussian) -> Gaussian:
    """Take in a parameter that has become much better known, if it agrees. Sums that were known stay as they were."""
    variance, present = baseline.covariance.diagonal(), now.covariance.diagonal()
    vague = (variance > (SHARP * baseline.mean) ** 2) & (present < 0.7 * variance)
    agrees = vague & ((now.mean - baseline.mean) ** 2 < 9 * variance)
    if not agrees.any():
        return baseline
    i = int(np.argmax(np.where(agrees, variance / (present + 1e-300), 0)))
    pull = baseline.covariance[i] / variance[i]
    mean = baseline.mean + pull * (now.mean[i] - baseline.mean[i])
    covariance = baseline.covariance - np.outer(pull, pull) * (variance[i] - present[i])
    return Gaussian(np.maximum(mean, np.minimum(now.mean, baseline.mean) / 100), covariance)


def _event(kind: str, subject: str, level: Level, state: Watch, time: float) -> Event:
    return Event(time, kind, subject=subject, before=level.before, after=level.now, since=state.since)
