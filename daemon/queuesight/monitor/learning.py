"""Keep the history, the baseline that is fitted to it, and a tracker that goes with both."""

from collections.abc import Collection, Mapping, Sequence

from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.diagnosis.policy import Case
from queuesight.diagnosis.subjects import Finding, change_behind
from queuesight.estimation.acquisition import acquire
from queuesight.estimation.baseline import is_due, learn
from queuesight.estimation.causes import causes_of
from queuesight.estimation.fit import Fit
from queuesight.estimation.history import History, admit_oldest, relearn
from queuesight.estimation.nominal import nominal_of
from queuesight.model.network import INPUTS
from queuesight.model.readings import read
from queuesight.monitor.observation import Observation
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import Model
from queuesight.monitor.tracking import Tracked
from queuesight.quality.trust import FAR

DELAY, MOST_WAITING = 1_200.0, 80  # seconds, and windows: a regression is found before it could enter the history


def keep_up(setup: Setup, model: Model | None, observation: Observation, cases: Mapping[str, Case]) -> Model | None:
    """Take in the signals, and the parameters, that show for the first time. None if there is nothing to track."""
    if model and observation.redefined:
        model = _forget(setup, model, observation.redefined, observation, cases)
    tracked, signals = setup.choose(observation.seen)
    if not tracked:
        return None
    known = model.baseline.fit if model else Fit()
    same = model is not None and (model.tracked, model.baseline.signals) == (tracked, signals)
    fit = known if same else known.select(setup.network, tracked)
    if fit.lacks(tracked) and observation.condition.name != "idle" and not observation.missing:
        fit = acquire(
            setup.network,
            fit,
            tracked,
            read(setup.network, observation.window.values, observation.inputs),
            setup.seconds,
        )
    if same and fit is known:
        return model
    history = model.history if model else History()
    return rebuild(setup, model, history, fit, cases, observation.seen, observation.inputs, observation.time)


def rebuild(
    setup: Setup,
    earlier: Model | None,
    history: History,
    fit: Fit,
    cases: Mapping[str, Case],
    seen: Collection[str],
    inputs: Floats,
    time: float,
) -> Model:
    """Fit the baseline from `fit` on, and start the tracker at it, with a step for each of the `cases`."""
    (tracked, signals), network = setup.choose(seen), setup.network
    baseline = learn(network, history, fit, signals, inputs, setup.seconds)
    nominal = nominal_of(causes_of(network, tracked, signals, setup.seconds), baseline, inputs)
    steps = (change_behind(nominal, subject, case.before, case.after, case.since) for subject, case in cases.items())
    tracker = setup.service.tracker_of(tracked, setup.seconds)
    belief = tracker.start(nominal, time, earlier and earlier.belief, [step for step in steps if step])
    return Model(tracked, history, baseline, belief, earlier.windows if earlier else 0)


def remember(
    setup: Setup, model: Model, observation: Observation, tracked: Tracked, findings: Sequence[Finding]
) -> tuple[Model, list[Event]]:
    """Keep a window unless something is amiss, and fit the baseline again when the history has grown."""
    waiting, network, warm = model.waiting, setup.network, tracked.warm
    if rises := [finding.since for finding in findings if finding.size(finding.now) > setup.service.drift.tolerance]:
        waiting = waiting.take(waiting.times < min(rises))
    elif tracked.outcome == "tracked" and not observation.missing and (observation.steady or not warm):
        waiting = waiting.append(observation.time, _row(setup, observation, tracked))
    keep = min(round(DELAY / setup.seconds), MOST_WAITING) * warm
    history, waiting = admit_oldest(model.history, network, waiting, keep, setup.seconds)
    has_warmed, has_grown = setup.is_warm(model) and not warm, history is not model.history
    model = replace(model, history=history, waiting=waiting)
    if has_warmed or (has_grown and is_due(model.baseline, network, history)):
        baseline = learn(
            network, history, model.baseline.fit, model.baseline.signals, observation.inputs, setup.seconds
        )
        model = replace(model, baseline=baseline)
        # During warm-up the baseline is still finding its level, and no departure from it means anything.
        nominal = setup.nominal(model, observation.inputs)
        model = replace(
            model, belief=setup.tracker(model).rebase(model.belief, nominal, observation.time, afresh=not warm)
        )
    return model, [Event(observation.time, "baseline", detail="warm-up is over; the baseline is set")] * has_warmed


def forget_mended(setup: Setup, model: Model, observation: Observation, tracked: Tracked) -> Model:
    """Trust has come back. A signal that is far below its baseline was mended, and that baseline was of the fault."""
    causes = tracked.sensor.nominal.causes
    linear = tracked.sensor.at_baseline()
    mended = [causes.signals[s] for s in linear.signals[linear.ratio < 1 / FAR]]
    return _forget(setup, model, mended, observation, {}) if mended else model


def _forget(
    setup: Setup, model: Model, signals: Collection[str], observation: Observation, cases: Mapping[str, Case]
) -> Model:
    table = model.history.table.select([column for column in model.history.table.columns if column not in signals])
    history = relearn(replace(model.history, table=table))
    return rebuild(
        setup, model, history, model.baseline.fit, cases, observation.seen, observation.inputs, observation.time
    )


def _row(setup: Setup, observation: Observation, tracked: Tracked) -> dict[str, float]:
    """A window as the history keeps it: with the inputs that were carried forward, and the think times."""
    network, seen, estimate = setup.network, observation.seen, tracked.estimate
    row = {address: seen[address] for address in network.addresses(*INPUTS) if address in seen}
    thinks = [address for address in network.addresses("think") if address in estimate.nominal.causes.tracked]
    return row | {a: float(estimate.values[network.slots[a].place]) for a in thinks} | dict(observation.window.values)
