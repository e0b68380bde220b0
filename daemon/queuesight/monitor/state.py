"""All that a monitor remembers. Its JSON is stored, so a new field needs a default, and other changes a migration."""

from dataclasses import dataclass, field

from pydantic import TypeAdapter

from queuesight.calibration.recalibration import Schedule
from queuesight.capacity.forecast import Forecaster
from queuesight.capacity.room import Room
from queuesight.capacity.rushes import Rushes
from queuesight.capacity.scaling import Plan
from queuesight.capacity.targets import Targets
from queuesight.capacity.trial import Trial
from queuesight.common.window import Request, Window
from queuesight.diagnosis.condition import Condition
from queuesight.diagnosis.failing import Outcomes
from queuesight.diagnosis.policy import Case
from queuesight.diagnosis.releases import Rollout
from queuesight.diagnosis.traffic import Level
from queuesight.estimation.baseline import Baseline
from queuesight.estimation.belief import Belief
from queuesight.estimation.history import History
from queuesight.estimation.means import Basis
from queuesight.estimation.papers import ModeBelief
from queuesight.estimation.table import Table
from queuesight.quality.screening import LastReadings
from queuesight.quality.trust import Trust

NEVER = -1.0


@dataclass(frozen=True)
class Observed:
    """What the readings alone have shown."""

    time: float = NEVER  # of the last window
    last: LastReadings = field(default_factory=LastReadings)
    bases: dict[str, Basis] = field(default_factory=dict)  # of the mean latencies of entries that have percentiles
    sliding: tuple[Window, ...] = ()
    requests: tuple[Request, ...] = ()
    condition: Condition = field(default_factory=Condition)
    levels: dict[str, Level] = field(default_factory=dict)  # of the loads and the replicas
    rollouts: dict[str, Rollout] = field(default_factory=dict)  # by processor
    outcomes: dict[str, Outcomes] = field(default_factory=dict)  # by the address of an entry's errors


@dataclass(frozen=True)
class Model:
    """What has been learned of the service. The history and the baseline seldom change, and are saved apart."""

    tracked: tuple[str, ...]
    history: History
    baseline: Baseline
    belief: Belief | ModeBelief
    windows: int = 0  # with traffic, so far
    waiting: Table = field(default_factory=Table)  # windows that have yet to enter the history
    schedule: Schedule = field(default_factory=Schedule)
    detectable: dict[str, float] = field(default_factory=dict)  # the least ratio that would be found, by subject


@dataclass(frozen=True)
class Scaling:
    processors: tuple[str, ...] = ()  # that its arrays go by
    strains: tuple[float, ...] = ()  # of the last minute's windows
    targets: Targets | None = None
    trial: Trial | None = None
    rushes: Rushes = field(default_factory=Rushes)
    plans: dict[str, Plan] = field(default_factory=dict)  # by horizon


@dataclass(frozen=True)
class Planning:
    forecaster: Forecaster | None = None
    scaling: Scaling = field(default_factory=Scaling)
    room: Room | None = None


@dataclass(frozen=True)
class State:
    observed: Observed = field(default_factory=Observed)
    model: Model | None = None  # None until there is something to track
    cases: dict[str, Case] = field(default_factory=dict)  # by subject
    trust: Trust = field(default_factory=Trust)
    planning: Planning = field(default_factory=Planning)

    @property
    def time(self) -> float:
        return self.observed.time

    @property
    def windows(self) -> int:
        return self.model.windows if self.model else 0


STATE = TypeAdapter(State)
