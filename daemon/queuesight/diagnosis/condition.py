"""Are users hurt now? This goes by the measurements and the objectives alone, so it holds when the model is wrong."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from queuesight.common.arrays import Floats
from queuesight.common.events import amount
from queuesight.diagnosis.wording import listed, resource_in_words
from queuesight.model.network import LATENCIES, LOADS, MEASUREMENTS, Network
from queuesight.model.readings import FULL, MISCOUNTED, read, utilization_of
from queuesight.quality.failures import FAILING, Failures, failures_in, in_words
from queuesight.solver.solution import resources

HURTING = ("slow", "overloaded", "failing")
CONDITIONS = ("healthy", "idle", *HURTING)
ENOUGH_REQUESTS = 3.0  # in a window; fewer are no traffic
FAR = 2.0  # times what a latency is seldom above
STILL_FULL, RECENT = 0.8, 60.0  # a utilisation, and seconds
THROTTLED = 0.25  # of its periods; healthy services with bursts of requests are often throttled in fewer


@dataclass(frozen=True)
class Condition:
    name: str = "idle"
    since: float = 0.0
    reason: str = "no traffic has been seen"
    full: tuple[str, ...] = ()  # resources
    strain: float = 0.0  # the most that a measurement is of its objective
    filled: dict[str, float] = field(default_factory=dict)  # by resource that has lately read as full: when


class Measured(NamedTuple):
    """What a window shows with no estimate."""

    signals: Mapping[str, float]
    values: Floats  # the model's, with its load and sizes
    utilization: Floats  # by processor, and then by pool
    failures: dict[str, Failures]
    is_blind: bool  # to the requests, as when their exporter has died; or, where they are never seen, to all


def measure(
    network: Network, signals: Mapping[str, float], seen: Collection[str], inputs: Floats, seconds: float
) -> Measured:
    """`seen` are the signals that the service has ever had."""
    values, *_, measured = read(network, signals, inputs)
    failures = failures_in(network, signals, values, seconds)
    of_requests = network.addresses(*LOADS, *LATENCIES, "throughput")
    telling = of_requests if any(address in seen for address in of_requests) else network.addresses(*MEASUREMENTS)
    is_blind = signals.keys().isdisjoint(telling)
    return Measured(signals, values, utilization_of(network, values, measured), failures, is_blind)


def judge(
    earlier: Condition,
    network: Network,
    measured: Measured,
    objectives: Mapping[str, float],
    slowest: Mapping[str, float],
    time: float,
    seconds: float,
) -> Condition:
    """`slowest` is what each latency is seldom above. A blind window can show harm, but not its end."""
    signals, values, utilization, failures, is_blind = measured
    shares, full = utilization.tolist(), {}
    throttled = [signals.get(address, 0.0) for address in network.addresses("throttled")]
    if any(throttled):
        shares[: len(throttled)] = (max(used, min(share, 1.0)) for used, share in zip(shares, throttled, strict=False))
    requests = {entry: _requests(entry, signals, seconds) for entry in network.loaded}
    failing = _failing(network, failures)
    slow = _over_objective(signals, objectives) or _far_above(network, signals, objectives, slowest, requests)
    # A thread's time is counted when it is given back, so in a short window a full pool often reads as less.
    filled = {name: then for name, then in earlier.filled.items() if 0 <= time - then < RECENT and (failing or slow)}
    if filled or max(shares) >= FULL:
        used = dict(zip(resources(network, values), shares, strict=True))
        filled |= {name: time for name, share in used.items() if share >= FULL}
        full = {name: share for name, share in used.items() if name in filled and share >= STILL_FULL}
    if full:
        reason = f"{listed([resource_in_words(resource) for resource in full])} {'are' if len(full) > 1 else 'is'} full"
        name, reason = "overloaded", f"{reason}, and {failing}" if failing else reason
    elif failing:
        name, reason = "failing", failing
    elif slow:
        name, reason = "slow", slow
    elif is_blind:
        return earlier
    elif sum(requests.values()) < ENOUGH_REQUESTS:
        name, reason = "idle", "there is next to no traffic"
    else:
        name, reason = "healthy", ""
    if name in HURTING and (most := max(throttled)) >= THROTTLED:
        reason += f"; {network.processors[throttled.index(most)]} is throttled in {min(most, 1):.0%} of its CPU periods"
    counted = tuple(resource for resource, share in full.items() if share < MISCOUNTED)
    strain = max((signals.get(address, 0.0) / bound for address, bound in objectives.items()), default=0.0)
    since = earlier.since if earlier.since and name == earlier.name else time
    return Condition(name, since, reason, counted, strain, filled)


def _requests(entry: str, signals: Mapping[str, float], seconds: float) -> float:
    """Infinite if they aren't counted."""
    uncounted = 0.0 if signals.get(f"{entry}.users") == 0 else math.inf
    return seconds * signals.get(f"{entry}.rate", signals.get(f"{entry}.throughput", uncounted))


def _failing(network: Network, failures: Mapping[str, Failures]) -> str | None:
    """Of the entries that users see, or else of any: a callee's failures may be retried."""
    seen = [address for address in failures if network.slots[address].name in network.loaded]
    failing = [address for address in seen or failures if failures[address].exceed(FAILING)]
    if (worst := max(failing, key=lambda address: failures[address].failed, default=None)) is None:
        return None
    others = len(failing) - 1
    return in_words(worst, failures[worst]) + f", as do some on {others} more route{'s' * (others > 1)}" * bool(others)


def _reading(address: str, signals: Mapping[str, float]) -> str:
    name, _, quantity = address.rpartition(".")
    return f"the {quantity} of {name} is {amount(address, signals[address])}"


def _over_objective(signals: Mapping[str, float], objectives: Mapping[str, float]) -> str | None:
    worst = max(objectives, key=lambda address: signals.get(address, 0.0) / objectives[address], default=None)
    if worst is None or signals.get(worst, 0.0) <= objectives[worst]:
        return None
    return f"{_reading(worst, signals)}, over its objective of {amount(worst, objectives[worst])}"


def _far_above(
    network: Network,
    signals: Mapping[str, float],
    objectives: Mapping[str, float],
    slowest: Mapping[str, float],
    requests: Mapping[str, float],
) -> str | None:
    """Of the latencies that users see, or else of any. An entry with an objective goes by that alone."""
    slots, times = network.slots, {}
    if not any(signals.get(address, 0.0) > FAR * usual for address, usual in slowest.items()):
        return None
    bounded = {slots[address].name for address in objectives if slots[address].quantity in LATENCIES}
    known = [address for address in slowest if address in signals]
    for address in [address for address in known if slots[address].name in requests] or known:
        chance = 1 + 2 / math.sqrt(requests.get(slots[address].name, math.inf) + 1)
        if slots[address].name not in bounded and signals[address] > FAR * chance * slowest[address]:
            times[address] = signals[address] / slowest[address]
    if (worst := max(times, key=times.__getitem__, default=None)) is None:
        return None
    return f"{_reading(worst, signals)}, and is seldom above {amount(worst, slowest[worst])}"
