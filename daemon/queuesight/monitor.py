"""The pipeline that turns one service's windows into reports.

`Monitor.step` does no I/O and reads no clock, so the daemon, a replay and the tests all get the same from it.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from queuesight.analysis import drift, forecast, recalibration
from queuesight.analysis.capacity import Headroom
from queuesight.analysis.drift import Drift, Level
from queuesight.analysis.outlook import Outlook, look_ahead
from queuesight.analysis.recalibration import COOL_DOWN, Pending
from queuesight.analysis.screening import screen
from queuesight.arrays import Floats
from queuesight.calibration.problem import never
from queuesight.errors import InputError, unknown
from queuesight.events import Event
from queuesight.model.network import INPUTS, MEASUREMENTS, Network
from queuesight.model.readings import pool, read
from queuesight.model.solver import Solution, solve
from queuesight.report import Report, describe_parameters
from queuesight.service import Service
from queuesight.state import State, carry_over
from queuesight.tracking.tracker import Belief, Step, Tracker
from queuesight.window import Window

MAX_REQUESTS = 2_000  # kept for the methods that work on single requests
MAX_SLIDING = 500  # windows
ENOUGH_REQUESTS = 3.0  # in a window, for it to count toward warm-up and drift


class Monitor:
    def __init__(self, name: str, service: Service, window: float, state: State | None = None) -> None:
        """`state` must be one that this same `service` produced; `adopt` takes any other."""
        self.name, self.service, self.window, self.network = name, service, window, service.network
        self.state = state or State()
        if state is None and (service.track or service.signals):
            self.state = self._choose(self.state)

    @property
    def tracker(self) -> Tracker:
        return self._tracker(self.state)

    @property
    def recalibrates_next(self) -> bool:
        """Might the next step be a slow one?"""
        pending, wanted = self.state.pending, self.service.recalibration.windows
        return wanted == 1 or (pending is not None and len(pending.windows) + 1 >= wanted)

    def adopt(self, state: State) -> None:
        """Go on from the state of an earlier configuration, keeping all that still applies."""
        slots = self.network.slots
        accepted = {a: v for a, v in state.memory.accepted.items() if a in slots and self._expects(a)}
        requests = tuple(request for request in state.requests if request.entry in self.network.entries)
        memory = replace(state.memory, accepted=accepted, held={})
        self.state = self._choose(replace(state, memory=memory, requests=requests, sliding=(), held={}), anew=True)

    def rewind(self) -> None:
        """The clock has stepped back: take the next window whatever its time."""
        self.state = replace(self.state, time=0.0, pending=None, calm_until=0.0, requests=())

    def model(self) -> tuple[Network, Floats]:
        """The model as it is now believed to be, under the latest inputs."""
        inputs = self._inputs(self.state)
        return (self.network, inputs) if self.state.belief is None else self.tracker.ahead(self.state.belief, inputs)

    def step(self, window: Window, expired: Callable[[], bool] = never) -> Report | None:
        """Take in a window. One that isn't newer than the last is ignored, and gives None.

        A recalibration gives up once `expired()` is true.
        """
        if self.state.time is not None and window.time <= self.state.time:
            return None
        screened = screen(self.network, window.values, self.state.memory, self.window)
        requests = (self.state.requests + window.requests)[-MAX_REQUESTS:]
        state = replace(self.state, time=window.time, memory=screened.memory, requests=requests)
        if screened.memory.accepted.keys() != self.state.memory.accepted.keys():
            state = self._choose(state)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                self.state, report = self._track(state, screened.signals, screened.load_suspect, expired)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            self.state, report = self._restart(state, error)
        return replace(report, rejected=screened.rejected)

    def accept(self, subjects: Collection[str] = ()) -> list[Event]:
        """Make the present level of these subjects, or of all that are drifting, their baseline."""
        state = self.state
        if state.drift is None or state.belief is None or state.time is None:
            raise InputError(f"{self.name} is still warming up, and has no baseline")
        network, values = self.model()
        levels = self._levels(state, values, solve(network, values))
        for subject in subjects:
            if subject not in levels:
                raise InputError(unknown("parameter", subject, levels))
        estimate = self.tracker.estimate(state.belief)
        accepted, events = drift.accept(state.drift, subjects or state.drift.active, levels, estimate, state.time)
        self.state = replace(state, drift=accepted)
        return events

    def restate(self, report: Report) -> Report:
        """Bring a report up to date with a change that came between windows: a new baseline, or a new model."""
        network, values = self.model()
        levels = self._levels(self.state, values, solve(network, values)) if self.state.drift else {}
        now = self._report(self.state, report.outcome, {}, {}, None, levels, None, [])
        changed = ("parameters", "modes", "drift", "drift_ratios", "drift_since", "warming_up")
        return replace(report, **{name: getattr(now, name) for name in changed})

    def _tracker(self, state: State) -> Tracker:
        return self.service.tracker_of(state.tracked, self.window)

    def _expects(self, address: str) -> bool:
        signals = self.service.signals
        return address in signals or not any(signal.query for signal in signals.values())

    def _choose(self, state: State, anew: bool = False) -> State:
        """Settle what to track: the configured parameters, or those that the signals so far can determine."""
        signals = frozenset(self.service.signals) | frozenset(state.memory.accepted)
        tracked = self.service.parameters_for(signals)
        if not tracked:
            return replace(state, tracked=(), belief=None, drift=None, pending=None)
        if tracked == state.tracked and not anew:
            return state
        return carry_over(state, self._tracker(replace(state, tracked=tracked)))

    def _inputs(self, state: State) -> Floats:
        inputs, slots = self.network.values.copy(), self.network.slots
        for address, value in state.memory.accepted.items():
            if slots[address].quantity in INPUTS:
                inputs[slots[address].place] = value
        return inputs

    def _track(
        self, state: State, signals: dict[str, float], load_suspect: bool, expired: Callable[[], bool]
    ) -> tuple[State, Report]:
        assert state.time is not None
        network, inputs, time = self.network, self._inputs(state), state.time
        if state.belief is None:
            predicted = network.named(solve(network, inputs).measurements)
            return state, self._report(state, "empty", signals, predicted, None, {}, None, [])

        loads = [
            a for a in network.addresses("rate", "users") if a in state.memory.accepted or a in self.service.signals
        ]
        doubted = [address for address in loads if address not in signals]
        blind = load_suspect or (bool(loads) and doubted == loads)
        window = Window(time, {} if blind else signals)
        if self.service.tracker.sliding and not blind:
            count = min(max(round(self.service.tracker.sliding / self.window), 1), MAX_SLIDING)
            state = replace(state, sliding=(*state.sliding, window)[-count:])
            window = pool(network, state.sliding)
        tracker, before = self._tracker(state), state.belief
        step = tracker.step(before, read(network, window.values, inputs), network.places(doubted))
        predicted = network.named(step.predicted)
        mpard = recalibration.mpard(window.values, predicted, step.deviation)
        state, events = replace(state, belief=step.belief), list[Event]()
        # A first guess that misses is no change in the system, and the tracker has just dealt with it.
        if step.deviation and not doubted and np.array_equal(before.reach > 0, step.belief.reach > 0):
            state, events = self._recalibrate(state, before, window, step, predicted, expired)
        assert state.belief is not None

        model, values = tracker.ahead(state.belief, inputs)
        present = solve(model, values)
        requests = present.measurements[network.spans["throughput"]][network.shape.load > 0].sum() * self.window
        informative = bool(step.deviation) and requests >= ENOUGH_REQUESTS
        if informative:
            state, levels, noticed = self._watch(replace(state, informative=state.informative + 1), values, present)
            events += noticed
        else:
            levels = self._levels(state, values, present)

        state = self._forecast(state, inputs, blind)
        assert state.belief is not None and state.forecaster is not None
        held = state.held if state.drift else None
        horizons = self.service.capacity.horizons
        outlook = look_ahead(
            tracker, state.belief, inputs, present, state.forecaster, self.window, horizons, self.service.limits, held
        )
        state = replace(state, held=outlook.held)
        measured = any(network.slots[address].quantity in MEASUREMENTS for address in signals)
        idle = not blind and requests < ENOUGH_REQUESTS and bool(signals)
        outcome = "held" if load_suspect else "idle" if idle else "tracked" if informative and measured else "empty"
        return state, self._report(state, outcome, signals, predicted, mpard, levels, outlook, events)

    def _recalibrate(
        self,
        state: State,
        before: Belief,
        window: Window,
        step: Step,
        predicted: dict[str, float],
        expired: Callable[[], bool],
    ) -> tuple[State, list[Event]]:
        settings, tracker, pending = self.service.recalibration, self._tracker(state), state.pending
        if pending is None:
            if window.time < state.calm_until or not recalibration.triggers(
                window.values, predicted, step.deviation, settings.mpard
            ):
                return state, []
            pending = Pending(
                recalibration.mpard(window.values, predicted, step.deviation) or 0.0, tracker.estimate(before)
            )
        pending = replace(pending, windows=(*pending.windows, window))
        if len(pending.windows) < settings.windows:
            return replace(state, pending=pending), []
        result = recalibration.recalibrate(
            tracker, step.belief, pending, state.requests, step.deviation, settings.method, expired
        )
        calm = COOL_DOWN * self.window if settings.cool_down is None else settings.cool_down
        detail = f"recalibration {result.outcome} after an MPARD of {pending.mpard:.0%}: {result.detail}"
        event = Event(
            window.time, "recalibration", since=pending.windows[0].time, outcome=result.outcome, detail=detail
        )
        return replace(state, belief=result.belief, pending=None, calm_until=window.time + calm), [event]

    def _levels(self, state: State, values: Floats, present: Solution) -> dict[str, Level]:
        if state.drift is None or state.belief is None:
            return {}
        flow, estimate = (
            present.measurements[self.network.spans["throughput"]],
            self._tracker(state).estimate(state.belief),
        )
        return drift.find_levels(
            self.network, state.tracked, estimate, state.drift.baseline, state.belief.reach, values, flow
        )

    def _watch(self, state: State, values: Floats, present: Solution) -> tuple[State, dict[str, Level], list[Event]]:
        assert state.belief is not None and state.time is not None
        estimate, time = self._tracker(state).estimate(state.belief), state.time
        if state.drift is None:
            if state.informative < self.service.drift.warm_up:
                return state, {}, []
            state = replace(state, drift=Drift(self._tracker(state).knowledge(state.belief)))
            return (
                state,
                self._levels(state, values, present),
                [Event(time, "baseline", detail="warm-up is over; the baseline is set")],
            )
        levels = self._levels(state, values, present)
        watched, events = drift.watch(state.drift, levels, estimate, time, self.service.drift)
        return replace(state, drift=watched), levels, events

    def _forecast(self, state: State, inputs: Floats, blind: bool) -> State:
        assert state.time is not None
        loads = tuple(self.network.addresses("rate", "users"))
        load = inputs[self.network.places(loads)]
        if state.forecaster is None or state.loads != loads or not state.informative:
            return replace(state, forecaster=forecast.start(load, state.time), loads=loads)
        if blind:
            return state
        return replace(state, forecaster=forecast.observe(state.forecaster, load, state.time, self.window))

    def _restart(self, state: State, error: Exception) -> tuple[State, Report]:
        """The window broke the arithmetic. Go on from the last good estimate, with its correlations dropped."""
        assert state.time is not None and state.belief is not None
        tracker = self._tracker(state)
        state = replace(state, belief=tracker.recover(state.belief), pending=None)
        event = Event(state.time, "restart", detail=f"the filter restarted from its last good estimate: {error}")
        return state, self._report(state, "failed", {}, {}, None, {}, None, [event])

    def _report(
        self,
        state: State,
        outcome: str,
        signals: dict[str, float],
        predicted: dict[str, float],
        mpard: float | None,
        levels: dict[str, Level],
        outlook: Outlook | None,
        events: list[Event],
    ) -> Report:
        assert state.time is not None
        room = outlook.headroom if outlook and state.informative else Headroom(None, None)
        active = state.drift.active if state.drift else []
        return Report(
            time=int(state.time) if state.time == int(state.time) else state.time,
            service=self.name,
            parameters=describe_parameters(state, self._tracker(state).estimate(state.belief)) if state.belief else {},
            predicted=predicted,
            mpard=mpard,
            recalibrated=any(event.outcome == "accepted" for event in events),
            modes=self._tracker(state).mode_probabilities(state.belief) if state.belief else {},
            drift=active,
            outcome=outcome,
            measured=signals,
            rejected={},
            warming_up=state.drift is None,
            drift_ratios={subject: level.now / level.before for subject, level in levels.items()},
            drift_since={subject: state.drift.watches[subject].since for subject in active} if state.drift else {},
            headroom=room.factor,
            bottleneck=room.bottleneck,
            horizons=outlook.horizons if outlook and state.informative else {},
            events=events,
        )
