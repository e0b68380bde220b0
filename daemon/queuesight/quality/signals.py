"""What `check` says of a service's signals: which look wrong."""

import math
import statistics
from collections.abc import Mapping, Sequence

from queuesight.model.network import CPU_MEASUREMENTS, DELAY, LATENCIES, PERCENTILES, Network
from queuesight.model.readings import serves_nothing


def typical(series: Sequence[float]) -> float:
    finite = [value for value in series if math.isfinite(value)]
    return statistics.median(finite) if finite else math.nan


def is_only_bounded(network: Network, address: str, values: Mapping[str, float]) -> bool:
    """A percentile has no value in its histogram's first bucket. That is no fault while the mean has one."""
    name, quantity = network.slots[address][:2]
    return quantity in PERCENTILES and math.isnan(values[address]) and values.get(f"{name}.latency", 0.0) > 0


def signal_fault(network: Network, address: str, values: Mapping[str, float]) -> str | None:
    """`values` are typical ones of all signals."""
    (name, quantity, owner, _), value = network.slots[address], values[address]

    def size(of: str) -> float:
        given = values.get(f"{name}.{of}", math.nan)
        return given if given > 0 else float(network.values[network.slots[f"{name}.{of}"].place])

    if math.isnan(value):
        idle = quantity in LATENCIES and serves_nothing(network, name, values)
        return (
            None
            if idle or is_only_bounded(network, address, values)
            else "all NaN: is there no traffic, or a division by zero?"
        )
    if value < 0:
        return "negative"
    if quantity not in CPU_MEASUREMENTS or network.shape.discipline[owner] == DELAY:
        return None
    if quantity == "utilization":
        return "looks like percent, and 0 to 1 is meant; add `scale: 0.01`" if value > 1.1 else None
    capacity = min(size("cores"), size("quota")) * size("replicas")
    if value > 1.1 * capacity:
        advice = "if it is percent, add `scale: 0.01`; else " * (value > 4 * capacity)
        return f"more busy than the {capacity:g} cores there are; {advice}correct `cores`, `quota` or `replicas`"
    return None
