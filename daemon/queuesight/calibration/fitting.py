"""One estimate from a whole recording, and whether it can be believed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from queuesight.calibration import least_squares, methods
from queuesight.calibration.problem import Estimate, Problem, Unsuitable, error_of, misses_of
from queuesight.common import robust
from queuesight.common.arrays import evenly
from queuesight.common.errors import InputError, unknown
from queuesight.model.network import MEASUREMENTS
from queuesight.model.readings import pool
from queuesight.quality import plausibility
from queuesight.quality.failures import FAILING, failures_in, total_of
from queuesight.sources.records import Schema

MISFIT = 2.0  # the factor by which a signal is missed in half of the windows
ENOUGH_REQUESTS = 100


@dataclass(frozen=True)
class Fitted:
    value: float
    low: float  # a 95% interval
    high: float


@dataclass(frozen=True)
class Calibration:
    """Its JSON form is what `calibrate --format json` prints."""

    method: str
    parameters: dict[str, Fitted]
    outliers: list[int | float]  # times of windows
    error: float | None  # the mean relative miss of a signal
    notes: list[str]
    misfit: str | None  # why the values are not to be believed


def check_method(method: str) -> None:
    if method not in ("auto", *methods.METHODS):
        raise InputError(unknown("method", method, ["auto", *methods.METHODS]))


def fit(problem: Problem, method: str, schema: Schema, faulty: Sequence[float]) -> Calibration:
    """`faulty` are the times of windows that had an impossible reading."""
    try:
        estimate = methods.calibrate(problem, method)
    except Unsuitable as error:
        raise Unsuitable(f"{method} can't be used here: {error}") from error
    columns = zip(*(column.tolist() for column in (estimate.values, *estimate.interval())), strict=True)
    return Calibration(
        estimate.method,
        {address: Fitted(*row) for address, row in zip(estimate.parameters, columns, strict=True)},
        [int(time) if time == int(time) else time for time in sorted({*estimate.outliers, *faulty})],
        error_of(estimate, problem),
        [*estimate.notes, *_of_failures(problem)],
        _misfit(estimate, problem, schema),
    )


def _of_failures(problem: Problem) -> list[str]:
    each = zip(problem.windows, problem.inputs, strict=True)
    totals = total_of([failures_in(problem.network, w.values, inputs, problem.seconds) for w, inputs in each])
    return [
        f"{failures.share:.0%} of {address.removesuffix('.errors')} requests failed, and count as load. "
        "If they failed before their work was done, a good request costs more than this says."
        for address, failures in totals.items()
        if failures.exceed(FAILING)
    ]


def _misfit(estimate: Estimate, problem: Problem, schema: Schema) -> str | None:
    sample = [problem.windows[i] for i in evenly(np.arange(len(problem.windows)), 500)]
    for finding in plausibility.judge(schema, sample) if sample else ():
        if finding.cause == "milliseconds" and finding.fault:  # a long delay would fit that well
            return f"{finding.signal}: {finding.message}"
    values = dict(zip(estimate.parameters, estimate.values.tolist(), strict=True))
    if _worst(problem, values)[1] > MISFIT and len(values) < len(problem.tracked):
        # The method is not to blame for the first guess of a parameter that it doesn't estimate.
        rest = least_squares.fit(problem)
        values = dict(zip(rest.parameters, rest.values.tolist(), strict=True)) | values
    signal, factor = min((_worst(each, values) for each in (problem, _pooled(problem))), key=lambda worst: worst[1])
    if factor <= MISFIT:
        return None
    size = f"{factor:.2g} times" if factor < 100 else "over 100 times"
    return (
        f"in half of the windows the model misses {signal} by {size}. Check that the data is in seconds, cores and "
        "requests a second, or has its unit in the heading, as in `latency (ms)`; "
        "and check `cores`, `replicas` and `threads`"
    )


def _pooled(problem: Problem) -> Problem:
    """The mean of a few requests is far from its expectation by chance alone, so such windows are judged together."""
    counted = problem.network.addresses("rate", "throughput")
    rates = [[window.values[a] for window in problem.windows if a in window.values] for a in counted]
    fewest = min((float(np.mean(each)) for each in rates if any(each)), default=math.inf) * problem.seconds
    if (size := math.ceil(ENOUGH_REQUESTS / fewest)) <= 1:
        return problem
    groups = np.array_split(np.arange(len(problem.windows)), max(len(problem.windows) // size, 1))
    return replace(problem, windows=[pool(problem.network, [problem.windows[i] for i in group]) for group in groups])


def _worst(problem: Problem, values: dict[str, float]) -> tuple[str, float]:
    typical = robust.median(misses_of(problem, list(values), np.array(list(values.values()))))
    return problem.network.addresses(*MEASUREMENTS)[typical.argmax()], math.exp(typical.max())
