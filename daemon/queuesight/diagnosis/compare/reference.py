"""The model of BEFORE, against which both sides are measured."""

from dataclasses import replace

import numpy as np

from queuesight.common.arrays import evenly
from queuesight.diagnosis.compare.gap import typical
from queuesight.estimation.acquisition import acquire
from queuesight.estimation.baseline import Baseline, learn
from queuesight.estimation.causes import Causes
from queuesight.estimation.fit import Fit
from queuesight.estimation.history import MAX_ROWS, History
from queuesight.estimation.kalman import Gaussian
from queuesight.estimation.table import Table
from queuesight.model.network import Network
from queuesight.model.readings import read

IDLE = 0.005  # cores that a replica usually uses with no requests, give or take as much
IDLE_DOUBT = 0.2  # of idle CPU that a straight line shows: a cost that falls with load looks the same
CURVED = 12.0  # a chi-square of the demand curve's two terms, which chance passes one time in 400


def fit_reference(causes: Causes, known: Table, *, side_by_side: bool) -> Baseline:
    """A canary often runs far below any load that BEFORE has seen.

    Out there, a demand curve and idle CPU that offset each other in the data no longer do, so each is kept only if the
    data shows it.
    """
    network, known = causes.network, known.take(evenly(np.arange(len(known)), MAX_ROWS))
    inputs, measured = typical(network, known)
    signals = {
        address: value for address, value in network.named(measured).items() if value > 0 and address in causes.signals
    }
    first = acquire(network, Fit(), causes.tracked, read(network, signals, inputs), causes.seconds * len(known))

    def fitted(start: Fit, *, curves: bool) -> Baseline:
        return learn(network, History(known), start, causes.signals, inputs, causes.seconds, curves=curves)

    def plainest(start: Fit) -> Baseline:
        baseline = fitted(start, curves=True)
        if _curvature(network, baseline.fit) > CURVED:
            return baseline
        straight = fitted(start, curves=False) if baseline.fit.learned else baseline
        return replace(straight, fit=_with_doubt_of_idle_cpu(network, straight.fit))

    if not side_by_side:
        return fitted(first, curves=True)
    baseline = plainest(first)
    modest = _with_little_idle_cpu(network, baseline.fit)
    return plainest(modest) if modest else baseline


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
