"""The interface of every batch estimator: it takes a `Problem`, and returns an `Estimate` or raises `Unsuitable`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from queuesight.common.arrays import Floats, evenly
from queuesight.common.errors import InputError
from queuesight.common.window import Request, Window
from queuesight.model.guesses import first_guesses
from queuesight.model.network import Network
from queuesight.model.readings import read
from queuesight.solver.solution import solve

UNJUDGED_NOISE = 0.05  # relative; assumed where too few residuals are left to tell


class Unsuitable(InputError):
    """The method can't use this data or model. The message says what is missing."""


class OutOfTime(Exception):
    pass


def never() -> bool:
    return False


@dataclass(frozen=True)
class Problem:
    network: Network
    tracked: tuple[str, ...]
    values: Floats  # the model's, with the best present guess of each tracked parameter
    windows: Sequence[Window]  # screened
    seconds: float  # the length of one
    requests: Sequence[Request] = ()
    deviation: Mapping[str, float] = field(default_factory=dict)  # the noise of each signal's logarithm, where known
    expired: Callable[[], bool] = never
    infer_servers: bool = False

    @classmethod
    def from_guesses(
        cls, network: Network, tracked: tuple[str, ...], windows: Sequence[Window], seconds: float
    ) -> "Problem":
        values = network.values.copy()
        values[network.places(tracked)] = first_guesses(network, tracked)
        return cls(network, tracked, values, windows, seconds)

    def check_time(self) -> None:
        if self.expired():
            raise OutOfTime("its time budget ran out")

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        inputs = np.empty((len(self.windows), len(self.values)))
        measured = np.empty((len(self.windows), self.network.spans["throughput"].stop))
        for i, window in enumerate(self.windows):
            reading = read(self.network, window.values, self.values)
            inputs[i], measured[i] = reading.values, reading.measured
        return inputs, measured

    @property
    def inputs(self) -> Floats:
        """The model's values in each window."""
        return self._table[0]

    @property
    def measured(self) -> Floats:
        """The vector of measurements in each window, with NaN for those missing."""
        return self._table[1]


@dataclass(frozen=True)
class Estimate:
    method: str
    parameters: tuple[str, ...]  # those of the tracked that the method estimates
    values: Floats
    covariance: Floats
    outliers: tuple[float, ...] = ()  # times of the windows that were left out
    notes: tuple[str, ...] = ()
    servers: Mapping[str, int] = field(default_factory=dict)  # by processor, where they were inferred
    ranges: tuple[Floats, Floats] | None = None  # where the method has better bounds than its covariance gives

    def interval(self) -> tuple[Floats, Floats]:
        """For 95%."""
        if self.ranges:
            return self.ranges
        margin = 1.96 * np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        return np.maximum(self.values - margin, 0), self.values + margin


def misses_of(problem: Problem, parameters: Sequence[str], values: Floats) -> Floats:
    """By window and measurement, |log(predicted / measured)|; NaN where nothing was measured."""
    some = evenly(np.arange(len(problem.windows)), 500)
    rows, measured = problem.inputs[some], problem.measured[some]
    if not len(rows):
        return measured
    rows[:, problem.network.places(parameters)] = values
    return np.asarray(np.abs(np.log((solve(problem.network, rows).measurements + 1e-30) / measured)))


def error_of(estimate: Estimate, problem: Problem) -> float | None:
    """How well the layered model with these values fits the windows: the mean relative error over the signals."""
    misses = misses_of(problem, estimate.parameters, estimate.values)
    seen = np.isfinite(misses).any(axis=0)
    return float(np.expm1(np.nanmean(np.minimum(misses[:, seen], 2), axis=0).mean())) if seen.any() else None


def linear_covariance(jacobian: Floats, residuals: Floats, full_scale: Floats) -> Floats:
    """Of a least-squares fit. What the data leaves open gets the size of `full_scale`, the most each could be."""
    scaled = jacobian * full_scale
    spare = len(residuals) - np.linalg.matrix_rank(scaled, tol=1e-9 * np.abs(scaled).max())
    variance = float(residuals @ residuals) / spare if spare >= 3 else UNJUDGED_NOISE**2
    variance = max(variance, 1e-10)
    return np.asarray(
        np.linalg.inv(scaled.T @ scaled / variance + np.eye(len(full_scale))) * np.outer(full_scale, full_scale)
    )
