"""A service's settings, and what they make of its state."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from queuesight.capacity.limits import Limits
from queuesight.common.arrays import Floats
from queuesight.estimation.causes import causes_of
from queuesight.estimation.estimate import Estimate, Tracking
from queuesight.estimation.nominal import Nominal, nominal_of
from queuesight.model.network import Network
from queuesight.model.readings import read
from queuesight.monitor.service import Service
from queuesight.monitor.state import Model
from queuesight.quality.screening import LastReadings


@dataclass(frozen=True)
class Setup:
    name: str
    service: Service
    seconds: float  # the length of a window

    @cached_property
    def network(self) -> Network:
        return self.service.network

    def inputs(self, last: LastReadings) -> Floats:
        """The model's values, with the last good reading of each input."""
        return read(self.network, last.accepted, self.network.values).values

    def choose(self, seen: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """What to track, given the signals so far; and the measurements among those."""
        return self.service.choice_for(frozenset(seen))

    def is_warm(self, model: Model | None) -> bool:
        return model is not None and model.windows >= self.service.drift.warm_up

    def tracker(self, model: Model) -> Tracking[Any]:
        return self.service.tracker_of(model.tracked, self.seconds)

    def nominal(self, model: Model, inputs: Floats) -> Nominal:
        causes = causes_of(self.network, model.tracked, model.baseline.signals, self.seconds)
        return nominal_of(causes, model.baseline, inputs)

    def estimate(self, model: Model, inputs: Floats, time: float) -> Estimate:
        return self.tracker(model).estimate(model.belief, self.nominal(model, inputs), time)

    def believed(self, model: Model | None, inputs: Floats) -> tuple[Network, Floats]:
        """The tracked model, or else the configured one, under these inputs."""
        if model is None:
            return self.network, inputs
        return self.tracker(model).ahead(model.belief, self.nominal(model, inputs), 0)

    def limits(self, model: Model | None) -> Limits:
        """The service's, with what has been learned of its percentiles."""
        return self.service.limits._replace(corrections=model.baseline.corrections) if model else self.service.limits
