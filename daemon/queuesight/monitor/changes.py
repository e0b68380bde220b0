"""What changes a state between windows: an acceptance, or a new configuration."""

from collections.abc import Collection
from dataclasses import replace

from queuesight.common.errors import InputError, unknown
from queuesight.common.events import Event
from queuesight.diagnosis.policy import alerts_among
from queuesight.diagnosis.subjects import change_behind, deviation_of, finding_for, ratios_of
from queuesight.estimation.baseline import accept_change
from queuesight.estimation.fit import Fit
from queuesight.estimation.history import History, refit_to
from queuesight.model.network import SIZES
from queuesight.monitor.learning import rebuild
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State
from queuesight.quality.screening import LastReadings


def accept(setup: Setup, state: State, subjects: Collection[str]) -> tuple[State, list[Event]]:
    """Make the present level of these subjects, or else of all that are drifting, their baseline."""
    if (model := state.model) is None or not setup.is_warm(model):
        raise InputError(f"{setup.name} is still warming up, and has no baseline")
    estimate, time = setup.estimate(model, inputs := setup.inputs(state.observed.last), state.time), state.time
    nominal, changes, flow = estimate.nominal, estimate.changes, estimate.flow()
    valid, subjects = [*ratios_of(nominal, (), flow), *state.cases], list(subjects or alerts_among(state.cases))
    for subject in sorted(set(subjects).difference(valid)):
        raise InputError(unknown("parameter", subject, valid))

    findings = [finding_for(nominal, changes, flow, subject) for subject in subjects]
    cases = {subject: case for subject, case in state.cases.items() if subject not in subjects}
    if accepted := [change for change in changes if any(change in finding.changes for finding in findings)]:
        before, after = (nominal.at_reference_rates(deviation_of(nominal, own)) for own in ((), accepted))
        fit, history = accept_change(model.baseline.fit, model.history, setup.network, before, after)
        model = rebuild(setup, model, history, fit, cases, state.observed.last.accepted, inputs, time)
    since = {subject: case.since for subject, case in state.cases.items()}
    events = [
        Event(time, "drift_accepted", f.subject, f.before, f.shifted, since.get(f.subject, time)) for f in findings
    ]
    return replace(state, model=model, cases=cases, planning=replace(state.planning, room=None)), events


def adopt(setup: Setup, state: State, history: History, fit: Fit | None) -> State:
    """Go on from the state of an earlier configuration or release, keeping all that still applies."""
    network, observed = setup.network, state.observed
    queried = [address for address, signal in setup.service.signals.items() if signal.query]
    queried += {a.removesuffix("throughput") + "rate" for a in queried} & network.slots.keys()  # as screening names it
    # A size that was once reported must not override the new file. If it still is, it comes back.
    kept = set(queried or network.slots).difference(network.addresses(*SIZES))
    bases = {mean: basis for mean, basis in observed.bases.items() if kept.issuperset(basis.signals)}
    last = LastReadings({a: value for a, value in observed.last.accepted.items() if a in kept or a in bases})
    observed = replace(
        observed,
        last=last,
        bases=bases,
        sliding=(),
        requests=tuple(request for request in observed.requests if request.entry in network.entries),
        levels={address: level for address, level in observed.levels.items() if address in kept},
        outcomes={address: outcomes for address, outcomes in observed.outcomes.items() if address in kept},
    )
    tracked, planning = setup.choose(last.accepted)[0], replace(state.planning, room=None)
    if fit is None or not tracked:
        return replace(state, observed=observed, model=None, cases={}, planning=planning)
    inputs, history = setup.inputs(last), refit_to(history, network)
    model = rebuild(
        setup, state.model, history, fit.select(network, tracked), state.cases, last.accepted, inputs, state.time
    )
    nominal = setup.nominal(model, inputs)
    cases = {
        s: case for s, case in state.cases.items() if change_behind(nominal, s, case.before, case.after, case.since)
    }
    return replace(state, observed=observed, model=model, cases=cases, planning=planning)
