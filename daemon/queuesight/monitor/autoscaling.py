"""Learn what each tier bears, and plan its replicas for each horizon."""

from collections.abc import Mapping
from operator import itemgetter
from statistics import fmean
from typing import NamedTuple

from queuesight.capacity import rushes, targets, trial
from queuesight.capacity.forecast import Forecaster, predict
from queuesight.capacity.limits import Limits
from queuesight.capacity.replicas import enough_replicas
from queuesight.capacity.scaling import Enough, Situation, plan_replicas, reasons_of
from queuesight.common.arrays import Floats
from queuesight.common.frozen import replace
from queuesight.estimation.estimate import Estimate
from queuesight.model.network import Network
from queuesight.monitor.observation import Observation
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import Scaling
from queuesight.monitor.vitals import strain_of, vitals_of
from queuesight.solver.means import Solution

OUTAGE = 3_600.0  # seconds for which traffic that has stopped may be an outage, and come back all at once


class Needed(NamedTuple):
    replicas: Mapping[str, dict[str, int]] = {}  # by horizon and processor
    reasons: Mapping[str, str] = {}  # by processor


def scale(
    setup: Setup,
    scaling: Scaling,
    forecaster: Forecaster,
    observation: Observation,
    estimate: Estimate,
    solution: Solution,
    limits: Limits | None,
) -> tuple[Scaling, Needed]:
    """With no `limits` the model isn't asked, and only a tier whose CPU is measured gets a number."""
    network, settings, seconds = estimate.network, setup.service.capacity, setup.seconds
    strains = (*scaling.strains, strain_of(observation.condition))[-max(round(60 / seconds), 1) :]
    now = vitals_of(observation, estimate, solution, fmean(strains), trusted=limits is not None)
    load = float(network.total_load(estimate.values))
    learned = scaling.targets
    if learned is None or scaling.processors != network.processors:
        fresh = targets.start(now, settings)
        learned = targets.carried_over(learned, scaling.processors, fresh, network.processors) if learned else fresh
        scaling = Scaling(network.processors, rushes=scaling.rushes)
    tried, daily = scaling.trial, scaling.rushes
    if observation.screened.signals:
        learned, tried = targets.learn(learned, now, tried, settings, seconds), trial.follow(tried, now, seconds)
    if observation.load_known:
        daily = rushes.follow(daily, load, now.time)

    sees_all = _sees_all_work(observation, network)
    situation = Situation(now, learned, tried, sees_all, *setup.service.replica_bounds, _by_the_model(estimate, limits))
    coming = {
        label: _coming(setup, forecaster, daily, load, now.time, ahead) for ahead, label in setup.service.horizons
    }
    planned = {  # what does for the most load needn't be solved again for less
        label: plan_replicas(scaling.plans.get(label), situation, growth, rush=rush)
        for label, (growth, rush) in sorted(coming.items(), key=itemgetter(1), reverse=True)
    }
    plans = {label: planned[label] for label in coming}

    shown = [
        (p, name) for p, name in enumerate(network.processors) if limits or network.cpu_signal(p, observation.seen)
    ]
    reasons, doubt = reasons_of(list(plans.values()), learned), "" if limits else "; the model is unreliable"
    counts = {label: plan.replicas.tolist() for label, plan in plans.items()}
    return replace(scaling, strains=strains, targets=learned, trial=tried, rushes=daily, plans=plans), Needed(
        {label: {name: replicas[p] for p, name in shown} for label, replicas in counts.items()},
        {name: reasons[p] + doubt for p, name in shown},
    )


def _coming(
    setup: Setup, forecaster: Forecaster, daily: rushes.Rushes, load: float, time: float, ahead: float
) -> tuple[float, bool]:
    """The growth of the load by the time that a replica could serve at a horizon, and whether it comes of a rush."""
    lead = max(ahead, setup.service.capacity.startup)
    usual = max(sum(predict(forecaster, lead, setup.seconds).tolist()), 0.0 if ahead else load)
    rush = rushes.expected(daily, time + lead)
    return max(usual, rush) / load if load else 1.0, rush > usual


def _by_the_model(estimate: Estimate, limits: Limits | None) -> Enough:
    network, sufficed = estimate.network, list[tuple[Floats, float]]()

    def enough(counts: Floats, growth: float, most: Floats) -> Floats:
        if not limits or any(growth <= higher and (counts >= fewer).all() for fewer, higher in sufficed):
            return counts
        found = enough_replicas(network, network.with_load(estimate.values, growth), limits, counts, most)
        if found is counts:
            sufficed.append((counts.copy(), growth))
        return found

    return enough


def _sees_all_work(observation: Observation, network: Network) -> bool:
    """Clients give up on a service that fails, and a replica that isn't scraped takes its requests out of sight."""
    unscraped = any(map(observation.screened.signals.get, network.addresses("unscraped")))
    has_stopped = observation.condition.name == "idle" and observation.time - observation.condition.since < OUTAGE
    return observation.load_known and not (observation.spared or unscraped or has_stopped)
