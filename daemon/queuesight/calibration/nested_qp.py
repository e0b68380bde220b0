"""The self-adjusting nested method of Liu and others: drop each experiment whose nest makes the residual jump.

Their nests go in the order given, so an outlier that comes early is absorbed while the program still has slack, and
the paper can only discard the first two. Here every experiment takes a turn as the last nest. With the relaxed
constraints of their section 5.2, that nest is the joint program, and its jump is what leaving it out would save.
"""

import itertools

import highspy
import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array

from queuesight.calibration.problem import Estimate, Problem, linear_covariance
from queuesight.calibration.single_qp import System, equations, minimize
from queuesight.common.arrays import Flags, Floats

JUMP = 8.0  # times the usual residual
LEAST_JUMP = 0.02**2  # for each equation: a miss of 2% is no outlier, however clean the others are
PRIMAL_SIMPLEX = 4
FEW = 12  # with more experiments than this, none can pull the fit far enough to hide its own residual


def fit(problem: Problem) -> Estimate:
    system = equations(problem)
    kept = np.ones(len(system.target), np.bool_)
    while (outliers := _outliers(problem, system, kept)).any():
        kept &= ~outliers
    design, target = system.design[kept], system.target[kept]
    x = minimize(design, target)
    residuals = design @ x - target

    # What the data leaves open is bounded exactly; noise widens that along the directions that the data does fix.
    low, high = _feasible_range(problem, design, x)
    covariance = linear_covariance(design / system.full_scale, residuals, system.full_scale)
    variances, axes = np.linalg.eigh(covariance / np.outer(system.full_scale, system.full_scale))
    margin = 1.96 * np.sqrt(axes**2 @ np.where(variances < 0.99, np.maximum(variances, 0), 0))
    return Estimate(
        "nested-qp",
        system.parameters,
        x * system.full_scale,
        covariance,
        outliers=tuple(problem.windows[w].time for w in np.unique(system.window[~kept])),
        ranges=(np.maximum(low - margin, 0) * system.full_scale, (high + margin) * system.full_scale),
    )


def _outliers(problem: Problem, system: System, kept: Flags) -> Flags:
    """The equations of the experiments to drop next."""

    def squares(rows: Flags) -> Floats:
        problem.check_time()
        return (system.design @ minimize(system.design[rows], system.target[rows]) - system.target) ** 2 * rows

    windows, everything = np.unique(system.window[kept]), len(np.unique(system.window))
    if len(windows) < 3 or len(windows) - 1 <= everything / 2:
        return np.zeros_like(kept)
    sizes = np.bincount(system.window)[windows]
    own = np.bincount(system.window, squares(kept))[windows]
    if len(windows) <= FEW and own.sum() > LEAST_JUMP * sizes.min():
        without = np.array([squares(kept & (system.window != w)).sum() for w in windows])
        best = int(without.argmin())
        if own.sum() - without[best] > LEAST_JUMP * sizes[best] and np.median(without) > JUMP * without[best]:
            return np.asarray(system.window == windows[best])
    # The median of a few residuals is a poor measure of noise, so then only a gross miss counts.
    wild = own / sizes > max(JUMP * float(np.median(own / sizes)), LEAST_JUMP if len(windows) > FEW else 0.1**2)
    return np.isin(system.window, windows[wild & (own >= own.max() / 4)])


def _feasible_range(problem: Problem, design: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The box around all x ≥ 0 that fit exactly as well: two linear programs for each that isn't pinned down."""
    _, sizes, axes = np.linalg.svd(np.linalg.qr(design, mode="r"))
    free = np.linalg.norm(axes[int(np.sum(sizes > 1e-9 * sizes[0])) :], axis=0) > 1e-7
    low, high = x.copy(), x.copy()
    if not free.any():
        return low, high
    # Identical equations are many under steady load, and independent ones suffice.
    _, triangle, order = qr(design.T, mode="economic", pivoting=True)
    matrix = csr_array(design[order[: int(np.sum(np.abs(triangle.diagonal()) > 1e-9 * abs(triangle[0, 0])))]])
    # HiGHS is used directly, since each program can then start from the last one's basis.
    program, size, fitted = highspy.Highs(), len(x), matrix @ x
    program.setOptionValue("output_flag", False)
    program.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)
    program.addVars(size, np.zeros(size), np.full(size, np.inf))
    program.addRows(len(fitted), fitted, fitted, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    for sign, i in itertools.product((-1, 1), np.flatnonzero(free).tolist()):
        if sign < 0 or low[i] > 1e-9:  # a zero in any earlier solution is already the least possible
            problem.check_time()
            program.changeColCost(i, sign)
            program.run()
            if program.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                vertex = np.maximum(program.getSolution().col_value, 0)
                low, high = np.minimum(low, vertex), np.maximum(high, vertex)
            else:
                low[i], high[i] = 0.0, max(high[i], 1.0)
            program.changeColCost(i, 0)
    return low, high
