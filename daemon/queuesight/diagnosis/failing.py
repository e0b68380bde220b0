"""Which entries fail, since when, and where the failures begin."""

from collections.abc import Mapping
from typing import NamedTuple

from queuesight.diagnosis.suspects import Suspect
from queuesight.diagnosis.traffic import HURTING_TIME, USUAL_TIME
from queuesight.model.network import Network
from queuesight.quality.failures import FAILING, RARE, Failures, in_words


class Outcomes(NamedTuple):
    """Of one entry."""

    usual: float  # share of failures
    now: Failures
    since: float  # the first of the windows in which it has been failing

    @property
    def unusual(self) -> bool:
        return self.now.exceed(self.usual + FAILING)


def follow(
    earlier: Mapping[str, Outcomes], failures: Mapping[str, Failures], time: float, seconds: float, *, warm: bool
) -> dict[str, Outcomes]:
    """An entry whose failures weren't measured keeps its usual share.

    A counter of errors often begins with the first, so one that appears after warm-up has usually been at zero.
    """
    followed = {address: outcomes._replace(now=Failures(0.0, 0.0)) for address, outcomes in earlier.items()}
    for address, now in failures.items():
        last = earlier.get(address) or Outcomes(0.0 if warm else now.share, now, time)
        weight = min(seconds / (HURTING_TIME if last.unusual else USUAL_TIME), 1.0) * bool(last.now.requests)
        usual = last.usual + (last.now.share - last.usual) * weight
        followed[address] = Outcomes(usual, now, last.since if last.now.exceed(FAILING) else time)
    return followed


def unusual_share(outcomes: Mapping[str, Outcomes]) -> float:
    """That of the entry that fails most, of those that fail more than usual; or 0."""
    return max((each.now.share for each in outcomes.values() if each.unusual), default=0.0)


def with_failures(
    network: Network, suspects: list[Suspect], outcomes: Mapping[str, Outcomes], *, overloaded: bool
) -> list[Suspect]:
    """Failures come first, unless an overload explains them or they are usual. A callee's come before its caller's."""
    failing = {network.slots[a].owner: (a, each) for a, each in outcomes.items() if each.now.exceed(FAILING)}
    first, last = list[Suspect](), list[Suspect]()

    def rank(entry: int) -> tuple[bool, float]:
        passed_on = not failing.keys().isdisjoint(network.shape.callee[network.callers == entry].tolist())
        return passed_on, -failing[entry][1].now.failed

    for address, each in (failing[entry] for entry in sorted(failing, key=rank)):
        evidence = f"{in_words(address, each.now)}, and usually {each.usual:.1%}"
        suspect = Suspect(address, each.now.share / max(each.usual, RARE), None, each.since, evidence)
        (first if each.unusual and not overloaded else last).append(suspect)
    return first + suspects + last
