"""Headroom takes many solves, so it is carried from window to window by one: at a fixed load, short of the limit.

Whatever changes there is a change in the model or in the mix of requests, and not in the amount of load.
"""

from dataclasses import dataclass

import numpy as np

from queuesight.capacity.headroom import Headroom
from queuesight.capacity.limits import Limits, breaches
from queuesight.common.arrays import Floats, Stored
from queuesight.model.network import Network
from queuesight.solver.means import Solution
from queuesight.solver.solution import resources, solve

PROBE = 0.7  # of the limit
MOVED = 0.3  # in the logarithm of what any resource or objective has to spare there


@dataclass(frozen=True)
class Room:
    """Headroom as it was last searched for."""

    headroom: Headroom
    load: float
    learned: float  # the seconds of history behind the baseline
    # At the probe:
    utilization: Stored
    spare: Stored


def room_of(network: Network, values: Floats, limits: Limits, found: Headroom, learned: float) -> Room:
    probed = solve(network, network.with_load(values, PROBE * (found.factor or 1.0)))
    return Room(found, float(network.total_load(values)), learned, *_readings(network, probed, limits))


def probe_of(network: Network, values: Floats, load: float, room: Room) -> Floats:
    """These values, whose `load` is above 0, under the load at which the room was first probed."""
    return network.with_load(values, room.load / load * PROBE * (room.headroom.factor or 1.0))


def carry(network: Network, probed: Solution, load: float, limits: Limits, room: Room) -> Headroom | None:
    """The limit lies where the busiest resource is as busy as it was. None if too much has changed to rely on that."""
    utilization, spare = _readings(network, probed, limits)
    if np.abs(spare - room.spare).max() > MOVED:
        return None
    factor, bottleneck, low, high = room.headroom
    was, now = room.utilization.argmax(), utilization.argmax()
    if was != now and bottleneck == (names := resources(network, probed.values))[was]:
        bottleneck = names[now]
    ratio = float(room.load / load * room.utilization[was] / utilization[now])
    return Headroom(factor and factor * ratio, bottleneck, low and low * ratio, high and high * ratio)


def _readings(network: Network, probed: Solution, limits: Limits) -> tuple[Floats, Floats]:
    return probed.utilization + 1e-12, np.log(np.abs(breaches(network, probed, limits)) + 1e-9)
