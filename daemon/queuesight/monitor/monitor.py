"""One service's state, and all that may change it: a window, an acceptance, a new configuration or clock."""

from collections.abc import Callable, Collection
from dataclasses import replace

from queuesight.analysis import drift
from queuesight.analysis.drift import Level
from queuesight.analysis.recalibration import Schedule
from queuesight.calibration.problem import never
from queuesight.common.arrays import Floats
from queuesight.common.errors import InputError, unknown
from queuesight.common.events import Event
from queuesight.common.window import Window
from queuesight.model.network import Network
from queuesight.monitor.report import Report, with_estimates
from queuesight.monitor.service import Service
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages import levels_of
from queuesight.monitor.state import NEVER, State
from queuesight.monitor.step import step
from queuesight.solver.solution import solve


class Monitor:
    def __init__(self, name: str, service: Service, window: float, state: State | None = None) -> None:
        """`state` must be one that this same `service` produced; `adopt` takes any other."""
        self.name, self.service, self.window, self.network = name, service, window, service.network
        self.setup = Setup(name, service, window)
        self.state = state or self.setup.choose_parameters(State())

    def step(self, window: Window, expired: Callable[[], bool] = never) -> Report | None:
        """Take in a window. One that isn't newer than the last is ignored, and gives None.

        A recalibration gives up once `expired()` is true.
        """
        if window.time <= self.state.time:
            return None
        self.state, report = step(self.setup, self.state, window, expired)
        return report

    @property
    def recalibrates_next(self) -> bool:
        """Might the next step be a slow one?"""
        return len(self.state.schedule.windows) + 1 >= self.service.recalibration.windows

    def model(self) -> tuple[Network, Floats]:
        """The model as it is now believed to be, under the latest inputs."""
        state = self.state
        inputs = self.setup.inputs(state)
        return (self.network, inputs) if state.belief is None else self.setup.tracker(state).ahead(state.belief, inputs)

    def adopt(self, state: State) -> None:
        """Go on from the state of an earlier configuration, keeping all that still applies."""
        queried = [address for address, signal in self.service.signals.items() if signal.query]
        # A size that was once reported must not override the new file. If it still is, it comes back.
        kept = set(queried or self.network.slots).difference(self.network.addresses("cores", "replicas", "threads"))
        accepted = {address: value for address, value in state.memory.accepted.items() if address in kept}
        requests = tuple(request for request in state.requests if request.entry in self.network.entries)
        memory = replace(state.memory, accepted=accepted, held={})
        self.state = self.setup.choose_parameters(
            replace(state, memory=memory, requests=requests, sliding=(), held={}), anew=True
        )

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
        estimate = self.setup.tracker(state).estimate(state.belief)
        accepted, events = drift.accept(state.drift, subjects or state.drift.active, levels, estimate, state.time)
        self.state = replace(state, drift=accepted)
        return events

    def restate(self, report: Report) -> Report:
        """Bring a report up to date with a change that came between windows: a new baseline, or a new model."""
        if self.state.belief is None:
            return Report(report.time, self.name)
        return with_estimates(report, self.state, self.setup.tracker(self.state), self._present_levels())

    def _present_levels(self) -> dict[str, Level]:
        network, values = self.model()
        return levels_of(self.setup, self.state, values, solve(network, values))
