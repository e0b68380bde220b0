"""All that a monitor remembers. Its JSON form is what the state store keeps, so a change here needs a migration."""

from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import TypeAdapter

from queuesight.analysis.capacity.replicas import ReplicaPlan
from queuesight.analysis.capacity.room import Room
from queuesight.analysis.drift.watch import Watch
from queuesight.analysis.forecast import Forecaster
from queuesight.analysis.means import Basis
from queuesight.analysis.normal.history import History
from queuesight.analysis.normal.normal import Normal
from queuesight.analysis.outlook import Outlook
from queuesight.analysis.overload import Overload
from queuesight.analysis.recalibration import Schedule
from queuesight.analysis.releases import Rollout
from queuesight.analysis.screening import LastReadings
from queuesight.analysis.trust import Trust
from queuesight.common.window import Request, Window
from queuesight.tracking.imm import combine
from queuesight.tracking.kalman import Gaussian
from queuesight.tracking.noise import Noise
from queuesight.tracking.tracker import Belief, Tracker

NEVER = -1.0


@dataclass(frozen=True)
class Memory:
    """The part that is large and seldom changes, and so is saved apart."""

    history: History = field(default_factory=History)
    normal: Normal | None = None  # None while warming up


@dataclass(frozen=True)
class Calm:
    """What the last full analysis found, if it left nothing to follow up."""

    outlook: Outlook
    baselines: dict[str, float]
    ratios: dict[str, float]
    sizes: dict[str, float]  # as they were read
    signals: int  # how many had been seen
    work: dict[str, float]  # by throughput: what a request asks of the bottleneck
    steepness: float  # d log demand / d log load, where that is largest
    followed: dict[str, float]  # the load at which the belief's demands hold
    bias: dict[str, float] = field(default_factory=dict)  # each signal's innovations since, summed, in deviations
    waiting: tuple[Window, ...] = ()  # since then, to be held against the normal


@dataclass(frozen=True)
class State:
    time: float = NEVER  # of the last window
    tracked: tuple[str, ...] = ()
    belief: Belief | None = None  # None until there is something to track
    reference_rates: tuple[float, ...] = ()  # by processor: the load at which the belief's demands hold
    last: LastReadings = field(default_factory=LastReadings)
    bases: dict[str, Basis] = field(default_factory=dict)  # of the mean latencies of entries that have percentiles
    overload: Overload = field(default_factory=Overload)
    informative: int = 0  # windows with traffic so far
    sliding: tuple[Window, ...] = ()
    requests: tuple[Request, ...] = ()
    schedule: Schedule = field(default_factory=Schedule)
    memory: Memory = field(default_factory=Memory)
    white: Noise = field(default_factory=Noise)  # of the residuals from the normal
    settling: int = 0  # windows that the memory still needs, after a change of model, before a new alert
    watch: Watch = field(default_factory=Watch)
    told: dict[str, float] = field(default_factory=dict)  # when each frequent kind of event last was
    rollouts: dict[str, Rollout] = field(default_factory=dict)  # by processor
    trust: Trust = field(default_factory=Trust)
    forecaster: Forecaster | None = None
    plans: dict[str, ReplicaPlan] = field(default_factory=dict)  # by horizon
    room: Room | None = None
    calm: Calm | None = None
    detectable: dict[str, float] = field(default_factory=dict)  # the least ratio that would be found, by cause

    def known(self) -> Belief:
        """The belief, for the stages that only run once there is one."""
        assert self.belief is not None
        return self.belief


STATE, MEMORY = TypeAdapter(State), TypeAdapter(Memory)


def carry_over(state: State, tracker: Tracker) -> State:
    """Fit a state to another tracker. Parameters that remain keep their estimate."""
    belief = tracker.start()
    if state.belief is None:
        return replace(state, tracked=tracker.tracked, belief=belief)
    new = [i for i, address in enumerate(tracker.tracked) if address in state.tracked]
    old = [state.tracked.index(tracker.tracked[i]) for i in new]
    known, guess = combine(state.belief.bank), tracker.estimate(belief)
    mean, covariance, full_scale = guess.mean.copy(), guess.covariance.copy(), belief.full_scale.copy()
    mean[new], covariance[np.ix_(new, new)] = known.mean[old], known.covariance[np.ix_(old, old)]
    full_scale[new] = state.belief.full_scale[old]
    belief = Belief(tracker.seed(Gaussian(mean, covariance)), state.belief.noise, full_scale)
    return replace(state, tracked=tracker.tracked, belief=belief, schedule=Schedule())
