"""Headroom takes many solves. So it is carried along with the load, and searched for again once the model has moved."""

import math
from dataclasses import dataclass

import numpy as np

from queuesight.capacity.headroom import Headroom
from queuesight.common.arrays import Floats, Stored
from queuesight.model.network import Network
from queuesight.solver.means import Solution

MOVED, LOAD_MOVED = 0.08, 0.3  # in the logarithm of anything in the `outline`, and of the load
OLDEST = 120  # windows; a young tracker's answers last for half its age
TIGHT = 1.3  # with less headroom than this, it is searched for in every window


@dataclass(frozen=True)
class Room:
    """Headroom as it was last searched for, and what that rested on."""

    headroom: Headroom
    window: int  # the count of those with traffic
    knowledge: tuple[int, ...]  # whatever marks a change in what is known of the service
    load: float
    outline: Stored
    work: Stored


def room_at(network: Network, solution: Solution, found: Headroom, window: int, knowledge: tuple[int, ...]) -> Room:
    values, spans = solution.values, network.spans
    load = float(network.total_load(values)) + 1e-12
    # What a demand owes to the present load has no bearing on the limit.
    rate = values[spans["reference_rate"]]
    habit = np.where(rate > 0, rate, 1.0) ** values[spans["elasticity"]] * np.exp(values[spans["contention"]] * rate)
    work = (solution.measurements[spans["busy"]] / values[spans["replicas"]] - values[spans["background"]]) / habit
    unqueued = values[spans["demand"]] / habit[network.hosts] + values[spans["delay"]]
    parts = [
        _softened(np.maximum(work, 0) / network.usable_cores(values) / load),
        _softened(unqueued),
        1 - np.minimum(values[spans["background"]] / network.usable_cores(values), 0.99),
        values[spans["think"]],
        _softened(values[spans["calls"]]),
        np.minimum(values[spans["quota"].start : spans["threads"].stop], 1e9) ** 4,  # any change in a size counts
        values[: spans["replicas"].stop] ** 4,
    ]
    return Room(found, window, knowledge, load, np.log(np.concatenate(parts) + 1e-12), work)


def _softened(amounts: Floats) -> Floats:
    """One that is small beside the rest may move further."""
    return np.asarray(amounts + amounts.max(initial=0.0) / 2)


def carry(network: Network, searched: Room, now: Room) -> Headroom | None:
    """The limit lies at the same work on the bottleneck. None if too much has changed to rely on that."""
    young = now.window - searched.window <= min(searched.window // 2, OLDEST)
    if not young or now.knowledge != searched.knowledge or abs(math.log(now.load / searched.load)) > LOAD_MOVED:
        return None
    if np.abs(now.outline - searched.outline).max() > MOVED:
        return None
    if searched.headroom.factor is None or searched.headroom.bottleneck is None:
        return searched.headroom if searched.headroom.factor is None else None
    p = network.processor_of(searched.headroom.bottleneck)
    ratio = searched.work[p] / now.work[p] if min(searched.work[p], now.work[p]) > 1e-9 else searched.load / now.load
    return scaled(searched.headroom, float(ratio)) if searched.headroom.factor * min(ratio, 1) > TIGHT else None


def scaled(room: Headroom, ratio: float) -> Headroom:
    factor, low, high = (figure and figure * ratio for figure in (room.factor, room.low, room.high))
    return Headroom(factor, room.bottleneck, low, high)
