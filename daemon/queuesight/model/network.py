"""A model laid out as arrays, and the addresses of its numbers.

`Network.values` holds everything that can be set: inputs and parameters. The solver and the simulator take such a
vector and give a vector of measurements. An address, `name.quantity`, is a place in one of the two.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple, get_args

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.errors import InputError, quoted, unknown
from queuesight.common.events import quantity_of
from queuesight.common.settings import parse_duration
from queuesight.model import schema
from queuesight.model.schema import Discipline, Model

PS, FCFS, DELAY = range(3)
UNLOADED, OPEN, CLOSED = range(3)
IN_TURN, PARALLEL, SENT = range(3)
QUOTA_PERIOD = 0.1  # seconds: Linux gives a container its quota afresh this often

SIZES = ("cores", "quota", "replicas", "threads")
LOADS = ("rate", "users")
INPUTS = SIZES + LOADS
PARAMETERS = ("background", "demand", "delay", "think", "calls")
CPU_MEASUREMENTS = ("busy", "utilization")
MEASUREMENTS = (*CPU_MEASUREMENTS, "busy_threads", "latency", "throughput")
# Of an entry's latency. They follow from a solution, and are no part of its vector of measurements.
PERCENTILES = {"p50": 0.5, "p90": 0.9, "p95": 0.95, "p99": 0.99, "p999": 0.999}
LATENCIES = ("latency", *PERCENTILES)
# No model predicts these: an entry's failed requests a second; and of a processor, the share of periods in which its
# quota ran out, and the replicas whose scrapes fail.
SYMPTOMS = ("errors", "throttled", "unscraped")
SIGNALS = (*INPUTS, *MEASUREMENTS, *PERCENTILES, *SYMPTOMS)
DURATIONS = ("demand", "delay", "think", *LATENCIES)
RANGES = {
    "cores": (1e-3, schema.MAX_CORES),
    "quota": (1e-3, schema.MAX_CORES),
    "replicas": (1, schema.MAX_REPLICAS),
    "threads": (1, schema.MAX_THREADS),
    "rate": (0, schema.MAX_RATE),
    "users": (0, schema.MAX_USERS),
    "background": (0, schema.MAX_CORES),
    "calls": (0, schema.MAX_CALLS),
    "throttled": (0, 1.5),  # two rates that were extrapolated apart may pass 1
} | dict.fromkeys(DURATIONS, (0, 1e6))


class Shape(NamedTuple):
    """The part of a model that never varies. Tasks, and so entries, come before those they call."""

    discipline: Ints  # by processor
    processor: Ints  # by task
    timed_inside: Ints  # by task: 1 if its entries' latencies leave out the wait for a thread
    task: Ints  # by entry
    load: Ints  # by entry: UNLOADED, OPEN or CLOSED
    scv: Floats  # by entry
    first_call: Ints  # entry e makes the calls first_call[e]:first_call[e + 1]
    callee: Ints  # by call
    manner: Ints  # by call: IN_TURN, PARALLEL or SENT


class Values(NamedTuple):
    """A vector of values, cut by quantity."""

    cores: Floats
    replicas: Floats
    background: Floats
    quota: Floats  # infinite where there is none
    threads: Floats
    rate: Floats
    users: Floats
    demand: Floats
    delay: Floats
    think: Floats
    calls: Floats


class Habits(NamedTuple):
    """The end of a vector of values: how each processor departs from the textbook. They are learned, never set.

    All zeros is the textbook. At x requests a second for each replica, demands go as x^elasticity · e^(contention · x).
    """

    reference_rate: Floats  # the x at which the demands are as given; 0 if they don't depend on it
    lowest_rate: Floats  # outside these two, demands stay as they are there
    highest_rate: Floats
    elasticity: Floats
    contention: Floats
    log_wait_factor: Floats  # multiplies the waits that Poisson arrivals would meet
    companions: Floats  # how many others arrive together with a request


class Measurements(NamedTuple):
    """A vector of measurements, cut by quantity."""

    busy: Floats
    utilization: Floats
    busy_threads: Floats
    latency: Floats
    throughput: Floats


class Slot(NamedTuple):
    """What an address stands for."""

    name: str
    quantity: str
    owner: int  # which processor, task or entry
    place: int  # in the vector of values, or of measurements; or else that of the nearest measurement


@dataclass(frozen=True, eq=False)
class Network:
    processors: tuple[str, ...]
    tasks: tuple[str, ...]
    entries: tuple[str, ...]
    shape: Shape
    values: Floats
    slots: Mapping[str, Slot]
    spans: Mapping[str, slice]  # where each quantity lies in its vector
    _lists: dict[tuple[str, ...], tuple[str, ...]] = field(default_factory=dict)

    def addresses(self, *quantities: str) -> tuple[str, ...]:
        if quantities not in self._lists:
            self._lists[quantities] = tuple(a for a, slot in self.slots.items() if slot.quantity in quantities)
        return self._lists[quantities]

    @cached_property
    def places(self) -> Callable[[Iterable[str]], Ints]:
        """Of some addresses. The array is shared, and must not be changed."""
        find = lru_cache(512)(lambda addresses: np.array([self.slots[a].place for a in addresses], dtype=np.int64))
        return lambda addresses: find(tuple(addresses))

    def slot(self, address: str, quantities: tuple[str, ...], kind: str) -> Slot:
        """Look up an address that a user gave where a `kind`, one of `quantities`, is expected."""
        slot = self.slots.get(address)
        if slot is not None and slot.quantity in quantities:
            return slot
        message = unknown(kind, address, self.addresses(*quantities))
        raise InputError(message if slot is None else f"{address!r} is not a {kind}; {message.partition('; ')[2]}")

    def with_values(self, changes: Mapping[str, float], base: Floats | None = None) -> Floats:
        values = (self.values if base is None else base).copy()
        for address, value in changes.items():
            slot = self.slot(address, INPUTS + PARAMETERS, "value that can be set")
            low, high = RANGES[slot.quantity]
            if not low <= value <= high:
                raise InputError(f"{address} must be between {low:g} and {high:g}, not {value:g}")
            if slot.quantity in ("replicas", "threads") and value != round(value):
                raise InputError(f"{address} must be a whole number, not {value:g}")
            values[slot.place] = value
        return values

    def with_load(self, values: Floats, factor: float) -> Floats:
        """`values` with every rate and population multiplied by `factor`."""
        scaled = values.copy()
        scaled[..., self.spans["rate"].start : self.spans["users"].stop] *= factor
        return scaled

    def total_load(self, values: Floats) -> Floats:
        """Requests a second and users, summed: a measure that grows in step with `with_load`."""
        return np.asarray(np.add.reduce(values[..., self.spans["rate"].start : self.spans["users"].stop], axis=-1))

    def usable_cores(self, values: Floats) -> Floats:
        """By processor, what one replica can keep busy in the long run."""
        return np.minimum(values[..., self.spans["cores"]], values[..., self.spans["quota"]])

    def capacity(self, values: Floats) -> Floats:
        """The same, over all replicas."""
        return self.usable_cores(values) * values[..., self.spans["replicas"]]

    def cpu_signal(self, p: int, signals: Collection[str]) -> str | None:
        """Which of `signals` measures processor p's CPU."""
        name = self.processors[p]
        return next((address for address in (f"{name}.busy", f"{name}.utilization") if address in signals), None)

    def processor_of(self, address: str) -> int:
        """Where the processor, task or entry of an address runs."""
        _, quantity, owner, _ = self.slots[address]
        if quantity in ("cores", "quota", "replicas", "background", "busy", "utilization", *SYMPTOMS[1:]):
            return owner
        return int(self.shape.processor[owner] if quantity in ("threads", "busy_threads") else self.hosts[owner])

    def callee_of(self, address: str) -> str:
        """The target of ENTRY.calls.TARGET or ENTRY.sends.TARGET."""
        return self.entries[int(self.shape.callee[self.slots[address].place - self.spans["calls"].start])]

    def percentiles_among(self, addresses: Iterable[str]) -> list[str]:
        return list(filter(self._percentiles.__contains__, addresses))

    def named(self, measurements: Floats) -> dict[str, float]:
        """A vector of measurements by address."""
        return dict(zip(self.addresses(*MEASUREMENTS), measurements.tolist(), strict=True))

    @cached_property
    def _percentiles(self) -> frozenset[str]:
        return frozenset(self.addresses(*PERCENTILES))

    @cached_property
    def loaded(self) -> tuple[str, ...]:
        """The entries that users see."""
        return tuple(entry for entry, load in zip(self.entries, self.shape.load, strict=True) if load != UNLOADED)

    @cached_property
    def closed_classes(self) -> int:
        return int(np.sum(self.shape.load == CLOSED))

    @cached_property
    def concurrent(self) -> bool:
        """Has it any parallel calls or messages?"""
        return bool((self.shape.manner != IN_TURN).any())

    @cached_property
    def open_and_shared(self) -> bool:
        """Is all its load open, and does no processor serve in order?"""
        return not self.closed_classes and FCFS not in self.shape.discipline

    @cached_property
    def timed_inside(self) -> Ints | None:
        """By entry, 1 if its measured latency leaves out the wait for a thread. None if none does."""
        return self.shape.timed_inside[self.shape.task] if self.shape.timed_inside.any() else None

    @cached_property
    def callers(self) -> Ints:
        """The entry that makes each call."""
        return np.repeat(np.arange(len(self.entries)), np.diff(self.shape.first_call))

    @cached_property
    def hosts(self) -> Ints:
        """The processor of each entry."""
        return self.shape.processor[self.shape.task]


