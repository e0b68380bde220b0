"""Kraft and others, section 4.2: the demands under which each response time, given its queue, is likeliest.

An entry's `scv` picks its distribution: Erlang below 1, exponential at 1, hyper-exponential above.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from queuesight.calibration.phase_type import log_densities, shapes
from queuesight.calibration.problem import Estimate, Problem
from queuesight.calibration.request_log import read_log
from queuesight.common.arrays import Floats

MAX_REQUESTS = 50_000  # the latest


def fit(problem: Problem) -> Estimate:
    log = read_log(replace(problem, requests=problem.requests[-MAX_REQUESTS:]))
    classes, table = np.arange(len(log.entries)), shapes(log.scv)
    own = log.kind[:, None] == classes
    started = (log.serving[:, None] == classes) & (log.ahead > 0) & (log.scv != 1)  # an exponential has no memory
    counts = np.hstack([log.ahead + own - started, started])
    latency = np.maximum(log.latency, 1e-4 * log.latency.mean() + 1e-9)  # a log may round to zero
    weight = np.sqrt(own.sum(axis=0))  # makes the curvature about 1 in every direction

    def terms(logs: Floats) -> tuple[Floats, Floats]:
        problem.check_time()
        densities, slopes = log_densities(table, np.tile(np.exp(logs), 2), counts, latency)
        return densities, slopes[:, : len(classes)] + slopes[:, len(classes) :]

    def objective(x: Floats) -> tuple[float, Floats]:
        densities, scores = terms(x / weight)
        return -float(densities.sum()), -scores.sum(axis=0) / weight

    # Start from each class's latency shared among all who were present, favouring those who were alone.
    present = log.ahead.sum(axis=1) + 1
    start = np.log((latency / present**3) @ own / (present**-2 @ own))
    bounds = list(zip((start - 10) * weight, (start + 5) * weight, strict=True))
    logs = (
        minimize(objective, start * weight, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 1e-3}).x
        / weight
    )
    scores, times = terms(logs)[1], np.exp(logs)
    curvature = (
        np.array([scores.sum(axis=0) - terms(logs + step)[1].sum(axis=0) for step in 1e-3 * np.eye(len(logs))]) / 1e-3
    )
    covariance = log.clustered((curvature + curvature.T) / 2, scores) * np.outer(times, times)
    return log.estimate("max-likelihood", problem, times, covariance)
