"""A service's settings, and the models that a state makes of them."""

from dataclasses import dataclass, replace
from functools import cached_property

from queuesight.analysis.drift.watch import Watch
from queuesight.analysis.recalibration import Schedule
from queuesight.common.arrays import Floats
from queuesight.model.network import INPUTS, Network
from queuesight.monitor.service import Service
from queuesight.monitor.state import Memory, State, carry_over
from queuesight.tracking.tracker import Tracker


@dataclass(frozen=True)
class Setup:
    name: str
    service: Service
    seconds: float  # the length of a window

    @cached_property
    def network(self) -> Network:
        return self.service.network

    def tracker(self, state: State) -> Tracker:
        return self.service.tracker_of(state.tracked, self.seconds)

    def inputs(self, state: State) -> Floats:
        """The model's values, with the last good reading of each input."""
        inputs, slots, accepted = self.network.values.copy(), self.network.slots, state.last.accepted
        for address in self.network.addresses(*INPUTS):
            if address in accepted:
                inputs[slots[address].place] = accepted[address]
        return inputs

    def choose_parameters(self, state: State, anew: bool = False) -> State:
        """Settle what to track: the configured parameters, or those that the signals so far can determine."""
        tracked = self.service.parameters_for(frozenset(self.service.signals) | frozenset(state.last.accepted))
        if not tracked:
            return replace(state, tracked=(), belief=None, memory=Memory(), watch=Watch(), schedule=Schedule())
        if tracked == state.tracked and not anew:
            return state
        return carry_over(state, self.service.tracker_of(tracked, self.seconds))
