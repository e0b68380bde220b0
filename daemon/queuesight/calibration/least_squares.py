"""Bounded, weighted, robust least squares through the layered solver. It suits any model and any signals."""

import numpy as np
from scipy.optimize import least_squares

from queuesight.arrays import Floats, Ints
from queuesight.calibration.problem import Estimate, Problem, Unsuitable
from queuesight.model.readings import GUESS_SPREAD, STEP, bounds_of, sampling_variance
from queuesight.model.solver import solve

MAX_WINDOWS = 400  # of a longer recording, this many are fitted, evenly spaced
ENOUGH = 10  # windows, to judge the noise from residuals
ROBUST = 3.0  # standard deviations, past which a residual counts less and less
OUTLIER = 6.0


def fit(problem: Problem) -> Estimate:
    if not np.isfinite(problem.measured).any():
        raise Unsuitable("it needs windows with a measurement: a latency, CPU, busy threads or a throughput")
    network, places = problem.network, problem.network.places(problem.tracked)
    low, high = bounds_of(network, problem.tracked)
    every = np.arange(len(problem.windows))
    some = np.unique(np.linspace(0, len(every) - 1, min(len(every), MAX_WINDOWS)).round().astype(int))
    logs, start = np.log(problem.measured), np.clip(problem.values[places], low * 1.01, high * 0.99)

    def rows(parameters: Floats, windows: Ints) -> Floats:
        problem.check_time()
        values = problem.inputs[windows]
        values[:, places] = parameters
        return values

    def gaps(parameters: Floats, windows: Ints) -> Floats:
        return np.asarray(np.log(solve(network, rows(parameters, windows)).measurements + 1e-30) - logs[windows])

    def noise(parameters: Floats) -> Floats:
        """Each measurement's standard deviation, by window: known, or else sampling theory scaled to the residuals."""
        values = rows(parameters, every)
        means = solve(network, values).measurements
        busier = solve(network, np.array([network.with_load(row, 1 + STEP) for row in values])).measurements
        each = zip(values, means, busier, strict=True)
        spread = np.sqrt([sampling_variance(network, *window, problem.seconds) for window in each])
        sizes = np.abs(np.log(means + 1e-30) - logs) / spread
        for column in np.flatnonzero((sizes > 0).sum(axis=0) >= ENOUGH):
            spread[:, column] *= max(1.48 * float(np.median(sizes[sizes[:, column] > 0, column])), 0.05)
        spread[:, network.places(problem.deviation)] = list(problem.deviation.values())
        return np.asarray(spread)

    def residuals(parameters: Floats, spread: Floats) -> Floats:
        return np.ravel(np.nan_to_num(gaps(parameters, some) / spread[some]))

    # First find the scale of each parameter, on logarithms, since a first guess may be far off.
    rough = np.where(np.isfinite(logs), 0.2, np.inf)
    few = some[:: max(len(some) // 40, 1)]
    found = least_squares(
        lambda x: np.append(np.nan_to_num(gaps(np.exp(x), few) / rough[few]), (x - np.log(start)) / GUESS_SPREAD),
        np.log(start),
        bounds=(np.log(low), np.log(high)),
        loss="soft_l1",
        ftol=1e-4,
        diff_step=1e-4,
        max_nfev=60,
    )
    parameters = np.clip(np.exp(found.x), low, high)

    for _ in range(2 if len(every) >= ENOUGH else 1):
        spread, center = noise(parameters), parameters
        # The size at which a parameter would make up all of a signal. It also bounds what the data leaves open.
        slopes = [
            np.abs(np.nan_to_num(gaps(center + step, few) - gaps(center, few))).max() for step in np.diag(center * STEP)
        ]
        reach = center / np.clip(np.array(slopes) / STEP, 1e-3, 1)
        result = least_squares(
            lambda x, spread=spread, center=center, reach=reach: np.append(
                residuals(center + (x - 1) * reach, spread), x - 1
            ),
            np.ones(len(center)),
            bounds=(1 + (low - center) / reach - 1e-12, 1 + (high - center) / reach + 1e-12),
            loss="cauchy",
            f_scale=ROBUST,
            ftol=1e-5,
            diff_step=1e-4,
            max_nfev=25,
        )
        parameters = np.clip(center + (result.x - 1) * reach, low, high)

    covariance = np.linalg.inv(result.jac.T @ result.jac + 1e-9 * np.eye(len(parameters)))
    if len(some) >= ENOUGH + len(parameters):
        # The signals of one window err together, so the spread is taken over whole windows.
        pulls = result.jac * np.clip(result.fun, -ROBUST, ROBUST)[:, None]
        by_window = pulls[: -len(parameters)].reshape(len(some), -1, len(parameters)).sum(axis=1)
        covariance = covariance @ (by_window.T @ by_window + np.eye(len(parameters))) @ covariance
    wild = np.nan_to_num(np.abs(gaps(parameters, every)) / spread).max(axis=1) > OUTLIER
    outliers = tuple(problem.windows[i].time for i in np.flatnonzero(wild).tolist())
    return Estimate("least-squares", problem.tracked, parameters, covariance * np.outer(reach, reach), outliers)
