"""A tier past its capacity. It refuses requests, so its measured rate isn't its load, and no steady state holds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.model.network import DELAY, OPEN, SENT, Network

SATURATED = 0.95  # measured utilisation
MISCOUNTED = 1.15  # past this, the cores must be more than the model says


@dataclass(frozen=True)
class Overload:
    processors: tuple[str, ...] = ()  # saturated in this window
    backlog: bool = False  # the last window was, so this one's latencies hold the queue that it left
    since: float = 0.0

    @property
    def spoils_latency(self) -> bool:
        return bool(self.processors) or self.backlog


def measured_utilization(network: Network, signals: Mapping[str, float], inputs: Floats) -> Floats:
    """By processor; 0 where CPU isn't measured, or never queues."""
    utilization, capacity = np.zeros(len(network.processors)), network.capacity(inputs)
    for p in range(len(utilization)):
        if (signal := network.cpu_signal(p, signals)) and network.shape.discipline[p] != DELAY:
            utilization[p] = signals[signal] / (capacity[p] if signal.endswith(".busy") else 1.0)
    return utilization


def spot(
    earlier: Overload, network: Network, signals: Mapping[str, float], inputs: Floats, time: float
) -> tuple[Overload, list[Event]]:
    """Users wait for their turn, so only open load and messages can overload."""
    if OPEN not in network.shape.load and SENT not in network.shape.manner:
        return earlier, []
    utilization = measured_utilization(network, signals, inputs)
    full = tuple(
        name for name, used in zip(network.processors, utilization, strict=True) if SATURATED <= used < MISCOUNTED
    )
    overload = Overload(full, bool(earlier.processors), earlier.since if earlier.processors else time)
    if full or not earlier.processors:
        return overload, []
    detail = f"an overload of {' and '.join(earlier.processors)}, whose CPU was full"
    return overload, [Event(time, "set_aside", since=earlier.since, detail=detail)]


def without(network: Network, signals: Mapping[str, float], *quantities: str) -> dict[str, float]:
    return {address: value for address, value in signals.items() if network.slots[address].quantity not in quantities}
