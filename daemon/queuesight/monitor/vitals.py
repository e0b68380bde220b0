"""What a window shows to whoever scales the service."""

from collections.abc import Mapping

import numpy as np

from queuesight.capacity.scaling import EASY
from queuesight.capacity.trial import Vitals
from queuesight.diagnosis.condition import HURTING, Condition
from queuesight.estimation.estimate import Estimate
from queuesight.model.network import LATENCIES, Network
from queuesight.monitor.observation import Observation
from queuesight.solver.means import Solution
from queuesight.solver.solution import full_resource, resources

WORST = 3.0  # the strain of an outage
UNMODELLED = 2.0  # times the CPU that the model gives requests


def strain_of(condition: Condition) -> float:
    """Of one window. A hurt that no objective measures counts in full."""
    if condition.name in HURTING and condition.strain <= 1:
        return WORST
    return min(condition.strain, WORST)


def vitals_of(
    observation: Observation, estimate: Estimate, solution: Solution, strain: float, *, trusted: bool
) -> Vitals:
    """A CPU that isn't measured is as busy as the model says."""
    network, values, count = estimate.network, estimate.values, len(estimate.network.processors)
    measured, modelled = observation.measured.utilization[:count], np.minimum(solution.utilization[:count], 1.0)
    utilization = np.where(measured > 0, measured, modelled)
    idle = (values if trusted else network.values)[network.spans["background"]]
    background = np.minimum(idle / network.usable_cores(values), utilization)
    # Where load has all but stopped, most of what is measured is idle CPU that the model may not know of.
    requests = np.minimum(
        utilization - background, UNMODELLED * np.maximum(modelled - background, 0) if trusted else np.inf
    )
    replicas = values[network.spans["replicas"]]
    now = Vitals(observation.time, replicas, utilization, background, requests, strain, 0.0, 0.0, 0)
    if strain < EASY:
        return now
    served, latency = _as_users_see_it(network, observation.measured.signals)
    return now._replace(served=served, latency=latency, culprit=_culprit(estimate, solution, observation.condition))


def _as_users_see_it(network: Network, signals: Mapping[str, float]) -> tuple[float, float]:
    """The good requests a second, and the mean of whichever latencies are measured."""
    entries = network.loaded
    requests = sum(signals.get(f"{entry}.throughput", signals.get(f"{entry}.rate", 0.0)) for entry in entries)
    latencies = [signals[a] for entry in entries for quantity in LATENCIES if (a := f"{entry}.{quantity}") in signals]
    return requests - sum(signals.get(f"{entry}.errors", 0.0) for entry in entries), float(np.mean(latencies or 0))


def _culprit(estimate: Estimate, solution: Solution, condition: Condition) -> int:
    """A pool or a limit that the model lacks shows as a delay beyond the baseline's, so that counts as waiting."""
    network, values, spans = estimate.network, estimate.values, estimate.network.spans
    if condition.full:
        names = resources(network, values)
        return network.processor_of(names[full_resource(network, np.isin(names, condition.full))])
    delayed = np.maximum(values[spans["delay"]] - estimate.nominal.values[spans["delay"]], 0)
    waits = solution.thread_wait + solution.cpu_time - values[spans["demand"]] + delayed
    return int(np.bincount(network.hosts, solution.measurements[spans["throughput"]] * waits).argmax())
