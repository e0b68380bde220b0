"""Keep bad readings away from the tracker, and say why each was dropped."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from queuesight.model.network import (
    CPU_MEASUREMENTS,
    DELAY,
    INPUTS,
    LATENCIES,
    MEASUREMENTS,
    PERCENTILES,
    RANGES,
    SIZES,
    SYMPTOMS,
    Network,
)
from queuesight.model.readings import serves_nothing

CAUSES = ("nan", "infinite", "negative", "zero", "impossible", "spike")
OVER_CAPACITY = 1.5  # CPU may read this far above the cores, since limits are enforced loosely
SPIKE = 30.0  # CPU that falls by this factor has to be seen twice
LOAD_SPIKE = 10.0  # and so has a number of requests or users that changes by this
TINY = 1e-9  # a smaller measurement is a rounding error
FEW = 10.0  # added to those numbers, since small ones jump by chance
_MEASURED = frozenset((*MEASUREMENTS, *PERCENTILES, *SYMPTOMS))
_OPEN_ENDED = _MEASURED - {"busy", "utilization", "throttled"} | {"rate", "users"}


@dataclass(frozen=True)
class LastReadings:
    accepted: dict[str, float] = field(default_factory=dict)  # the last good value of each signal
    unconfirmed: dict[str, float] = field(default_factory=dict)  # spikes in the last window, waiting for a second


class Screened(NamedTuple):
    signals: dict[str, float]
    rejected: dict[str, str]  # address -> cause
    last: LastReadings
    load_suspect: bool  # then no measurement of the window can be interpreted


def _fault(network: Network, address: str, value: float, known: Mapping[str, float]) -> str | None:
    quantity, low, high, sizes, configured = _range_of(network, address)
    if not math.isfinite(value):
        return "nan" if math.isnan(value) else "infinite"
    if value < 0:
        return "negative"
    if value == 0 or (value < TINY and quantity in _MEASURED):
        return None if quantity in ("rate", "users", *SYMPTOMS) else "zero"
    if sizes:
        cores, quota, replicas = map(known.get, sizes, configured)
        high *= min(cores, quota) * replicas
    return None if low <= value <= high else "impossible"


class _Range(NamedTuple):
    quantity: str
    low: float
    high: float
    sizes: tuple[str, ...] = ()  # if `high` is for each core: the addresses that say how many there are,
    configured: tuple[float, ...] = ()  # and their values in the model


@lru_cache(4096)
def _range_of(network: Network, address: str) -> _Range:
    name, quantity, owner, _ = network.slots[address]
    if quantity not in CPU_MEASUREMENTS or network.shape.discipline[owner] == DELAY:
        return _Range(quantity, *RANGES.get(quantity, (0, 1e9)))
    sizes = tuple(f"{name}.{size}" for size in ("cores", "quota", "replicas") if quantity == "busy")
    return _Range(quantity, 0, OVER_CAPACITY, sizes, tuple(network.values[network.places(sizes)].tolist()))


def _is_spike(quantity: str, before: float, after: float, seconds: float) -> bool:
    if quantity in ("rate", "users", "throughput"):
        count = 1.0 if quantity == "users" else seconds
        before, after, limit = before * count + FEW, after * count + FEW, LOAD_SPIKE
    elif quantity in CPU_MEASUREMENTS:
        return before > SPIKE * after  # upwards, the cores are the limit
    else:
        return False  # an outage is just such a leap in latency
    return after > limit * before or before > limit * after


def screen(network: Network, values: Mapping[str, float], last: LastReadings, seconds: float) -> Screened:
    given = dict(values)
    for rate in network.addresses("rate"):  # an open entry that nothing calls completes what arrives
        throughput = rate.removesuffix("rate") + "throughput"
        called = network.slots[rate].owner in network.shape.callee if throughput in given else True
        if not called and rate not in given:
            given[rate] = given.pop(throughput)

    signals: dict[str, float] = {}
    rejected, unconfirmed, accepted, suspect = {}, {}, dict(last.accepted), False
    addresses = tuple(given)
    for kind in (INPUTS, _MEASURED):  # inputs first: they say how much CPU is possible
        idle = kind is _MEASURED and _idle(network, signals)
        for address, quantity in _of_kind(network, addresses, kind):
            value, before = given[address], accepted.get(address, 0.0)
            # Nearly all readings end in one of these two.
            if quantity in _OPEN_ENDED and value / 2 < before < 2 * value < 1e5:
                signals[address] = accepted[address] = value
                continue
            if quantity in SIZES and 0 < value == before < math.inf:
                signals[address] = before
                continue
            cause = _fault(network, address, value, accepted)
            if cause in ("nan", "zero") and kind is _MEASURED and (idle or _unserved(network, address, given)):
                continue  # nothing to measure
            if cause is None and address in accepted and _is_spike(quantity, accepted[address], value, seconds):
                confirmed = address in last.unconfirmed and (last.unconfirmed[address] > accepted[address]) == (
                    value > accepted[address]
                )
                if not confirmed:
                    cause, unconfirmed[address] = "spike", value
            if cause is None:
                signals[address] = accepted[address] = round(value) if quantity in ("replicas", "threads") else value
            else:
                rejected[address] = cause
                suspect |= cause == "spike" and quantity in ("rate", "users")
    return Screened(signals, rejected, LastReadings(accepted, unconfirmed), suspect)


@lru_cache(1024)
def _of_kind(network: Network, addresses: tuple[str, ...], kind: Collection[str]) -> list[tuple[str, str]]:
    """Each with its quantity."""
    return [(a, network.slots[a].quantity) for a in addresses if network.slots[a].quantity in kind]


def _unserved(network: Network, address: str, values: Mapping[str, float]) -> bool:
    name, quantity = network.slots[address][:2]
    return values.get(f"{name}.rate") == 0 or (quantity in LATENCIES and serves_nothing(network, name, values))


def _idle(network: Network, inputs: Mapping[str, float]) -> bool:
    return all(inputs.get(address) == 0 for address in network.addresses("rate", "users"))
