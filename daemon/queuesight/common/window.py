"""What sources deliver: windows of signals, and single requests."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Request(NamedTuple):
    time: float  # of completion
    entry: str
    latency: float
    failed: bool | None = None  # None where the source doesn't say


@dataclass(frozen=True, slots=True)
class Window:
    """Means over the interval that ends at `time`, by address. A missing signal is absent."""

    time: float
    values: Mapping[str, float]
    requests: tuple[Request, ...] = ()  # the latest of those it was folded from, if any
    partial: bool = False  # those requests cover only a part of it
    versions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # that were serving, by processor
    unserved: Mapping[str, float] = field(default_factory=dict)  # the part of a rate that failed before doing its work
    sampled: bool = False  # it is one of a sample of the past, so those around it are left out on purpose
