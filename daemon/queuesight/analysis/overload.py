"""A tier past its capacity. It refuses requests, so its measured rate isn't its load, and no steady state holds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.model.network import DELAY, SENT, Network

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
    each = zip(network.processors, network.capacity(inputs).tolist(), network.shape.discipline.tolist(), strict=True)
    return np.array(
        [
            0.0
            if discipline == DELAY
            else signals.get(f"{name}.busy", 0.0) / cores or signals.get(f"{name}.utilization", 0.0)
            for name, cores, discipline in each
        ]
    )


def spot(
    earlier: Overload, network: Network, signals: Mapping[str, float], inputs: Floats, time: float
) -> tuple[Overload, list[Event]]:
    """Users wait for their turn, so only open load and messages can overload."""
    if not network.addresses("rate") and SENT not in network.shape.manner:
        return earlier, []
    utilization = measured_utilization(network, signals, inputs).tolist()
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
