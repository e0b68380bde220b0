"""Keep the long memory, and the normal that is fitted to it."""

import math
from collections.abc import Mapping

from queuesight.analysis import means
from queuesight.analysis.drift import evidence
from queuesight.analysis.drift.causes import Change, apply, causes_of
from queuesight.analysis.drift.evidence import SPANS, Recent
from queuesight.analysis.normal import normal as normals
from queuesight.analysis.normal.fit import Fit
from queuesight.analysis.normal.history import LEARNING, History, admit, relearn
from queuesight.analysis.screening import Screened
from queuesight.analysis.trust import FAR, REGAINED
from queuesight.common import robust
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.model.network import INPUTS, MEASUREMENTS
from queuesight.model.readings import read
from queuesight.monitor.models import tracked_model, traffic
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages.filtering import Filtered, Present
from queuesight.monitor.state import Memory, State
from queuesight.tracking.noise import select


def imply_means(setup: Setup, state: State, screened: Screened) -> tuple[State, Screened]:
    """Add a mean latency where there are only percentiles. One that is now taken otherwise needs a new normal."""
    network, signals = setup.network, screened.signals
    if not state.bases and not network.percentiles_among(signals):
        return state, screened
    bases = means.choose_bases(network, signals, state.bases, {*setup.service.signals, *state.last.accepted})
    implied = means.implied_means(
        network, signals, bases, read(network, signals, tracked_model(setup, state)[1]).values
    )
    changed = [mean for mean, basis in state.bases.items() if bases[mean].signals != basis.signals]
    state = replace(state, bases=bases, last=replace(state.last, accepted=state.last.accepted | implied))
    return _forget(setup, state, changed) if changed else state, screened._replace(signals=signals | implied)


def forget_mended(setup: Setup, state: State) -> State:
    """Trust has come back. A signal that is now far below its normal was mended, and that normal was of the fault."""
    normal, recent = state.memory.normal, state.watch.recent
    if normal is None or not len(recent):
        return state
    shifts = robust.median(recent.residuals[-REGAINED:])
    mended = [signal for signal, shift in zip(normal.scatter.signals, shifts, strict=True) if shift < -math.log(FAR)]
    return _forget(setup, state, mended) if mended else state


def _forget(setup: Setup, state: State, signals: list[str]) -> State:
    history = state.memory.history
    table = history.table.select([column for column in history.table.columns if column not in signals])
    memory = replace(state.memory, history=relearn(replace(history, table=table)))
    state = replace(state, memory=memory, watch=replace(state.watch, recent=Recent()))
    return rebuild(setup, replace(state, settling=setup.service.drift.warm_up)) if memory.normal else state


def row_of(setup: Setup, state: State, signals: Mapping[str, float]) -> dict[str, float]:
    """A window as the memory keeps it: with the inputs that were carried forward, and the tracked think times."""
    network, accepted = setup.network, state.last.accepted
    row = {address: accepted[address] for address in network.addresses(*INPUTS) if address in accepted}
    if thinks := [address for address in network.addresses("think") if address in state.tracked]:
        row |= zip(thinks, traffic(setup, state)[network.places(thinks)].tolist(), strict=True)
    return row | dict(signals)


def remember(
    setup: Setup, state: State, present: Present, filtered: Filtered, signals: Mapping[str, float]
) -> tuple[State, list[Event]]:
    """Add to the memory, and fit the normal again when it has grown. Warm-up ends with the first fit."""
    normal, history = state.memory.normal, state.memory.history
    if present.outcome != "tracked":
        return state, []
    if normal is None:
        if filtered.load_complete and not state.overload.spoils_latency:
            history = admit(history, setup.network, state.time, row_of(setup, state, signals), setup.seconds)
        state = replace(state, memory=Memory(history))
        if state.informative < setup.service.drift.warm_up:
            return state, []
        return rebuild(setup, state), [Event(state.time, "baseline", detail="warm-up is over; the baseline is set")]

    if set(setup.network.percentiles_among(signals)) - {*history.table.columns} and history.learned >= LEARNING:
        state = replace(state, memory=Memory(relearn(history), normal))  # to make room for a percentile that is new
    was_settling, state = state.settling > 0, _admit_oldest(setup, state)
    has_grown = state.memory.history is not history
    is_due = has_grown and normals.is_due(normal, setup.network, state.memory.history, state.watch.suspects_nothing)
    if is_due or (was_settling and not state.settling):
        return _learn(setup, state, state.memory.history, normal.fit), []
    return state, []


