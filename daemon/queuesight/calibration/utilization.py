"""The utilisation law as a non-negative regression: busy cores = Σ throughput × demand + background."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from queuesight.calibration.flows import busy_cores, cpu_terms, split_known, throughputs, tracked_of
from queuesight.calibration.problem import Estimate, Problem, Unsuitable, linear_covariance


def fit(problem: Problem) -> Estimate:
    network, tracked = problem.network, tracked_of(problem, "demand", "background")
    busy = busy_cores(problem)
    if not np.isfinite(busy).any():
        raise Unsuitable("it needs a CPU figure: PROCESSOR.busy or PROCESSOR.utilization")
    flow, parameters, values, covariances = throughputs(problem), list[str](), [], []
    for p in range(len(network.processors)):
        problem.check_time()
        windows = np.flatnonzero(np.isfinite(busy[:, p] + flow.sum(axis=1)))
        terms = np.array([cpu_terms(problem, flow, w, p) for w in windows.tolist()]).reshape(-1, len(problem.values))
        mine = tuple(address for address in tracked if terms[:, network.slots[address].place].any())
        if mine:
            design, known = split_known(problem, terms, mine)
            typical = busy[windows, p].mean()
            full_scale = typical / design.mean(axis=0)
            design, target = design / typical, (busy[windows, p] - known) / typical
            found = nnls(design * full_scale, target)[0] * full_scale
            parameters += mine
            values += found.tolist()
            covariances.append(linear_covariance(design, design @ found - target, full_scale))
    if not parameters:
        raise Unsuitable("it needs a CPU figure for a processor that has a tracked demand and traffic")
    return Estimate("utilization", tuple(parameters), np.array(values), block_diag(*covariances))
