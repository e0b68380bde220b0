"""One service's state, and all that may change it: a window, an acceptance, a new configuration or clock."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

from queuesight.calibration.problem import never
from queuesight.calibration.recalibration import Schedule
from queuesight.capacity.headroom import headroom
from queuesight.capacity.what_if import Answer, answer, scenario
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.window import Window
from queuesight.estimation.history import History
from queuesight.estimation.table import Table
from queuesight.model.network import Network
from queuesight.monitor import changes
from queuesight.monitor.observation import observe
from queuesight.monitor.planning import uncertainty_of
from queuesight.monitor.report import Report, report_of, with_alerts, with_estimate
from queuesight.monitor.service import Service
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import NEVER, State
from queuesight.monitor.step import step
from queuesight.solver.solution import MAX_EFFORT, solve


class Monitor:
    def __init__(self, name: str, service: Service, window: float) -> None:
        self.name, self.service, self.window, self.network = name, service, window, service.network
        self.setup = Setup(name, service, window)
        self.state = State()

    def step(self, window: Window, expired: Callable[[], bool] = never) -> Report | None:
        """Take in a window. One that isn't newer than the last is ignored, and gives None.

        A recalibration gives up once `expired()` is true.
        """
        if window.time <= self.state.time:
            return None
        self.state, report = step(self.setup, self.state, window, expired)
        return report

    def pass_over(self, window: Window, outcome: str, error: str) -> Report:
        """In place of a step: the condition is still judged, and the model stays as it was."""
        observed, observation = observe(self.setup, self.state.observed, self.state.model, window)
        self.state = replace(self.state, observed=observed)
        return replace(report_of(self.setup, self.state, observation), outcome=outcome, error=error)

    @property
    def recalibrates_next(self) -> bool:
        """Then the next step may take seconds."""
        gathered = len(self.state.model.schedule.windows) if self.state.model else 0
        return gathered + 1 >= self.service.recalibration.windows

    def model(self) -> tuple[Network, Floats]:
        """The model as it is now believed to be, under the latest inputs."""
        state = self.state
        return self.setup.believed(state.model, self.setup.inputs(state.observed.last))

    def baseline_headroom(self) -> float | None:
        """What the present load would leave, had nothing drifted."""
        if (model := (state := self.state).model) is None:
            return None
        values = self.setup.nominal(model, self.setup.inputs(state.observed.last)).values
        return headroom(self.network, values, solve(self.network, values), self.setup.limits(model)).factor

    def what_if(self, assignments: Iterable[str], load: float, effort: float = MAX_EFFORT) -> tuple[Floats, Answer]:
        """The values of a scenario, and the answer for them."""
        state, assignments, known = self.state, list(assignments), None
        network, present = self.setup.believed(state.model, inputs := self.setup.inputs(state.observed.last))
        values = scenario(network, present, assignments, load, effort)
        if state.model and state.windows:
            known = uncertainty_of(self.setup, state.model, self.setup.estimate(state.model, inputs, state.time))
            known = known._replace(expected=scenario(network, known.expected, assignments, load, effort))
        return values, answer(network, values, self.setup.limits(state.model), known, state.trust.reason)

    def resume(self, state: State) -> None:
        self.state = state

    def adopt(self, state: State) -> None:
        """Go on from the state of an earlier configuration."""
        history, fit = (state.model.history, state.model.baseline.fit) if state.model else (History(), None)
        self.state = changes.adopt(self.setup, state, history, fit)

    def rewind(self) -> None:
        """The clock has stepped back: take the next window whatever its time."""
        observed, model = replace(self.state.observed, time=NEVER, requests=()), self.state.model
        model, planning = model and replace(model, schedule=Schedule(), waiting=Table()), self.state.planning
        planning = replace(planning, scaling=replace(planning.scaling, trial=None))
        self.state = replace(self.state, observed=observed, model=model, planning=planning)

    def accept(self, subjects: Collection[str] = ()) -> list[Event]:
        """Make the present level of these subjects, or of all that are drifting, their baseline."""
        self.state, events = changes.accept(self.setup, self.state, subjects)
        return events

    def rejudge(self, report: Report) -> Report:
        """Give a report of an earlier release its condition."""
        observed, observation = observe(
            self.setup, self.state.observed, self.state.model, Window(report.time, report.measured)
        )
        self.state = replace(self.state, observed=replace(self.state.observed, condition=observed.condition))
        now = observation.condition
        return self.restate(replace(report, condition=now.name, condition_since=now.since, condition_reason=now.reason))

    def restate(self, report: Report) -> Report:
        """Bring a report up to date with a change that came between windows: a new baseline, or a new model."""
        state, report = self.state, with_alerts(report, self.setup, self.state)
        if state.model is None:
            return replace(report, parameters={}, modes={}, suspects=[])
        estimate = self.setup.estimate(state.model, self.setup.inputs(state.observed.last), state.time)
        suspects = [s for s in report.suspects if s.subject in state.cases or s.subject in state.observed.levels]
        return with_estimate(replace(report, suspects=suspects), state, estimate, estimate.flow())