def keep_up(setup: Setup, state: State) -> State:
    """A signal or a parameter that has just shown for the first time has no normal yet."""
    normal = state.memory.normal
    if normal is None or (tuple(_shown(state)), _measured(setup, state)) == (
        normal.fit.parameters,
        normal.scatter.signals,
    ):
        return state
    return rebuild(setup, state)


def rebuild(setup: Setup, state: State, inherited: Fit | None = None) -> State:
    """Fit the normal for the present model, signals and parameters, keeping all of the old one that applies."""
    network, history, earlier = setup.network, state.memory.history, state.memory.normal
    signals, warm_up = _measured(setup, state), setup.service.drift.warm_up
    estimate = dict(zip(state.tracked, traffic(setup, state)[network.places(state.tracked)].tolist(), strict=True))
    fit = normals.first_fit(network, _shown(state), estimate, earlier.fit if earlier else inherited)
    news = earlier is not None and not (
        {*fit.parameters, *signals} <= {*earlier.fit.parameters, *earlier.scatter.signals}
    )
    settling = warm_up if news else max(state.settling, warm_up - history.windows)

    causes = {cause.name: cause for cause in causes_of(network, state.tracked, signals)}
    alerts = {
        subject: alert
        for subject, alert in state.watch.alerts.items()
        if alert.cause in causes
        and alert.change.keys() <= network.slots.keys()
        and (subject in network.slots or subject.removesuffix(".cost") in network.processors)
    }
    watch = replace(state.watch, alerts=alerts, suspects={})
    state = replace(state, white=select(state.white, signals), settling=settling, watch=watch, reference_rates=())
    state = replace(state, detectable={})
    return _learn(setup, state, relearn(history) if news else history, fit)


def make_normal(setup: Setup, state: State, changes: Mapping[str, Change]) -> State:
    """Accept these changes, by subject."""
    assert state.memory.normal is not None
    network, fit = setup.network, state.memory.normal.fit
    before = after = fit.apply(network, traffic(setup, state))
    for change in changes.values():
        after = apply(network, after, change)
    fit, history = normals.accept_change(fit, state.memory.history, network, before, after)
    alerts = {subject: alert for subject, alert in state.watch.alerts.items() if subject not in changes}
    watch = replace(state.watch, alerts=alerts, suspects={}, recent=Recent())
    return _learn(setup, replace(state, watch=watch), history, fit)


def _admit_oldest(setup: Setup, state: State) -> State:
    """Windows enter once they are too old to be evidence. While settling, there is no alert to wait for."""
    network, recent, history, settling = setup.network, state.watch.recent, state.memory.history, state.settling
    kept, most = (1, 1) if settling and not state.watch.alerts else (SPANS[-1], history.block)
    while len(recent) >= kept + most:
        block, recent = evidence.oldest_block(recent, network, most, setup.seconds)
        if not block.abnormal[0]:
            row = evidence.summarize(block, network, state.white)
            history = admit(history, network, float(block.table.times[-1]), row, setup.seconds, len(block))
            settling = max(settling - len(block), 0)
    if recent is state.watch.recent:
        return state
    memory = state.memory if history is state.memory.history else replace(state.memory, history=history)
    return replace(state, memory=memory, settling=settling, watch=replace(state.watch, recent=recent))


def _learn(setup: Setup, state: State, history: History, fit: Fit) -> State:
    values = traffic(setup, state)
    normal, white = normals.learn(setup.network, history, fit, state.white, values, setup.seconds)
    recent = evidence.restate(state.watch.recent, setup.network, normal, values, setup.seconds)
    watch = replace(state.watch, recent=recent)
    return replace(state, memory=Memory(history, normal), white=white, watch=watch, calm=None)


def _shown(state: State) -> dict[str, float]:
    """The full scale of each parameter that some signal has shown. A think time is traffic, and has no normal."""
    scales = zip(state.tracked, state.known().full_scale.tolist(), strict=True)
    return {address: scale for address, scale in scales if scale > 0 and not address.endswith(".think")}


def _measured(setup: Setup, state: State) -> tuple[str, ...]:
    return tuple(address for address in setup.network.addresses(*MEASUREMENTS) if address in state.last.accepted)