def parse_value(address: str, text: str) -> float:
    """A number for `address`, with a unit if it is a time and a percent sign if it is a utilisation."""
    if quantity_of(address) in DURATIONS:
        return parse_duration(text)
    try:
        return float(text[:-1]) / 100 if address.endswith(".utilization") and text.endswith("%") else float(text)
    except ValueError:
        raise InputError(f"{address} takes a plain number, not {quoted(text)}") from None


def build_network(model: Model) -> Network:
    tasks = {name: model.tasks[name] for name in model.task_order()}
    entries = {name: entry for task in tasks.values() for name, entry in task.entries.items()}
    processor_names, entry_names = list(model.processors), list(entries)
    slots: dict[str, Slot] = {}
    spans: dict[str, slice] = {}

    values: list[float] = []
    sections: tuple[Mapping[str, object], ...] = (model.processors,) * 4 + (tasks,) + (entries,) * 5
    for quantity, section in zip(Values._fields, sections, strict=False):
        spans[quantity] = slice(len(values), len(values) + len(section))
        for owner, (name, element) in enumerate(section.items()):
            needs = {"rate": "rate", "users": "users", "think": "users"}.get(quantity)
            if needs is None or getattr(element, needs) is not None:
                slots[f"{name}.{quantity}"] = Slot(name, quantity, owner, len(values))
            values.append(getattr(element, quantity) or (math.inf if quantity in ("threads", "quota") else 0))
    first_call, callees, manners = len(values), [], []
    for owner, (name, entry) in enumerate(entries.items()):
        for key, targets in (("calls", entry.calls), ("sends", entry.sends)):
            for target, count in targets.items():
                slots[f"{name}.{key}.{target}"] = Slot(name, "calls", owner, len(values))
                values.append(count)
                callees.append(entry_names.index(target))
                manners.append(SENT if key == "sends" else PARALLEL if entry.parallel else IN_TURN)
    spans["calls"] = slice(first_call, len(values))
    for habit in Habits._fields:
        spans[habit] = slice(len(values), len(values) + len(processor_names))
        values += [0.0] * len(processor_names)

    start = 0
    owners = processor_names, processor_names, list(tasks), entry_names, entry_names
    for quantity, names in zip(MEASUREMENTS, owners, strict=True):
        spans[quantity] = slice(start, start + len(names))
        slots |= {f"{name}.{quantity}": Slot(name, quantity, i, start + i) for i, name in enumerate(names)}
        start += len(names)
    nearest_of = dict.fromkeys(PERCENTILES, "latency") | {"errors": "throughput"} | dict.fromkeys(SYMPTOMS[1:], "busy")
    for quantity, nearest in nearest_of.items():
        section = model.processors if nearest == "busy" else entries
        slots |= {f"{name}.{quantity}": slots[f"{name}.{nearest}"]._replace(quantity=quantity) for name in section}

    def ints(items: Iterable[int]) -> Ints:
        return np.fromiter(items, dtype=np.int64)

    shape = Shape(
        discipline=ints(get_args(Discipline).index(p.discipline) for p in model.processors.values()),
        processor=ints(processor_names.index(task.processor) for task in tasks.values()),
        timed_inside=ints(task.timer == "inside" for task in tasks.values()),
        task=ints(t for t, task in enumerate(tasks.values()) for _ in task.entries),
        load=ints(OPEN * (e.rate is not None) + CLOSED * (e.users is not None) for e in entries.values()),
        scv=np.array([entry.scv for entry in entries.values()], dtype=float),
        first_call=ints(np.cumsum([0] + [len(entry.calls) + len(entry.sends) for entry in entries.values()])),
        callee=ints(callees),
        manner=ints(manners),
    )
    return Network(tuple(processor_names), tuple(tasks), tuple(entries), shape, np.array(values, float), slots, spans)
