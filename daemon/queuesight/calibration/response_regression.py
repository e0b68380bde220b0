"""Kraft and others, equation 3: a response time is one's own demand plus that of each request found on arrival."""

import numpy as np
from scipy.optimize import nnls

from queuesight.calibration.problem import Estimate, Problem
from queuesight.calibration.request_log import Log, read_log
from queuesight.common.arrays import Floats


def regress(log: Log) -> tuple[Floats, Floats]:
    """Mean service times by class, and the design matrix."""
    classes = np.arange(len(log.entries))
    # What is left of the request in service is (1 + scv) / 2 of its demand: their equation 6.
    design = log.ahead + (log.kind[:, None] == classes) + (log.serving[:, None] == classes) * (log.scv - 1) / 2
    return nnls(design, log.latency)[0], design


def fit(problem: Problem) -> Estimate:
    log = read_log(problem)
    times, design = regress(log)
    covariance = log.clustered(design.T @ design, design * (log.latency - design @ times)[:, None])
    return log.estimate("response-regression", problem, times, covariance)
