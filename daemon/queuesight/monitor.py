"""The pipeline that turns one service's windows into reports.

`Monitor.step` does no I/O and reads no clock, so the daemon, a replay and the tests all get the same from it.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from queuesight.analysis import drift, forecast, recalibration
from queuesight.analysis.drift import Drift, Level
from queuesight.analysis.outlook import look_ahead
from queuesight.analysis.recalibration import Schedule
from queuesight.analysis.screening import Screened, screen
from queuesight.arrays import Floats
from queuesight.calibration.problem import never
from queuesight.errors import InputError, unknown
from queuesight.events import Event
from queuesight.model.network import INPUTS, Network
from queuesight.model.readings import pool, read
from queuesight.model.solver import Solution, solve
from queuesight.report import Report, with_estimates
from queuesight.service import Service
from queuesight.state import NEVER, State, carry_over
from queuesight.tracking.tracker import Belief, Tracker
from queuesight.window import Window

MAX_REQUESTS = 2_000  # kept for the methods that work on single requests
MAX_SLIDING = 500  # windows
ENOUGH_REQUESTS = 3.0  # in a window, for it to count toward warm-up and drift


class Monitor:
    def __init__(self, name: str, service: Service, window: float, state: State | None = None) -> None:
        """`state` must be one that this same `service` produced; `adopt` takes any other."""
        self.name, self.service, self.window, self.network = name, service, window, service.network
        self.state = state or self._choose(State())

    def step(self, window: Window, expired: Callable[[], bool] = never) -> Report | None:
        """Take in a window. One that isn't newer than the last is ignored, and gives None.

        A recalibration gives up once `expired()` is true.
        """
        if window.time <= self.state.time:
            return None
        screened = screen(self.network, window.values, self.state.memory, self.window)
        requests = (self.state.requests + window.requests)[-MAX_REQUESTS:]
        state = replace(self.state, time=window.time, memory=screened.memory, requests=requests)
        if screened.memory.accepted.keys() != self.state.memory.accepted.keys():
            state = self._choose(state)
        time = int(window.time) if window.time == int(window.time) else window.time
        report = Report(time, self.name, measured=screened.signals, rejected=screened.rejected)
        if belief := state.belief:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    state, report = self._track(state, belief, screened, report, expired)
            except (ArithmeticError, ValueError) as error:  # a singular matrix is a ValueError
                state = replace(state, belief=self._tracker(state).recover(belief), schedule=Schedule())
                event = Event(time, "restart", detail=f"the filter restarted from its last good estimate: {error}")
                report = with_estimates(replace(report, outcome="failed", events=[event]), state, self._tracker(state))
        self.state = state
        return report

    @property
    def recalibrates_next(self) -> bool:
        """Might the next step be a slow one?"""
        return len(self.state.schedule.windows) + 1 >= self.service.recalibration.windows

    def model(self) -> tuple[Network, Floats]:
        """The model as it is now believed to be, under the latest inputs."""
        state = self.state
        inputs = self._inputs(state)
        return (self.network, inputs) if state.belief is None else self._tracker(state).ahead(state.belief, inputs)

    def adopt(self, state: State) -> None:
        """Go on from the state of an earlier configuration, keeping all that still applies."""
        queried = [address for address, signal in self.service.signals.items() if signal.query]
        # A size that was once reported must not override the new file. If it still is, it comes back.
        kept = set(queried or self.network.slots).difference(self.network.addresses("cores", "replicas", "threads"))
        accepted = {address: value for address, value in state.memory.accepted.items() if address in kept}
        requests = tuple(request for request in state.requests if request.entry in self.network.entries)
        memory = replace(state.memory, accepted=accepted, held={})
        self.state = self._choose(replace(state, memory=memory, requests=requests, sliding=(), held={}), anew=True)

    def rewind(self) -> None:
        """The clock has stepped back: take the next window whatever its time."""
        self.state = replace(self.state, time=NEVER, schedule=Schedule(), requests=())

    def accept(self, subjects: Collection[str] = ()) -> list[Event]:
        """Make the present level of these subjects, or of all that are drifting, their baseline."""
        state, levels = self.state, self._present_levels()
        if state.drift is None or state.belief is None:
            raise InputError(f"{self.name} is still warming up, and has no baseline")
        for subject in subjects:
            if subject not in levels:
                raise InputError(unknown("parameter", subject, levels))
        estimate = self._tracker(state).estimate(state.belief)
        accepted, events = drift.accept(state.drift, subjects or state.drift.active, levels, estimate, state.time)
        self.state = replace(state, drift=accepted)
        return events

    def restate(self, report: Report) -> Report:
        """Bring a report up to date with a change that came between windows: a new baseline, or a new model."""
        if self.state.belief is None:
            return Report(report.time, self.name)
        return with_estimates(report, self.state, self._tracker(self.state), self._present_levels())

    def _track(
        self, state: State, before: Belief, screened: Screened, report: Report, expired: Callable[[], bool]
    ) -> tuple[State, Report]:
        network, service, tracker, inputs = self.network, self.service, self._tracker(state), self._inputs(state)
        loads = [a for a in network.addresses("rate", "users") if a in state.memory.accepted or a in service.signals]
        doubted = [address for address in loads if address not in screened.signals]
        blind = screened.load_suspect or (bool(loads) and doubted == loads)
        state, window = (state, Window(state.time, {})) if blind else self._slide(state, screened.signals)

        step = tracker.step(before, read(network, window.values, inputs), network.places(doubted))
        predicted, belief, schedule, events = network.named(step.predicted), step.belief, state.schedule, list[Event]()
        gaps = recalibration.Gaps(window, predicted, step.deviation)
        # A first guess that misses is no change in the system, and the tracker has just dealt with it.
        if step.deviation and not doubted and np.array_equal(before.reach > 0, belief.reach > 0):
            schedule = recalibration.plan(schedule, gaps, service.recalibration, lambda: tracker.estimate(before))
        if len(schedule.windows) >= service.recalibration.windows:
            belief, event = recalibration.run(
                tracker, belief, schedule, step.doubt, state.requests, service.recalibration, expired
            )
            schedule, events = recalibration.cool_down(state.time, service.recalibration, self.window), [event]
        state = replace(state, belief=belief, schedule=schedule)

        model, values = tracker.ahead(belief, inputs)
        present = solve(model, values)
        requests = present.measurements[network.spans["throughput"]][network.shape.load > 0].sum() * self.window
        idle = not blind and bool(screened.signals) and requests < ENOUGH_REQUESTS
        informative = bool(step.deviation) and not idle
        levels = self._levels(state, values, present)
        if informative:
            state, noticed = self._watch(replace(state, informative=state.informative + 1), belief, levels)
            events += noticed
        report = replace(
            with_estimates(report, state, tracker, levels),
            predicted=predicted,
            mpard=gaps.mpard,
            recalibrated=any(event.outcome == "accepted" for event in events),
            outcome="tracked" if informative else "idle" if idle else "held" if screened.load_suspect else "empty",
            events=events,
        )
        if not state.informative:  # predictions from first guesses alone would mislead
            return state, report

        forecaster = forecast.follow(state.forecaster, network, inputs, state.time, self.window, blind)
        held = state.held if state.drift else None
        outlook = look_ahead(
            tracker, belief, inputs, present, forecaster, self.window, service.capacity.horizons, service.limits, held
        )
        report = replace(
            report, headroom=outlook.headroom.factor, bottleneck=outlook.headroom.bottleneck, horizons=outlook.horizons
        )
        return replace(state, forecaster=forecaster, held=outlook.held), report

    def _tracker(self, state: State) -> Tracker:
        return self.service.tracker_of(state.tracked, self.window)

    def _choose(self, state: State, anew: bool = False) -> State:
        """Settle what to track: the configured parameters, or those that the signals so far can determine."""
        tracked = self.service.parameters_for(frozenset(self.service.signals) | frozenset(state.memory.accepted))
        if not tracked:
            return replace(state, tracked=(), belief=None, drift=None, schedule=Schedule())
        if tracked == state.tracked and not anew:
            return state
        return carry_over(state, self.service.tracker_of(tracked, self.window))

    def _inputs(self, state: State) -> Floats:
        inputs, slots = self.network.values.copy(), self.network.slots
        for address, value in state.memory.accepted.items():
            if slots[address].quantity in INPUTS:
                inputs[slots[address].place] = value
        return inputs

    def _slide(self, state: State, signals: dict[str, float]) -> tuple[State, Window]:
        window = Window(state.time, signals)
        if not self.service.tracker.sliding:
            return state, window
        count = min(max(round(self.service.tracker.sliding / self.window), 1), MAX_SLIDING)
        sliding = (*state.sliding, window)[-count:]
        return replace(state, sliding=sliding), pool(self.network, sliding)

    def _present_levels(self) -> dict[str, Level]:
        network, values = self.model()
        return self._levels(self.state, values, solve(network, values))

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

    def _watch(self, state: State, belief: Belief, levels: dict[str, Level]) -> tuple[State, list[Event]]:
        tracker, settings = self._tracker(state), self.service.drift
        if state.drift is not None:
            watched, events = drift.watch(state.drift, levels, tracker.estimate(belief), state.time, settings)
            return replace(state, drift=watched), events
        if state.informative < settings.warm_up:
            return state, []
        event = Event(state.time, "baseline", detail="warm-up is over; the baseline is set")
        return replace(state, drift=Drift(tracker.knowledge(belief))), [event]
