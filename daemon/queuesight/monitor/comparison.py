"""The present beside the normal, as the gauges show it."""

from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift import attribution, evidence
from queuesight.analysis.drift.causes import Baseline, Change
from queuesight.analysis.drift.levels import amount_of
from queuesight.monitor.models import baseline_of, tracked_model
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State
from queuesight.solver.solution import solve


class Comparison(NamedTuple):
    """The present beside the normal, by subject."""

    baselines: dict[str, float]
    ratios: dict[str, float]
    detectable: dict[str, float]  # the least ratio that would now be found


def compare_alerts(state: State) -> Comparison:
    """What can be said without the solver."""
    alerts = state.watch.alerts
    baselines = {subject: alert.before for subject, alert in alerts.items()}
    return Comparison(baselines, {subject: alert.now / alert.before for subject, alert in alerts.items()}, {})


def compare(setup: Setup, state: State, baseline: Baseline | None = None) -> Comparison:
    """An alert gives its own ratio, and any other subject has the tracker's. A `baseline` at hand saves work."""
    normal = state.memory.normal
    if normal is None:
        return compare_alerts(state)
    baseline = baseline or baseline_of(setup, state, normal)
    network, values = tracked_model(setup, state)
    measurements = solve(network, values).measurements

    parts = [cause for cause in baseline.causes if cause.tracked and cause.quantity in ("demand", "background")]
    hosts = np.bincount([cause.processor for cause in parts], minlength=len(network.processors))
    costs = [f"{name}.cost" for name, count in zip(network.processors, hosts, strict=True) if count > 1]
    baselines, ratios = {}, {}
    for subject in (*state.tracked, *costs):
        baselines[subject] = max(amount_of(baseline, subject, baseline.values, baseline.measurements), 1e-12)
        if not subject.endswith(".think"):
            ratios[subject] = amount_of(baseline, subject, values, measurements) / baselines[subject]
    alerts = compare_alerts(state)
    return Comparison(alerts.baselines | baselines, ratios | alerts.ratios, _detectable(setup, state, baseline))


def tracked_change(setup: Setup, state: State, subject: str, comparison: Comparison) -> Change:
    """From the baseline of a subject to where the tracker has it."""
    network, change = setup.network, {}
    for address in state.tracked:
        quantity, tier = network.slots[address].quantity, network.processors[network.processor_of(address)]
        if address == subject or (subject == f"{tier}.cost" and quantity in ("demand", "background")):
            ratio = comparison.ratios[address]
            change[address] = ratio if quantity in ("demand", "calls") else (ratio - 1) * comparison.baselines[address]
    return change


def _detectable(setup: Setup, state: State, baseline: Baseline) -> dict[str, float]:
    normal, recent, tolerance = state.memory.normal, state.watch.recent, setup.service.drift.tolerance
    if normal is None or state.settling or not len(recent):
        return {}
    sizes = attribution.detectable(
        baseline, evidence.weigh(recent, state.white, normal, baseline, tolerance), tolerance
    )
    ratios = {}
    for cause, size, direction in zip(baseline.causes, sizes.tolist(), baseline.directions, strict=True):
        if cause.tracked and cause.quantity != "think" and np.isfinite(size):
            place = setup.network.slots[cause.members[0]].place
            ratios[cause.name] = 1 + size * float(direction[place] / baseline.values[place])
    return ratios
