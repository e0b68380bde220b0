"""The present beside the normal, as the gauges show it."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift.causes import Baseline, Change
from queuesight.common.arrays import Ints
from queuesight.model.network import Network
from queuesight.monitor.models import baseline_of, tracked_model
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State
from queuesight.solver.means import Solution
from queuesight.solver.solution import solve


class Comparison(NamedTuple):
    """The present beside the normal, by subject."""

    baselines: dict[str, float]
    ratios: dict[str, float]


def compare_alerts(state: State) -> Comparison:
    """What can be said without the solver."""
    alerts = state.watch.alerts
    baselines = {subject: alert.before for subject, alert in alerts.items()}
    return Comparison(baselines, {subject: alert.now / alert.before for subject, alert in alerts.items()})


def compare(
    setup: Setup, state: State, baseline: Baseline | None = None, tracked: Solution | None = None
) -> Comparison:
    """An alert gives its own ratio, and any other subject has the tracker's. Models at hand save work."""
    normal = state.memory.normal
    if normal is None:
        return compare_alerts(state)
    baseline, tracked = baseline or baseline_of(setup, state, normal), tracked or solve(*tracked_model(setup, state))
    subjects, places = _subjects(setup.network, state.tracked)
    was, now = (np.concatenate([model.values, model.measurements])[places] for model in (baseline, tracked))
    was = np.maximum(was, 1e-12)
    baselines = dict(zip(subjects, was.tolist(), strict=True))
    ratios = {s: ratio for s, ratio in zip(subjects, (now / was).tolist(), strict=True) if not s.endswith(".think")}
    alerts = compare_alerts(state)
    return Comparison(alerts.baselines | baselines, ratios | alerts.ratios)


@lru_cache(256)
def _subjects(network: Network, tracked: tuple[str, ...]) -> tuple[tuple[str, ...], Ints]:
    """The parameters, and the cost of each tier that has several. The places are in values + measurements."""
    parts = Counter(network.processor_of(a) for a in tracked if network.slots[a].quantity in ("demand", "background"))
    tiers = [name for p, name in enumerate(network.processors) if parts[p] > 1]
    busy = len(network.values) + network.places(f"{name}.busy" for name in tiers)
    return (*tracked, *(f"{name}.cost" for name in tiers)), np.append(network.places(tracked), busy)


def tracked_change(setup: Setup, state: State, subject: str, comparison: Comparison) -> Change:
    """From the baseline of a subject to where the tracker has it."""
    network, change = setup.network, {}
    for address in state.tracked:
        quantity, tier = network.slots[address].quantity, network.processors[network.processor_of(address)]
        if address == subject or (subject == f"{tier}.cost" and quantity in ("demand", "background")):
            ratio = comparison.ratios[address]
            change[address] = ratio if quantity in ("demand", "calls") else (ratio - 1) * comparison.baselines[address]
    return change
