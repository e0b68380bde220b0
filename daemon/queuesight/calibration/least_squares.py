"""Bounded, weighted, robust least squares through the layered solver. It suits any model and any signals."""

import numpy as np
from scipy.optimize import least_squares

from queuesight.calibration.problem import Estimate, Problem, Unsuitable
from queuesight.common.arrays import Floats, Ints, evenly
from queuesight.model.guesses import GUESS_SPREAD, bounds_of, typical_sizes
from queuesight.solver.sensitivity import STEP, differences, expect, full_scale_of
from queuesight.solver.solution import solve

MAX_WINDOWS, ROUGH_WINDOWS = 400, 40  # of a longer recording, this many are fitted, evenly spaced
ENOUGH = 10  # windows, to judge the noise from residuals
ROUGH_NOISE = 0.2
ROBUST = 3.0  # standard deviations, past which a residual counts less and less
OUTLIER = 6.0
DIFFERENCE = 1e-4  # the relative step of a derivative
BATCH = 200  # rows that are solved between two looks at the clock


def fit(problem: Problem) -> Estimate:
    if not np.isfinite(problem.measured).any():
        raise Unsuitable("it needs windows with a measurement: a latency, CPU, busy threads or a throughput")
    every = np.arange(len(problem.windows))
    parameters = find_scale(problem)
    for _ in range(2 if len(every) >= ENOUGH else 1):  # a better fit shows the noise better
        noise = _noise(problem, parameters)
        parameters, covariance = _refine(problem, parameters, noise)
    wild = np.nan_to_num(np.abs(_gaps(problem, parameters, every)) / noise).max(axis=1) > OUTLIER
    outliers = tuple(problem.windows[i].time for i in np.flatnonzero(wild).tolist())
    return Estimate("least-squares", problem.tracked, parameters, covariance, outliers)


def _values(problem: Problem, parameters: Floats, windows: Ints) -> Floats:
    problem.check_time()
    values = problem.inputs[windows]
    values[:, problem.network.places(problem.tracked)] = parameters
    return values


def _gaps(problem: Problem, parameters: Floats, windows: Ints) -> Floats:
    """Between the logarithms of predicted and measured, by window and measurement; NaN where it is missing."""
    predicted = solve(problem.network, _values(problem, parameters, windows)).measurements
    return np.asarray(np.log((predicted + 1e-30) / problem.measured[windows]))


def _changes(problem: Problem, parameters: Floats, steps: Floats, windows: Ints) -> Floats:
    """By parameter, window and measurement: what the parameter's step adds to the gap; 0 where that is missing."""
    places = problem.network.places(problem.tracked)
    batches = np.array_split(windows, min(len(places) * len(windows) // BATCH + 1, len(windows)))
    changes = [differences(problem.network, _values(problem, parameters, batch), places, steps) for batch in batches]
    return np.asarray(np.hstack(changes) * np.isfinite(problem.measured[windows]))


def find_scale(problem: Problem) -> Floats:
    """A rough fit on logarithms, since a first guess may be far off."""
    low, high = bounds_of(problem.network, problem.tracked)
    start = np.log(np.clip(problem.values[problem.network.places(problem.tracked)], low * 1.01, high * 0.99))
    windows = evenly(np.arange(len(problem.windows)), ROUGH_WINDOWS)
    measured = np.isfinite(problem.measured[windows])

    def residuals(logs: Floats) -> Floats:
        gaps = np.nan_to_num(_gaps(problem, np.exp(logs), windows)[measured])
        return np.hstack([gaps / ROUGH_NOISE, (logs - start) / GUESS_SPREAD])

    def jacobian(logs: Floats) -> Floats:
        changes = _changes(problem, np.exp(logs), DIFFERENCE * np.exp(logs), windows)[:, measured]
        return np.vstack([changes.T / DIFFERENCE / ROUGH_NOISE, np.eye(len(logs)) / GUESS_SPREAD])

    result = least_squares(residuals, start, jacobian, np.log([low, high]), loss="soft_l1", ftol=1e-4, max_nfev=60)
    return np.asarray(np.clip(np.exp(result.x), low, high))


def _noise(problem: Problem, parameters: Floats) -> Floats:
    """Each measurement's standard deviation, by window: known, or else sampling theory scaled to the residuals."""
    network, values = problem.network, _values(problem, parameters, np.arange(len(problem.windows)))
    logs, noise = expect(network, values, problem.seconds)
    sizes = np.abs(logs - np.log(problem.measured)) / noise
    for column in np.flatnonzero((sizes > 0).sum(axis=0) >= ENOUGH):
        noise[:, column] *= max(1.48 * float(np.median(sizes[sizes[:, column] > 0, column])), 0.05)
    noise[:, network.places(problem.deviation)] = list(problem.deviation.values())
    return np.asarray(noise)


def _refine(problem: Problem, start: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The fit and its covariance. Parameters are in units of full scale, which bounds what the data leaves open."""
    windows, count = evenly(np.arange(len(problem.windows)), MAX_WINDOWS), len(start)
    (low, high), typical = bounds_of(problem.network, problem.tracked), typical_sizes(problem.network, problem.tracked)
    few, steps = evenly(windows, ROUGH_WINDOWS), STEP * np.maximum(start, typical / 1000)
    full_scale = full_scale_of(_changes(problem, start, steps, few).reshape(count, -1).T / steps, start, typical)
    full_scale = np.where(full_scale > 0, full_scale, GUESS_SPREAD * np.maximum(start, typical))

    measured = np.isfinite(problem.measured).any(axis=0)

    def residuals(x: Floats) -> Floats:  # x starts at 1, since the optimiser's steps are relative to it
        gaps = _gaps(problem, start + (x - 1) * full_scale, windows) / noise[windows]
        return np.append(np.nan_to_num(gaps[:, measured]), x - 1)

    def jacobian(x: Floats) -> Floats:
        changes = _changes(problem, start + (x - 1) * full_scale, DIFFERENCE * full_scale, windows) / noise[windows]
        return np.vstack([np.nan_to_num(changes[..., measured]).reshape(count, -1).T / DIFFERENCE, np.eye(count)])

    bounds = 1 + (low - start) / full_scale - 1e-12, 1 + (high - start) / full_scale + 1e-12
    result = least_squares(
        residuals, np.ones(count), jacobian, bounds, loss="cauchy", f_scale=ROBUST, ftol=1e-5, max_nfev=25
    )
    covariance = np.linalg.inv(result.jac.T @ result.jac + 1e-9 * np.eye(count))
    if len(windows) >= ENOUGH + count:
        # The signals of one window err together, so the spread is taken over whole windows.
        pulls = result.jac * np.clip(result.fun, -ROBUST, ROBUST)[:, None]
        by_window = pulls[:-count].reshape(len(windows), -1, count).sum(axis=1)
        covariance = covariance @ (by_window.T @ by_window + np.eye(count)) @ covariance
    return np.clip(start + (result.x - 1) * full_scale, low, high), covariance * np.outer(full_scale, full_scale)
