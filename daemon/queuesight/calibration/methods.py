"""The methods by name, and `auto`, which picks among them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from queuesight.calibration import (
    departures,
    gray_box,
    least_squares,
    max_likelihood,
    nested_qp,
    response_regression,
    single_qp,
    utilization,
)
from queuesight.calibration.problem import Estimate, Problem, Unsuitable, error_of

MethodName = Literal[
    "auto",
    "least-squares",
    "single-qp",
    "nested-qp",
    "gray-box",
    "utilization",
    "response-regression",
    "max-likelihood",
    "departures",
]
# In order of preference, where two predict equally well.
METHODS: dict[str, Callable[[Problem], Estimate]] = {
    "departures": departures.fit,
    "least-squares": least_squares.fit,
    "nested-qp": nested_qp.fit,
    "single-qp": single_qp.fit,
    "max-likelihood": max_likelihood.fit,
    "response-regression": response_regression.fit,
    "utilization": utilization.fit,
    "gray-box": gray_box.fit,
}
ENOUGH = 8  # windows, to hold a quarter out
TIE = 1.03  # errors within this factor are as good as each other


def calibrate(problem: Problem, method: str) -> Estimate:
    return _auto(problem) if method == "auto" else METHODS[method](problem)


def held_out_errors(problem: Problem) -> dict[str, float]:
    """For each method that the data allows: fit the first three quarters, and predict the last."""
    if len(problem.windows) < ENOUGH:
        return {}
    cut = len(problem.windows) * 3 // 4
    requests = [request for request in problem.requests if request.time <= problem.windows[cut - 1].time]
    training = replace(problem, windows=problem.windows[:cut], requests=requests)
    held_out, errors = replace(problem, windows=problem.windows[cut:]), dict[str, float]()
    for name, fit in METHODS.items():
        with suppress(Unsuitable):
            error = error_of(fit(training), held_out)
            errors |= {} if error is None else {name: error}
    return errors


def _auto(problem: Problem) -> Estimate:
    errors = held_out_errors(problem)
    if errors:
        best = next(name for name, error in errors.items() if error <= TIE * min(errors.values()))
        ranking = ", ".join(f"{name} {errors[name]:.1%}" for name in sorted(errors, key=errors.__getitem__))
        choice = best, f"no method predicted the held-out last quarter clearly better (errors: {ranking})"
    else:
        choice = "departures", "the log shows one server working in order, so service times are exact"
    try:
        estimate, reason = METHODS[choice[0]](problem), choice[1]
    except Unsuitable:
        estimate, reason = (
            least_squares.fit(problem),
            "it suits any model, and there is too little data to compare methods",
        )
    return replace(estimate, notes=(f"auto chose {estimate.method}: {reason}", *estimate.notes))
