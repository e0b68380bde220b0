"""How many requests fail on each side."""

from typing import NamedTuple

import numpy as np

from queuesight.estimation.table import Table
from queuesight.model.network import Network
from queuesight.quality.failures import CHANCE, Failures, failures_in, total_of

LEAST, ODDS = 0.01, 1.5  # a clear rise adds this share of an entry's requests, and multiplies its odds of failing so


class BothSides(NamedTuple):
    """By the address of an entry's `errors`."""

    before: dict[str, Failures]
    after: dict[str, Failures]

    @property
    def risen(self) -> list[str]:
        return _risen(self.before, self.after)

    @property
    def spared(self) -> tuple[float, float]:
        """For each side, the greatest share of its work that it may have been spared by failing more than the other."""
        before, after = (
            max((own[address].share for address in _risen(other, own)), default=0.0)
            for own, other in (self, self[::-1])
        )
        return before, after


def failures_of(network: Network, before: Table, after: Table, seconds: float) -> BothSides:
    def total(table: Table) -> dict[str, Failures]:
        if set(table.columns).isdisjoint(network.addresses("errors")):
            return {}
        rows = ({a: v for a, v in zip(table.columns, row, strict=True) if v >= 0} for row in table.cells.tolist())
        each = zip(rows, table.conditions(network, network.values), strict=True)
        return total_of([failures_in(network, signals, inputs, seconds) for signals, inputs in each])

    return BothSides(total(before), total(after))


def overall(network: Network, failures: dict[str, Failures]) -> float | None:
    """The share of the requests from outside, or else of all that are measured."""
    outside = [each for address, each in failures.items() if network.shape.load[network.slots[address].owner]]
    return Failures(*np.sum(outside or list(failures.values()), axis=0).tolist()).share if failures else None


def _risen(before: dict[str, Failures], after: dict[str, Failures]) -> list[str]:
    """The most failures first. A side that doesn't count its failures is taken to have none."""
    risen = []
    for address, now in after.items():
        was = before.get(address, Failures(0.0, now.requests))
        # The first side's share is known only so well.
        usual = min(was.share + CHANCE / 2 * (was.failed * (1 - was.share)) ** 0.5 / max(was.requests, 1.0), 1.0)
        if now.exceed(max(usual + LEAST, ODDS * usual / (1 + (ODDS - 1) * usual))):
            risen.append(address)
    return sorted(risen, key=lambda address: -after[address].failed)
