"""Changes that are measured, and so need no estimate: more traffic, and fewer replicas or threads."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from queuesight.model.network import LOADS, Network

USUAL_TIME = 3_600.0  # seconds: the time constant with which a level becomes the usual one,
HURTING_TIME = 8 * USUAL_TIME  # and that while users are hurt
YOUNG = 600.0  # seconds
CHANCE = 4.0  # standard deviations of a count of requests


class Level(NamedTuple):
    usual: float
    now: float
    since: float  # the first of the windows in which it has been worse than usual
    age: float = 0.0  # seconds for which it has been followed


def follow(
    levels: Mapping[str, Level],
    network: Network,
    signals: Mapping[str, float],
    tolerance: float,
    time: float,
    seconds: float,
    *,
    hurting: bool,
) -> dict[str, Level]:
    followed, weight = {}, min(seconds / (HURTING_TIME if hurting else USUAL_TIME), 1.0)
    for address in network.addresses(*LOADS, "replicas", "threads"):
        if address in signals:
            now = signals[address]
            earlier = levels.get(address) or Level(now, now, time)
            # At first it is the mean so far: a single window may be a poor one, as a server's first is.
            age = earlier.age + seconds
            usual = earlier.usual + (earlier.now - earlier.usual) * (seconds / age if age <= YOUNG else weight)
            was_worse = worsening(address, earlier, seconds) > tolerance
            followed[address] = Level(usual, now, earlier.since if was_worse else time, age)
        elif address in levels:
            followed[address] = levels[address]
    return followed


def is_load(address: str) -> bool:
    return address.endswith((".rate", ".users"))


def usual_of(address: str, level: Level) -> float:
    return level.usual if is_load(address) else round(level.usual)


def traffic_ratio(levels: Mapping[str, Level]) -> float:
    """All load, over its usual level."""
    loads = [level for address, level in levels.items() if is_load(address)]
    return sum(level.now for level in loads) / max(sum(level.usual for level in loads), 1e-9) if loads else 1.0


def worsening(address: str, level: Level, seconds: float) -> float:
    """The share by which the load on a replica has grown on its account, beyond chance."""
    if level.now == level.usual:
        return 0.0
    if not is_load(address):
        return usual_of(address, level) / level.now - 1
    chance = CHANCE * math.sqrt((level.usual + 1 / seconds) / seconds) * address.endswith(".rate")
    return level.now / (level.usual + chance + 1e-9) - 1
