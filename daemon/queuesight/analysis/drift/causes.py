"""What could have changed, and what each change would do to the signals: its *signature*."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.analysis.normal.normal import Normal
from queuesight.analysis.normal.scatter import noise_unit
from queuesight.analysis.normal.table import Table
from queuesight.common.arrays import Floats, Ints
from queuesight.model.network import RANGES, Network
from queuesight.solver.differences import differences
from queuesight.solver.sensitivity import STEP, sampling_variance, step_of_load
from queuesight.solver.solution import at_own_load, solve

MAX_CAUSES = 200  # past this, untracked parameters are not considered
SMALL = 0.02  # a parameter below this share of its prior's spread changes as if it were that large

# By address. A demand or a number of calls is multiplied by it, and to anything else it is added.
Change = dict[str, float]


class Cause(NamedTuple):
    name: str  # a parameter, or PROCESSOR.cost for all of its demands alike
    quantity: str
    processor: int
    members: tuple[str, ...]
    tracked: bool  # one that isn't can explain a change away, and raises no alert


@lru_cache(256)
def causes_of(network: Network, tracked: tuple[str, ...], signals: tuple[str, ...]) -> tuple[Cause, ...]:
    """The parameters come first, in the order of `tracked`."""
    measured = [p for p in range(len(network.processors)) if network.cpu_signal(p, signals)]
    others = [a.removesuffix("latency") + "delay" for a in signals if network.slots[a].quantity == "latency"]
    others += [f"{network.processors[p]}.background" for p in measured]
    others += [a for a in network.addresses("demand") if network.values[network.slots[a].place]]
    addresses = list(dict.fromkeys([*tracked, *others]))[: max(MAX_CAUSES, len(tracked))]
    causes = [Cause(a, network.slots[a].quantity, network.processor_of(a), (a,), a in tracked) for a in addresses]
    for p, name in enumerate(network.processors):
        demands = tuple(c.name for c in causes if c.quantity == "demand" and c.processor == p and c.tracked)
        if len(demands) > 1:
            causes.append(Cause(f"{name}.cost", "cost", p, demands, True))
    return tuple(causes)


class Incidence(NamedTuple):
    """Causes and signals as matrices of ones and zeros."""

    numbers: dict[str, int]  # of the causes
    members: Floats  # by cause and value
    moving: Ints  # the places of the values that any cause has
    demands: Floats  # by processor and cause
    thinks: list[int]
    queued: Floats  # by signal: does it hold queueing?


@lru_cache(256)
def incidence_of(network: Network, tracked: tuple[str, ...], signals: tuple[str, ...]) -> Incidence:
    causes = causes_of(network, tracked, signals)
    members, demands = np.zeros((len(causes), len(network.values))), np.zeros((len(network.processors), len(causes)))
    for c, cause in enumerate(causes):
        members[c, network.places(cause.members)] = 1
        demands[cause.processor, c] = cause.quantity == "demand"
    return Incidence(
        {cause.name: c for c, cause in enumerate(causes)},
        members,
        np.flatnonzero(members.any(axis=0)),
        demands,
        [c for c, cause in enumerate(causes) if cause.quantity == "think"],
        np.array([network.slots[signal].quantity in ("latency", "busy_threads") for signal in signals], float),
    )


def apply(network: Network, values: Floats, change: Mapping[str, float]) -> Floats:
    values = values.copy()
    for address, amount in change.items():
        _, quantity, _, place = network.slots[address]
        changed = values[place] * amount if quantity in ("demand", "calls") else values[place] + amount
        values[place] = min(max(changed, 0.0), RANGES[quantity][1])
    return values


class Baseline(NamedTuple):
    """The normal model under one window's load. A cause of *size* s adds s of its `directions` to the values."""

    network: Network
    causes: tuple[Cause, ...]
    incidence: Incidence
    signals: tuple[str, ...]
    places: Ints  # of those
    values: Floats
    measurements: Floats
    utilization: float  # of the busiest resource, by open load
    directions: Floats  # by cause
    signatures: Floats  # by cause and signal: d log signal / d size
    slope: Floats  # by signal: d log signal / d log load
    units: Floats  # by signal: of white noise; infinite where there are too few requests

    def cause_named(self, name: str) -> int | None:
        return self.incidence.numbers.get(name)

    def effects(self, causes: Sequence[int], sizes: Floats) -> Floats:
        """By cause, size and signal: the change in its logarithm."""
        rows = np.maximum(self.values + sizes[..., None] * self.directions[list(causes), None, :], 0.0)
        rows = np.where(self.directions[list(causes), None, :] != 0, rows, self.values)
        changed = solve(self.network, rows.reshape(-1, len(self.values))).measurements[:, self.places]
        return np.log((changed + 1e-30) / self.measurements[self.places]).reshape(*rows.shape[:2], -1)

    def effect_of(self, change: Change) -> Floats:
        changed = solve(self.network, apply(self.network, self.values, change)).measurements
        return np.log((changed + 1e-30) / self.measurements)[self.places]

    def effects_under(self, table: Table, change: Change) -> Floats:
        """By row of the table, under its load."""
        both = (table.conditions(self.network, v) for v in (self.values, apply(self.network, self.values, change)))
        before, after = (solve(self.network, rows).measurements[:, self.places] + 1e-30 for rows in both)
        return np.asarray(np.log(after / before))

    def change(self, c: int, size: float) -> Change:
        change = {}
        for address in self.causes[c].members:
            _, quantity, _, place = self.network.slots[address]
            added = float(max(size * self.directions[c, place], -0.999 * self.values[place]))
            change[address] = 1 + added / float(self.values[place]) if quantity in ("demand", "calls") else added
        return change


def baseline_at(network: Network, normal: Normal, tracked: tuple[str, ...], inputs: Floats, seconds: float) -> Baseline:
    """`inputs` has the window's load and sizes, and any parameter that the normal lacks."""
    signals = normal.scatter.signals
    causes, places = causes_of(network, tracked, signals), network.places(signals)
    values = at_own_load(network, normal.fit.apply(network, inputs))
    here = solve(network, values)
    means = here.measurements + 1e-30

    # A delay or a background is often next to nothing, so its size is relative to the signal that it is part of.
    units = values.copy()
    fitted = network.places(normal.fit.parameters)
    units[fitted] = np.maximum(units[fitted], SMALL * normal.fit.spread)
    units[network.spans["delay"]] = here.latency
    units[: network.spans["threads"].stop] = 0  # sizes, which may be infinite
    units[network.spans["background"]] = normal.peak_cores
    incidence = incidence_of(network, tracked, signals)
    directions = incidence.members * units

    moving, busier = incidence.moving, step_of_load(network, values)
    _, changes = differences(network, values[None], moving, STEP * units[moving], [busier])
    slopes = changes[:, 0] / STEP
    sampling = np.sqrt(sampling_variance(network, values, means, slopes[-1], seconds)[places])
    slopes = slopes.take(places, axis=1)
    return Baseline(
        network,
        causes,
        incidence,
        signals,
        places,
        values,
        means,
        float(here.offered.max()),
        directions,
        incidence.members[:, moving] @ slopes[:-1],
        slopes[-1],
        noise_unit(network, signals, sampling),
    )
