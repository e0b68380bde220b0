"""All that can be said of a window before the tracker has seen it."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.window import Window
from queuesight.diagnosis import condition, failing, releases, traffic
from queuesight.diagnosis.condition import Condition, Measured
from queuesight.diagnosis.releases import Rollout
from queuesight.estimation import means
from queuesight.estimation.causes import STEP, TRANSIENT
from queuesight.model.network import LOADS
from queuesight.model.readings import pool
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import Model, Observed
from queuesight.quality.screening import LastReadings, Screened, screen

MAX_REQUESTS = 2_000  # kept for the methods that work on single requests
MAX_SLIDING = 500  # windows


class Observation(NamedTuple):
    window: Window  # to track: with implied means, as the mean over `tracker.sliding`, and empty if its load is unknown
    screened: Screened
    measured: Measured
    seen: Mapping[str, float]  # the last good value of every signal so far
    inputs: Floats
    missing: list[str]  # loads that had to be carried forward
    load_known: bool
    condition: Condition
    spared: float  # the greatest share of its work that unusual failures may have spared the service
    expected: dict[int, Collection[float]]  # by processor: the lifetimes of changes that a known event makes likelier
    redefined: list[str]  # means that are now implied by other percentiles than before
    events: list[Event]

    @property
    def time(self) -> float:
        return self.window.time

    @property
    def steady(self) -> bool:
        """The service is doing all that is asked of it, as the solver assumes."""
        return not self.condition.full and not self.spared


def observe(setup: Setup, earlier: Observed, model: Model | None, window: Window) -> tuple[Observed, Observation]:
    network, service, time, seconds = setup.network, setup.service, window.time, setup.seconds
    screened = screen(network, window.values, earlier.last, seconds)
    signals, last, inputs = screened.signals, screened.last, setup.inputs(screened.last)
    warm = setup.is_warm(model)
    slowest = model.baseline.slowest if model and warm else {}
    # A leap that the tracker waits to see again may be an outage.
    measured = condition.measure(network, signals | last.unconfirmed, last.accepted, inputs, seconds)
    now = condition.judge(earlier.condition, network, measured, service.objectives, slowest, time, seconds)
    hurting = now.name in condition.HURTING
    levels = traffic.follow(earlier.levels, network, signals, service.drift.tolerance, time, seconds, hurting=hurting)
    outcomes = failing.follow(earlier.outcomes, measured.failures, time, seconds, warm=warm)
    rollouts, events = releases.follow_all(earlier.rollouts, service.releases, window.versions, time, seconds)

    bases = earlier.bases
    if bases or network.percentiles_among(signals):
        bases = means.choose_bases(network, signals, bases, {*service.signals, *last.accepted})
        implied = means.implied_means(network, signals, bases, lambda: setup.believed(model, inputs)[1])
        signals, last = signals | implied, LastReadings(last.accepted | implied, last.unconfirmed)
    redefined = [mean for mean, basis in earlier.bases.items() if bases[mean].signals != basis.signals]

    loads = [address for address in network.addresses(*LOADS) if address in last.accepted or address in service.signals]
    missing = [address for address in loads if address not in signals]
    load_known = not screened.load_suspect and (not loads or missing != loads)
    sliding, tracked = _slide(setup, earlier.sliding, Window(time, signals if load_known else {}))
    requests = (earlier.requests + window.requests)[-MAX_REQUESTS:]
    expected = _expected(setup, earlier, last, rollouts, time)
    spared = failing.unusual_share(outcomes)
    seen, observed = last.accepted, Observed(time, last, bases, sliding, requests, now, levels, rollouts, outcomes)
    return observed, Observation(
        tracked, screened, measured, seen, inputs, missing, load_known, now, spared, expected, redefined, events
    )


def _slide(setup: Setup, sliding: tuple[Window, ...], window: Window) -> tuple[tuple[Window, ...], Window]:
    """The windows within `tracker.sliding`, and their mean."""
    if not setup.service.tracker.sliding or not window.values:
        return sliding, window
    sliding = (*sliding, window)[-min(max(round(setup.service.tracker.sliding / setup.seconds), 1), MAX_SLIDING) :]
    return sliding, pool(setup.network, sliding)


def _expected(
    setup: Setup, earlier: Observed, last: LastReadings, rollouts: Mapping[str, Rollout], time: float
) -> dict[int, Collection[float]]:
    """A release may step, and runs cold. So does a new replica."""
    expected: dict[int, Collection[float]] = {}
    for p, (name, size) in enumerate(zip(setup.network.processors, setup.network.addresses("replicas"), strict=True)):
        if name in rollouts and (release := rollouts[name].latest) and time in (release.time, release.completed):
            expected[p] = (STEP, TRANSIENT)
        elif last.accepted.get(size, 0) > earlier.last.accepted.get(size, math.inf):
            expected[p] = (TRANSIENT,)
    return expected
