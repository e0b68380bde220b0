"""What the tracked model says of now and of each horizon."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from queuesight.analysis import forecast
from queuesight.analysis.capacity.headroom import Headroom, headroom
from queuesight.analysis.capacity.limits import Limits
from queuesight.analysis.capacity.replicas import ReplicaPlan, plan_replicas
from queuesight.common.arrays import Floats
from queuesight.common.settings import PositiveDuration, Settings, format_duration
from queuesight.model.network import RANGES
from queuesight.solver.solution import Solution, solve
from queuesight.tracking.tracker import Belief, Tracker


class CapacitySettings(Settings):
    horizons: Annotated[tuple[PositiveDuration, ...], Field(max_length=8)] = (600.0,)
    utilization: float = Field(0.8, gt=0, le=1)


@dataclass(frozen=True)
class Horizon:
    load: dict[str, float]
    predicted: dict[str, float]
    stable: bool
    replicas: dict[str, int] | None  # None while warming up, or if no number would meet the objectives


@dataclass(frozen=True)
class Outlook:
    horizons: dict[str, Horizon]
    headroom: Headroom
    plans: dict[str, ReplicaPlan]


def look_ahead(
    tracker: Tracker,
    belief: Belief,
    inputs: Floats,
    present: Solution,
    forecaster: forecast.Forecaster,
    window: float,
    horizons: tuple[float, ...],
    limits: Limits,
    plans: Mapping[str, ReplicaPlan] | None,
) -> Outlook:
    """`plans` is the replica counts of the last window by horizon, or None to plan none yet."""
    addresses = tracker.network.addresses("rate", "users")
    places = tracker.network.places(addresses)
    most = [RANGES[tracker.network.slots[address].quantity][1] for address in addresses]
    views, planned, room = {}, {}, Headroom(None, None)
    for seconds in (0.0, *horizons):
        label = format_duration(seconds)
        network, values = tracker.ahead(belief, inputs, round(seconds / window))
        if seconds:
            values[places] = np.minimum(forecast.predict(forecaster, seconds, window), most)
        else:
            room = headroom(network, values, present, limits)
        solution = solve(network, values) if seconds else present
        count = None if plans is None else plan_replicas(network, values, solution, limits, plans.get(label))
        if count:
            planned[label] = count
        views[label] = Horizon(
            load=dict(zip(addresses, values[places].tolist(), strict=True)),
            predicted=network.named(solution.measurements),
            stable=solution.stable,
            replicas=dict(zip(network.processors, count.replicas, strict=True)) if count else None,
        )
    return Outlook(views, room, planned)
