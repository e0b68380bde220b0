"""The state of a tracker: everything that may depart from the baseline, and how each kind of thing tends to."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.sparse import Sparse
from queuesight.model.network import CPU_MEASUREMENTS, Network

DAY = 86_400.0
STEP, WARMING, TRANSIENT, OUTLIER = math.inf, 1_200.0, 200.0, 1e-3  # the lifetimes of a change, in seconds
FALLING = {STEP: -3.0, WARMING: -9.0, TRANSIENT: -9.0, OUTLIER: 0.0}  # the log odds of a fall, beside a rise
RESTARTS = 0.3  # a day, of each tier
OUTLIERS, MINUTE = 0.02, 60.0  # the share of a signal's windows; longer ones than this hold fewer
UNTRACKED = 0.01  # times as likely to change: whoever chooses what to track vouches for the rest


class Kind(NamedTuple):
    wander: float  # the standard deviation that is assumed until it has been learned
    steps: float = 0.0  # a day
    transients: float = 0.0  # a day
    size: float = 0.4  # the standard deviation of a step; that of a transient is twice this


KINDS = {
    "demand": Kind(0.02, steps=4.0, transients=0.6),
    "cost": Kind(0.04, steps=0.8, transients=20.0),  # all the demands of a processor alike
    "background": Kind(0.03, steps=2.0),
    "delay": Kind(0.02, steps=0.4),
    "calls": Kind(0.02, steps=0.4),
    "think": Kind(0.02, steps=100.0),
    "wait": Kind(0.3, steps=3.0, transients=10.0, size=1.5),  # a factor on a processor's queueing
    "bias": Kind(0.015),  # of a signal
}
COST, CALLS, WAIT = map(list(KINDS).index, ("cost", "calls", "wait"))


class Cause(NamedTuple):
    name: str
    kind: str
    processor: int
    places: tuple[int, ...]  # of the values that it moves
    tracked: bool = False  # one that isn't can explain a change away, and raises no alert


class Traits(NamedTuple):
    """The causes as kernels see them."""

    kind: Ints  # its number in `KINDS`
    processor: Ints
    entry: Ints  # −1 for a cause of a processor, or of a signal


class Onsets(NamedTuple):
    """The changes that may begin in any window."""

    cause: Ints
    lifetime: Floats
    odds: Floats  # the logarithm of its prior probability,
    falling: Floats  # and what is added to that for a fall
    size: Floats  # its standard deviation


@dataclass(frozen=True, eq=False)
class Causes:
    """The tracked parameters come first, and the biases of the signals last."""

    network: Network
    tracked: tuple[str, ...]
    signals: tuple[str, ...]
    seconds: float  # the length of a window
    each: tuple[Cause, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(cause.name for cause in self.each)

    @cached_property
    def kinds(self) -> dict[str, Flags]:
        return {kind: np.array([cause.kind == kind for cause in self.each]) for kind in KINDS}

    @cached_property
    def of_code(self) -> Flags:
        """What a release changes. The rest comes and goes with jobs, neighbours and users."""
        return self.kinds["demand"] | self.kinds["delay"] | self.kinds["calls"]

    @cached_property
    def modelled(self) -> Flags:
        return np.array([cause.tracked for cause in self.each])

    @cached_property
    def processors(self) -> Ints:
        return np.array([cause.processor for cause in self.each], np.int64)

    @cached_property
    def traits(self) -> Traits:
        slots, of_entries = self.network.slots, ("demand", "delay", "think", "calls")
        entries = np.array([slots[cause.name].owner if cause.kind in of_entries else -1 for cause in self.each])
        kinds = np.array([list(KINDS).index(cause.kind) for cause in self.each])
        return Traits(kinds, self.processors, entries)

    @cached_property
    def members(self) -> Sparse:
        """By cause, less the biases, and by value: 1 if it moves that."""
        pairs = [(c, place) for c, cause in enumerate(self.each) for place in cause.places]
        causes, places = np.array(pairs, np.int64).T.copy()
        return Sparse(causes, places, np.ones(len(pairs)), len(self.places), len(self.network.values))

    @cached_property
    def places(self) -> Ints:
        """Of the first value that each of those moves."""
        return np.array([cause.places[0] for cause in self.each if cause.places], np.int64)

    @cached_property
    def costs(self) -> Ints:
        """By tracked parameter: the cost of its tier, if that moves it too, or else −1."""
        moving = {place: c for c, cause in enumerate(self.each) if cause.kind == "cost" for place in cause.places}
        return np.array([moving.get(cause.places[0], -1) for cause in self.each[: len(self.tracked)]], np.int64)

    @cached_property
    def whole_costs(self) -> Flags:
        """Of each tier whose CPU is measured: its cost, which is listed last, or else its one tracked demand."""
        last = {c.processor: i for i, c in enumerate(self.each) if c.kind in ("demand", "cost") and c.tracked}
        measured = [i for p, i in last.items() if self.network.cpu_signal(p, self.signals)]
        return np.isin(np.arange(len(self.each)), measured)

    @cached_property
    def cpu_signals(self) -> Flags:
        return np.array([self.network.slots[s].quantity in CPU_MEASUREMENTS for s in self.signals], bool)

    @cached_property
    def wander(self) -> Floats:
        return np.array([KINDS[cause.kind].wander for cause in self.each])

    @cached_property
    def onsets(self) -> Onsets:
        onsets = []
        for c, cause in enumerate(self.each):
            for lifetime, chance in self._chances(cause).items():
                falling = 0.0 if cause.kind in ("think", "wait") else FALLING[lifetime]
                size = KINDS[cause.kind].size * (2 if lifetime in (WARMING, TRANSIENT) else 1)
                onsets += [(c, lifetime, math.log(chance), falling, size)] if chance else []
        return Onsets(*map(np.array, zip(*onsets, strict=True)))

    @cached_property
    def may_be_large(self) -> Flags:
        """By onset. A transient is modest; so is a change in queueing, which could imitate a delay."""
        return np.isin(self.onsets.lifetime, (STEP, OUTLIER)) & ~self.kinds["wait"][self.onsets.cause]

    def _chances(self, cause: Cause) -> dict[float, float]:
        """By lifetime: that of a change in one window."""
        if cause.kind == "bias":
            return {OUTLIER: OUTLIERS * min(MINUTE / self.seconds, 1.0)}
        kind = KINDS[cause.kind]
        daily = {STEP: kind.steps, WARMING: RESTARTS * (cause.kind == "cost"), TRANSIENT: kind.transients}
        if cause.kind == "demand" and f"{self.network.processors[cause.processor]}.cost" not in self.names:
            daily |= {WARMING: RESTARTS, TRANSIENT: KINDS["cost"].transients}  # it is its tier's whole cost
        stands_for_cpu = cause.kind == "delay" and self.network.cpu_signal(cause.processor, self.signals) is None
        weight = 1.0 if cause.tracked or cause.kind == "wait" or stands_for_cpu else UNTRACKED
        return {lifetime: rate * weight * self.seconds / DAY for lifetime, rate in daily.items()}


@lru_cache(256)
def causes_of(network: Network, tracked: tuple[str, ...], signals: tuple[str, ...], seconds: float) -> Causes:
    def parameter(address: str) -> Cause:
        slot = network.slots[address]
        return Cause(address, slot.quantity, network.processor_of(address), (slot.place,), address in tracked)

    others = [f"{network.slots[a].name}.delay" for a in network.addresses("latency") if a in signals]
    others += [f"{name}.background" for p, name in enumerate(network.processors) if network.cpu_signal(p, signals)]
    others += [a for a in network.addresses("demand") if network.values[network.slots[a].place]]
    others += [a for a in network.addresses("calls") if f"{network.callee_of(a)}.throughput" in signals]
    each = [parameter(address) for address in dict.fromkeys([*tracked, *others])]
    for p, name in enumerate(network.processors):
        demands = tuple(c.places[0] for c in each if c.kind == "demand" and c.processor == p and c.tracked)
        each += [Cause(f"{name}.cost", "cost", p, demands, tracked=True)] * (len(demands) > 1)
        queueing = tuple(network.spans[habit].start + p for habit in ("log_wait_factor", "companions"))
        each.append(Cause(f"{name}.wait", "wait", p, queueing))
    each += [Cause(f"{signal}.bias", "bias", network.processor_of(signal), ()) for signal in signals]
    return Causes(network, tracked, signals, seconds, tuple(each))
