"""One first-come-first-served server starts each request when it arrives or when the one before leaves, whichever
is later. So its log holds every service time exactly."""

import numpy as np

from queuesight.calibration.problem import Estimate, Problem, Unsuitable
from queuesight.calibration.request_log import read_log

OVERTAKING = 0.01  # the share of requests that may seem out of turn, since clocks and logs round


def fit(problem: Problem) -> Estimate:
    log = read_log(problem)
    overtook = np.mean(log.departure[1:] < np.maximum.accumulate(log.departure)[:-1] - 0.02 * log.latency.mean())
    if overtook > OVERTAKING:
        raise Unsuitable(f"it needs requests served one by one in order, and {overtook:.0%} of these overtook another")
    order = np.argsort(log.departure, kind="stable")
    departure, arrival, kind = log.departure[order], log.arrival[order], log.kind[order]
    service = departure - np.maximum(arrival, np.append(arrival[0], departure[:-1]))
    counts = np.bincount(kind)
    means = np.bincount(kind, service) / counts
    variances = np.where(
        counts > 2, np.bincount(kind, (service - means[kind]) ** 2) / np.maximum(counts - 1, 1), means**2
    )
    return log.estimate("departures", problem, means, np.diag(variances / counts))
