"""Headroom takes many solves, so it is carried from window to window by one: at a fixed load, short of the limit.

Whatever changes there is a change in the model or in the mix of requests, and not in the amount of load.
"""

import math
from dataclasses import dataclass

import numpy as np

from queuesight.capacity.headroom import Headroom
from queuesight.capacity.limits import Limits, bounded, breaches
from queuesight.common.arrays import Floats, Stored
from queuesight.model.network import Network
from queuesight.solver.means import Solution
from queuesight.solver.solution import resources, solve

PROBE = 0.7  # of the limit
MOVED = 0.3  # of what any resource or objective has to spare there
NUDGE = 0.03  # in the logarithm of the load, to take a slope


@dataclass(frozen=True)
class Slopes:
    """How the latency that sets the limit, over its bound, grows with the logarithm of the load."""

    place: int  # of its objective, in `spare`
    at_probe: float
    at_limit: float


@dataclass(frozen=True)
class Room:
    """Headroom as it was last searched for."""

    headroom: Headroom
    load: float
    learned: float  # the seconds of history behind the baseline
    # At the probe:
    utilization: Stored
    spare: Stored
    slopes: Slopes | None = None


def room_of(network: Network, values: Floats, limits: Limits, found: Headroom, learned: float) -> Room:
    at_limit = network.with_load(values, found.factor or 1.0)
    probed = solve(network, network.with_load(at_limit, PROBE))
    slopes = _slopes(network, at_limit, limits) if found.factor and len(limits.bounds) else None
    return Room(found, float(network.total_load(values)), learned, *_readings(network, probed, limits), slopes)


def probe_of(network: Network, values: Floats, load: float, room: Room) -> Floats:
    """These values, whose `load` is above 0, under the load at which the room was first probed."""
    return network.with_load(values, room.load / load * PROBE * (room.headroom.factor or 1.0))


def carry(network: Network, probed: Solution, load: float, limits: Limits, room: Room) -> Headroom | None:
    """The limit lies where the busiest resource is as busy as it was. None if too much has changed to rely on that.

    But latency also moves with no more work there, as by a delay. One step of Newton's method allows for that.
    """
    utilization, spare = _readings(network, probed, limits)
    if (np.abs(spare - room.spare) > MOVED * np.abs(room.spare)).any():
        return None
    factor, bottleneck, low, high = room.headroom
    was, now = room.utilization.argmax(), utilization.argmax()
    if was != now and bottleneck == (names := resources(network, probed.values))[was]:
        bottleneck = names[now]
    busier = float(utilization[now] / room.utilization[was])
    ratio = room.load / load / busier
    if slopes := room.slopes:
        used, was_used = (1 / (1 + float(s[slopes.place])) for s in (spare, room.spare))  # of the latency's bound
        slower = used - was_used - slopes.at_probe * math.log(busier)
        ratio *= math.exp(-slower / slopes.at_limit)
    return Headroom(factor and factor * ratio, bottleneck, low and low * ratio, high and high * ratio)


def _readings(network: Network, probed: Solution, limits: Limits) -> tuple[Floats, Floats]:
    return probed.utilization + 1e-12, -breaches(network, probed, limits)


def _slopes(network: Network, at_limit: Floats, limits: Limits) -> Slopes | None:
    """None if no objective is reached at the limit, which a resource then sets."""
    factors = [PROBE * math.exp(-NUDGE), PROBE, math.exp(-NUDGE), 1.0]
    solved = solve(network, np.array([network.with_load(at_limit, factor) for factor in factors]))
    used = bounded(network, solved, limits) / limits.bounds
    nearest = int(used[-1].argmax())
    below_probe, probe, below_limit, limit = used[:, nearest].tolist()
    if abs(1 - limit) >= limit - below_limit:
        return None
    return Slopes(solved.utilization.shape[1] + nearest, (probe - below_probe) / NUDGE, (limit - below_limit) / NUDGE)
