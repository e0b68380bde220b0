"""The models that a state holds: the tracked one, the normal one, and the normal one with its drift."""

import numpy as np

from queuesight.analysis.capacity.interval import Uncertainty
from queuesight.analysis.capacity.limits import Limits
from queuesight.analysis.drift.causes import Baseline, apply, baseline_at
from queuesight.analysis.normal.normal import Normal
from queuesight.common.arrays import Floats
from queuesight.model.network import Network
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State
from queuesight.solver.solution import at_own_load
from queuesight.tracking.kalman import Gaussian
from queuesight.tracking.tracker import Anchor

ANCHOR_ERROR = 0.01  # relative: what a parameter may be off its normal while nothing is wrong


def untracked_values(setup: Setup, state: State) -> Floats:
    """All that the tracker is given: the inputs, the habits, and any drift that no tracked parameter can hold."""
    network, values, normal = setup.network, setup.inputs(state), state.memory.normal
    if normal is None:
        return values
    values = _with_drift(network, state, normal.fit.with_habits(network, values))
    values[network.spans["reference_rate"]] = 0  # its demands are those at the present load
    return values


def tracked_model(setup: Setup, state: State, windows: int = 0) -> tuple[Network, Floats]:
    """The model as it is believed to be so many windows on, under the latest inputs."""
    values = untracked_values(setup, state)
    if state.belief is None:
        return setup.network, values
    network, values = setup.tracker(state).ahead(state.belief, values, windows)
    values[network.spans["reference_rate"]] = state.reference_rates or 0
    return network, values


def traffic(setup: Setup, state: State) -> Floats:
    """The inputs, with the tracked think times, and the first estimates of what the normal doesn't have yet."""
    values, tracker = setup.inputs(state), setup.tracker(state)
    values[tracker.places] = tracker.mean(state.known().bank)
    return values


def baseline_of(setup: Setup, state: State, normal: Normal) -> Baseline:
    return baseline_at(setup.network, normal, state.tracked, traffic(setup, state), setup.seconds)


def expected_values(setup: Setup, state: State, normal: Normal) -> Floats:
    """The normal model, with the drift that has been found."""
    return _with_drift(setup.network, state, normal.fit.apply(setup.network, traffic(setup, state)))


def limits_in(setup: Setup, state: State) -> Limits:
    """The service's, with what has been learned of its percentiles."""
    normal, limits = state.memory.normal, setup.service.limits
    return limits._replace(corrections=normal.corrections) if normal else limits


def anchor_of(setup: Setup, state: State) -> Anchor | None:
    """What the tracker returns to after a transient. A drift whose cause is in doubt leaves it nothing sure."""
    network, normal, alerts = setup.network, state.memory.normal, state.watch.alerts
    if normal is None or state.settling or not normal.fit.parameters:
        return None
    if not set(normal.fit.parameters) <= set(state.tracked):  # the normal is yet to be rebuilt
        return None
    if any(subject.endswith(".cost") and alert.cause != subject for subject, alert in alerts.items()):
        return None
    fit, places = normal.fit, network.places(normal.fit.parameters)
    mean = np.maximum(at_own_load(network, expected_values(setup, state, normal))[places], 1e-9)
    factors = np.where([address.endswith(".demand") for address in fit.parameters], mean / fit.estimate.mean, 1.0)
    covariance = fit.estimate.covariance * np.outer(factors, factors) + np.diag((ANCHOR_ERROR * mean) ** 2)
    for alert in alerts.values():
        error = alert.error * mean * np.isin(fit.parameters, list(alert.change))
        covariance += np.outer(error, error)
    return Anchor(np.array([state.tracked.index(address) for address in fit.parameters]), Gaussian(mean, covariance))


def uncertainty_of(setup: Setup, state: State, values: Floats) -> Uncertainty:
    """`values` are the tracked model's."""
    network, normal, tracker = setup.network, state.memory.normal, setup.tracker(state)
    hidden_cpu, departure = np.zeros(len(network.entries)), np.zeros(len(values))
    if normal is None or not normal.fit.parameters:
        covariance = tracker.estimate(state.known()).covariance
        return Uncertainty(values, tracker.places, covariance, departure, 0.0, False, hidden_cpu, setup.seconds)
    expected, places = expected_values(setup, state, normal), network.places(normal.fit.parameters)
    present = np.maximum(at_own_load(network, expected)[places], 1e-12)
    departure[places] = (values[places] - present) * expected[places] / present
    for subject, alert in state.watch.alerts.items():
        if subject.endswith(".latency") and alert.cause.endswith(".delay"):
            hidden_cpu[network.slots[alert.cause].owner] = max(alert.change[alert.cause], 0.0)
    curved = bool(expected[network.spans["reference_rate"]].any())
    return Uncertainty(
        expected, *normal.fit.uncertainty(network), departure, normal.highest_load, curved, hidden_cpu, setup.seconds
    )


def _with_drift(network: Network, state: State, values: Floats) -> Floats:
    for alert in state.watch.alerts.values():
        values = apply(network, values, alert.change)
    return values
