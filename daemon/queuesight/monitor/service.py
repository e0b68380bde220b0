"""What the configuration says about one service, and what it compiles to."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from queuesight.calibration.recalibration import RecalibrationSettings
from queuesight.capacity.limits import Limits, limits_of
from queuesight.capacity.settings import CapacitySettings
from queuesight.common.arrays import Ints
from queuesight.common.errors import InputError, SettingError, unknown
from queuesight.common.settings import Label, Name, PositiveDuration, Settings, format_duration
from queuesight.diagnosis.compare.comparison import Question
from queuesight.diagnosis.compare.verdict import TOLERANCE
from queuesight.diagnosis.settings import DriftSettings
from queuesight.estimation.estimate import Tracking
from queuesight.estimation.modes import vary
from queuesight.estimation.observability import choose
from queuesight.estimation.papers import ModeTracker
from queuesight.estimation.settings import TrackerSettings
from queuesight.estimation.tracker import Tracker
from queuesight.model.network import (
    LATENCIES,
    MEASUREMENTS,
    PARAMETERS,
    SIGNALS,
    Network,
    build_network,
    parse_value,
)
from queuesight.model.schema import Model
from queuesight.solver.solution import MAX_EFFORT, check_effort
from queuesight.sources.settings import ReleaseSettings, Signal

MAX_TRACKED = 1_000
BOUNDED = (*LATENCIES, "utilization", "busy", "busy_threads")


def _long_enough(window: float) -> float:
    if window < 0.1:
        raise ValueError("a window is at least 100ms")
    return window


WindowLength = Annotated[PositiveDuration, AfterValidator(_long_enough)]


def _objectives(written: Any) -> Any:
    if not isinstance(written, dict):
        return written
    parsed = {}
    for address, text in written.items():
        try:
            parsed[address] = parse_value(address, str(text)) if address.endswith(BOUNDED) else 1.0
        except InputError as error:
            raise SettingError((address,), str(error)) from None
    return parsed


class Service(Settings):
    model: Model
    source: Name | None = None
    window: WindowLength | None = None
    budget: PositiveDuration = 10.0
    each: tuple[Label, ...] = ()
    track: Annotated[tuple[str, ...], Field(min_length=1, max_length=MAX_TRACKED)] | None = None
    signals: dict[str, Signal] = {}
    objectives: Annotated[dict[str, Annotated[float, Field(gt=0)]], BeforeValidator(_objectives)] = {}
    releases: dict[Name, ReleaseSettings] = {}
    tracker: TrackerSettings = TrackerSettings()
    recalibration: RecalibrationSettings = RecalibrationSettings()
    drift: DriftSettings = DriftSettings()
    capacity: CapacitySettings = CapacitySettings()

    @cached_property
    def network(self) -> Network:
        return build_network(self.model)

    @cached_property
    def limits(self) -> Limits:
        return limits_of(self.network, self.objectives, self.capacity.utilization)

    @cached_property
    def horizons(self) -> list[tuple[float, str]]:
        """Now and each of the configured ones, with its label."""
        return [(seconds, format_duration(seconds)) for seconds in (0.0, *self.capacity.horizons)]

    @cached_property
    def replica_bounds(self) -> tuple[Ints, Ints]:
        """The least and the most, by processor."""
        bounds = [self.capacity.bounds_of(processor) for processor in self.network.processors]
        return np.array([each.min for each in bounds]), np.array([each.max for each in bounds])

    def question(self, window: float, tolerance: float = TOLERANCE) -> Question:
        """For a comparison of two sides."""
        return Question(self.network, self.parameters_for, self.limits, window, tolerance)

    # The members of a fleet share what these return.
    @cached_property
    def parameters_for(self) -> Callable[[frozenset[str]], tuple[str, ...]]:
        """What to track, given the signals: the configured parameters, or those that the signals can determine."""
        return lru_cache(lambda signals: self.track or tuple(choose(self.network, signals)))

    @cached_property
    def choice_for(self) -> Callable[[frozenset[str]], tuple[tuple[str, ...], tuple[str, ...]]]:
        """The same, given those that have been seen; and the measurements among them."""
        measurements = self.network.addresses(*MEASUREMENTS)
        return lru_cache(
            lambda seen: (self.parameters_for(seen.union(self.signals)), tuple(a for a in measurements if a in seen))
        )

    @cached_property
    def tracker_of(self) -> Callable[[tuple[str, ...], float], Tracking[Any]]:
        def tracker(tracked: tuple[str, ...], window: float) -> Tracking[Any]:
            if self.tracker.is_default:
                return Tracker(self.tracker.iterations, self.tracker.noise(window))
            return ModeTracker(self.network, tracked, self.tracker, window)

        return lru_cache(tracker)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        try:
            check_effort(self.network, self.network.values, MAX_EFFORT)
        except InputError as error:
            raise SettingError(("model",), str(error)) from None
        track = self.track or ()
        uses: list[tuple[tuple[str, str | int], str, tuple[str, ...], str]] = [
            *((("track", i), address, PARAMETERS, "parameter") for i, address in enumerate(track)),
            *((("signals", address), address, SIGNALS, "signal") for address in self.signals),
            *((("objectives", address), address, BOUNDED, "measurement to bound") for address in self.objectives),
        ]
        for path, address, quantities, kind in uses:
            try:
                self.network.slot(address, quantities, kind)
            except InputError as error:
                raise SettingError(path, str(error)) from None
        for name in self.releases.keys() - self.model.processors.keys():
            raise SettingError(("releases", name), unknown("processor", name, self.model.processors))
        for name in self.capacity.replicas.keys() - self.model.processors.keys():
            raise SettingError(("capacity", "replicas", name), unknown("processor", name, self.model.processors))
        for i, address in enumerate(track):
            if address in track[:i]:
                raise SettingError(("track", i), f"{address} is listed twice")
        for name, mode in (self.tracker.modes or {}).items():
            try:
                vary(self.network, mode.set)
            except SettingError as error:
                raise SettingError(("tracker", "modes", name, "set", *error.path), str(error)) from None
        return self
