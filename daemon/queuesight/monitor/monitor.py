"""One service's state, and all that may change it: a window, an acceptance, a new configuration or clock."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

from queuesight.analysis.capacity.headroom import headroom
from queuesight.analysis.drift.evidence import Recent
from queuesight.analysis.drift.watch import Watch
from queuesight.analysis.normal.history import refit_to
from queuesight.analysis.overload import Overload
from queuesight.analysis.recalibration import Schedule
from queuesight.analysis.screening import LastReadings
from queuesight.analysis.what_if import Answer, answer, scenario
from queuesight.calibration.problem import never
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.window import Window
from queuesight.model.network import SIZES, Network
from queuesight.monitor.comparison import compare
from queuesight.monitor.models import baseline_of, limits_in, tracked_model, uncertainty_of
from queuesight.monitor.report import Report, with_estimates
from queuesight.monitor.service import Service
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages import learning, watching
from queuesight.monitor.state import NEVER, State
from queuesight.monitor.step import step
from queuesight.solver.solution import MAX_EFFORT, solve


class Monitor:
    def __init__(self, name: str, service: Service, window: float) -> None:
        self.name, self.service, self.window, self.network = name, service, window, service.network
        self.setup = Setup(name, service, window)
        self.state = self.setup.choose_parameters(State())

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
        """Then the next step may take seconds."""
        return len(self.state.schedule.windows) + 1 >= self.service.recalibration.windows

    def model(self) -> tuple[Network, Floats]:
        """The model as it is now believed to be, under the latest inputs."""
        return tracked_model(self.setup, self.state)

    def normal_headroom(self) -> float | None:
        """What the present load would leave, had nothing drifted."""
        state = self.state
        if state.memory.normal is None:
            return None
        values = baseline_of(self.setup, state, state.memory.normal).values
        return headroom(self.network, values, solve(self.network, values), limits_in(self.setup, state)).factor

    def what_if(self, assignments: Iterable[str], load: float, effort: float = MAX_EFFORT) -> tuple[Floats, Answer]:
        """The values of a scenario, and the answer for them."""
        state, assignments = self.state, list(assignments)
        network, present = tracked_model(self.setup, state)
        values = scenario(network, present, assignments, load, effort)
        known = None
        if state.belief is not None and state.informative:
            known = uncertainty_of(self.setup, state, present)
            known = known._replace(expected=scenario(network, known.expected, assignments, load, effort))
        return values, answer(network, values, limits_in(self.setup, state), known, state.trust.reason)

    def adopt(self, state: State) -> None:
        """Go on from the state of an earlier configuration, keeping all that still applies."""
        network, history = self.network, refit_to(state.memory.history, self.network)
        queried = [address for address, signal in self.service.signals.items() if signal.query]
        # A size that was once reported must not override the new file. If it still is, it comes back.
        kept = set(queried or network.slots).difference(network.addresses(*SIZES))
        bases = {mean: basis for mean, basis in state.bases.items() if kept.issuperset(basis.signals)}
        kept |= bases.keys()
        state = replace(
            state,
            last=LastReadings({address: value for address, value in state.last.accepted.items() if address in kept}),
            requests=tuple(request for request in state.requests if request.entry in network.entries),
            memory=replace(state.memory, history=history),
            watch=replace(state.watch, recent=Recent()),
            overload=Overload(),
            bases=bases,
            sliding=(),
            plans={},
            room=None,
            calm=None,
        )
        state = self.setup.choose_parameters(state, anew=True)
        self.state = learning.rebuild(self.setup, state) if state.memory.normal else state

    def rewind(self) -> None:
        """The clock has stepped back: take the next window whatever its time."""
        alerts = self.state.watch.alerts
        self.state = replace(
            self.state, time=NEVER, schedule=Schedule(), requests=(), watch=Watch(alerts=alerts), calm=None
        )

    def accept(self, subjects: Collection[str] = ()) -> list[Event]:
        """Make the present level of these subjects, or of all that are drifting, their baseline."""
        self.state, events = watching.accept(self.setup, self.state, subjects)
        return events

    def restate(self, report: Report) -> Report:
        """Bring a report up to date with a change that came between windows: a new baseline, or a new model."""
        if self.state.belief is None:
            return Report(report.time, self.name)
        return with_estimates(report, self.setup, self.state, compare(self.setup, self.state))
