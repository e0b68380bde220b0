"""The model of BEFORE, against which both sides are measured."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from queuesight.analysis.normal.fit import Fit
from queuesight.analysis.normal.history import MAX_ROWS, History
from queuesight.analysis.normal.normal import Normal, first_fit, learn
from queuesight.analysis.normal.table import Table
from queuesight.calibration.least_squares import find_scale
from queuesight.calibration.problem import Problem, evenly
from queuesight.common.arrays import Floats
from queuesight.common.window import Window
from queuesight.model.guesses import typical_sizes
from queuesight.model.network import Network
from queuesight.solver.differences import differences
from queuesight.solver.sensitivity import STEP, full_scale_of
from queuesight.tracking.kalman import Gaussian
from queuesight.tracking.noise import Noise, select

IDLE = 0.005  # cores that a replica usually uses with no requests, give or take as much
IDLE_DOUBT = 0.2  # of idle CPU that a straight line shows: a cost that falls with load looks the same
CURVED = 12.0  # a chi-square of the demand curve's two terms, which chance passes one time in 400


def fit_reference(
    network: Network,
    tracked: tuple[str, ...],
    signals: tuple[str, ...],
    known: Table,
    seconds: float,
    *,
    side_by_side: bool,
) -> tuple[Normal, Floats]:
    """Also returns the values that go with it.

    A canary often runs far below any load that BEFORE has seen. Out there, a demand curve and idle CPU that offset
    each other in the data no longer do, so each is kept only if the data shows it.
    """
    known = known.take(evenly(np.arange(len(known)), MAX_ROWS))
    first, base = _first_fit(network, tracked, signals, known, seconds)

    def fitted(start: Fit, *, curves: bool) -> Normal:
        return learn(network, History(known), start, select(Noise(), signals), base, seconds, curves=curves)[0]

    def plainest(start: Fit) -> Normal:
        normal = fitted(start, curves=True)
        if _curvature(network, normal.fit) > CURVED:
            return normal
        straight = fitted(start, curves=False) if normal.fit.learned else normal
        return replace(straight, fit=_with_doubt_of_idle_cpu(network, straight.fit))

    if not side_by_side:
        return fitted(first, curves=True), base
    normal = plainest(first)
    modest = _with_little_idle_cpu(network, normal.fit)
    return plainest(modest) if modest else normal, base


def typical_row(network: Network, rows: Floats) -> Floats:
    """The middle row's sizes, under the mean load of the rows that have those replicas."""
    middle, replicas = rows[np.argsort(network.total_load(rows))[len(rows) // 2]].copy(), network.spans["replicas"]
    loads = slice(network.spans["rate"].start, network.spans["users"].stop)
    middle[loads] = rows[(rows[:, replicas] == middle[replicas]).all(axis=1), loads].mean(axis=0)
    return np.asarray(middle)


def _first_fit(
    network: Network, tracked: tuple[str, ...], signals: Sequence[str], table: Table, seconds: float
) -> tuple[Fit, Floats]:
    """Also returns the values that go with it. A first guess may be far off, so it begins with a rough fit."""
    rows = zip(table.times, table.cells, strict=True)
    windows = [
        Window(time, {c: v for c, v in zip(table.columns, row, strict=True) if np.isfinite(v)}) for time, row in rows
    ]
    problem = Problem.from_guesses(network, tracked, windows, seconds)
    base, places = problem.values.copy(), network.places(tracked)
    base[places] = rough = find_scale(problem)
    typical = typical_row(network, table.conditions(network, base))
    steps = STEP * np.maximum(rough, 1e-9)
    _, changes = differences(network, typical[None], places, steps, wanted=network.places(signals))
    full_scale = full_scale_of(changes[:, 0].T / steps, rough, typical_sizes(network, tracked))
    shown = {address: scale for address, scale in zip(tracked, full_scale.tolist(), strict=True) if scale > 0}
    fit = first_fit(network, shown, dict(zip(tracked, rough.tolist(), strict=True)))
    return fit, base


def _curvature(network: Network, fit: Fit) -> float:
    """Wald's statistic against demands that don't follow load."""
    places, covariance = fit.uncertainty(network)
    curve = (places >= network.spans["elasticity"].start) & (places < network.spans["contention"].stop)
    terms = fit.apply(network, network.values)[places[curve]]
    return float(terms @ np.linalg.solve(covariance[np.ix_(curve, curve)], terms))


def _with_little_idle_cpu(network: Network, fit: Fit) -> Fit | None:
    """A canary is often nearly idle, so its idle CPU matters, and steady load doesn't show that.

    It is taken to be what the configuration says, and a little more. None if the data shows it, or denies that.
    """
    usual = network.values[network.places(fit.parameters)] + IDLE
    error = np.sqrt(fit.estimate.covariance.diagonal())
    idle = np.isin(fit.parameters, network.addresses("background"))
    assumed = idle & (error > usual / 2) & (fit.estimate.mean - usual < 2 * error)
    if not assumed.any():
        return None
    spread = np.maximum(IDLE, usual / 4)
    return replace(fit, guess=np.where(assumed, usual, fit.guess), spread=np.where(assumed, spread, fit.spread))


def _with_doubt_of_idle_cpu(network: Network, fit: Fit) -> Fit:
    doubt = IDLE_DOUBT * fit.estimate.mean * np.isin(fit.parameters, network.addresses("background"))
    return replace(fit, estimate=Gaussian(fit.estimate.mean, fit.estimate.covariance + np.diag(doubt**2)))
