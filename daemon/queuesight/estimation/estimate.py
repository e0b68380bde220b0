"""What a tracker gives, whichever it is."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol, TypeVar

from queuesight.common.arrays import Floats
from queuesight.estimation.kalman import Gaussian
from queuesight.estimation.nominal import Nominal
from queuesight.estimation.sensor import Sensor
from queuesight.model.network import Network
from queuesight.solver.solution import solve

B = TypeVar("B")


class Change(NamedTuple):
    """How one cause departs from the baseline, in its unit."""

    cause: int
    shift: float  # the part that stays
    transient: float  # the part that is fading
    error: float  # the standard deviation of the shift
    since: float
    rivals: dict[int, float]  # by cause, this one included: the probability that it is the one that changed


class Estimate(NamedTuple):
    nominal: Nominal
    network: Network  # as the likeliest mode has it
    values: Floats  # the model's, under the latest load
    errors: Floats  # by tracked parameter: its standard deviation
    changes: tuple[Change, ...]
    modes: dict[str, float]

    @property
    def parameters(self) -> Floats:
        """The values of those that are tracked."""
        causes = self.nominal.causes
        return self.values[causes.places[: len(causes.tracked)]]

    def flow(self) -> Floats:
        """Each entry's throughput, by the solver."""
        return solve(self.network, self.values).measurements[self.network.spans["throughput"]]


class Innovation(NamedTuple):
    """By signal that was used: how far it was from what the tracker expected, relatively."""

    miss: dict[str, float]
    noise: dict[str, float]  # its standard deviation


NO_INNOVATION = Innovation({}, {})


class Tracking(Protocol[B]):
    """A tracker is a set of pure functions of its belief, which is all that it remembers."""

    def start(self, nominal: Nominal, time: float, earlier: object, changes: Collection[Change]) -> B:
        """At the baseline and these changes, with what an `earlier` belief had learned of noise."""

    def step(
        self, belief: B, sensor: Sensor, time: float, expected: Mapping[int, Collection[float]]
    ) -> tuple[B, Innovation]:
        """`expected` has, by processor, the lifetimes of the changes that a known event makes likelier now."""

    def estimate(self, belief: B, nominal: Nominal, time: float) -> Estimate: ...

    def ahead(self, belief: B, nominal: Nominal, windows: int) -> tuple[Network, Floats]:
        """The model that is expected so many windows on."""

    def resolution(self, belief: B, sensor: Sensor) -> Floats:
        """By cause, the standard deviation that a new step would soon be known to."""

    def adjustable(self, belief: B, count: int) -> list[int]:
        """Which of the `count` tracked parameters a recalibration may set."""

    def reseed(self, belief: B, nominal: Nominal, rows: list[int], fitted: Gaussian) -> B:
        """Take a recalibration's word for some of the parameters."""

    def rebase(self, belief: B, nominal: Nominal, time: float, *, afresh: bool) -> B:
        """The baseline was fitted again. `afresh` forgets how it had been departed from."""
