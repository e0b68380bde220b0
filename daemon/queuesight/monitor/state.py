"""All that a monitor remembers. Its JSON form is what the state store keeps, so a change here needs a migration."""

from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import TypeAdapter

from queuesight.analysis.capacity.replicas import ReplicaPlan
from queuesight.analysis.drift import Drift
from queuesight.analysis.forecast import Forecaster
from queuesight.analysis.recalibration import Schedule
from queuesight.analysis.screening import Memory
from queuesight.common.window import Request, Window
from queuesight.tracking.imm import combine
from queuesight.tracking.kalman import Gaussian
from queuesight.tracking.tracker import Belief, Tracker

NEVER = -1.0


@dataclass(frozen=True)
class State:
    time: float = NEVER  # of the last window
    tracked: tuple[str, ...] = ()
    belief: Belief | None = None  # None until there is something to track
    memory: Memory = field(default_factory=Memory)
    informative: int = 0  # windows with traffic so far
    sliding: tuple[Window, ...] = ()
    requests: tuple[Request, ...] = ()
    schedule: Schedule = field(default_factory=Schedule)
    drift: Drift | None = None  # None while warming up
    forecaster: Forecaster | None = None
    held: dict[str, ReplicaPlan] = field(default_factory=dict)  # by horizon

    def known(self) -> Belief:
        """The belief, for the stages that only run once there is one."""
        assert self.belief is not None
        return self.belief


STATE = TypeAdapter(State)


def carry_over(state: State, tracker: Tracker) -> State:
    """Fit a state to another tracker. Parameters that remain keep their estimate and baseline."""
    belief = tracker.start()
    if state.belief is None:
        return replace(state, tracked=tracker.tracked, belief=belief)
    new = [i for i, address in enumerate(tracker.tracked) if address in state.tracked]
    old = [state.tracked.index(tracker.tracked[i]) for i in new]

    def merged(known: Gaussian, vagueness: float) -> Gaussian:
        guess = tracker.estimate(belief)
        mean, covariance = guess.mean.copy(), guess.covariance * vagueness**2
        mean[new], covariance[np.ix_(new, new)] = known.mean[old], known.covariance[np.ix_(old, old)]
        return Gaussian(mean, covariance)

    full_scale = belief.reach.copy()
    full_scale[new] = state.belief.reach[old]
    # The baseline of a new parameter is a guess, and must agree with whatever it turns out to be.
    subjects = {*tracker.tracked, *(f"{name}.cost" for name in tracker.network.processors)}
    drift = state.drift and Drift(
        merged(state.drift.baseline, 1e3), {s: watch for s, watch in state.drift.watches.items() if s in subjects}
    )
    bank = tracker.seed(merged(combine(state.belief.bank), 1.0))
    return replace(
        state,
        tracked=tracker.tracked,
        belief=Belief(bank, state.belief.noise, full_scale),
        drift=drift,
        schedule=Schedule(),
    )
