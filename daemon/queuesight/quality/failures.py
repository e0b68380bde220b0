"""How many requests fail, and whether that is more than usual."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from queuesight.common.arrays import Floats
from queuesight.model.network import Network
from queuesight.solver.solution import solve

FAILING = 0.05  # of an entry's requests
RARE = 1e-3  # a ratio to a share of failures is taken to at least this one
FEWEST, CHANCE = 3.0, 3.0  # failures; and standard deviations of their count


class Failures(NamedTuple):
    failed: float
    requests: float  # with those

    @property
    def share(self) -> float:
        return min(self.failed / self.requests, 1.0) if self.requests else 0.0

    def exceed(self, share: float) -> bool:
        """Beyond chance."""
        expected = share * self.requests
        return self.failed >= max(FEWEST, expected + CHANCE * math.sqrt(expected * max(1 - share, 0.0)))


def failures_in(network: Network, signals: Mapping[str, float], inputs: Floats, seconds: float) -> dict[str, Failures]:
    """By the address of each `errors` signal. Where an entry's requests aren't counted, its callers' tell."""
    found = {}
    for address in network.addresses("errors"):
        if (failed := signals.get(address)) is not None:
            name, _, _, place = network.slots[address]
            requests = signals.get(f"{name}.throughput", signals.get(f"{name}.rate"))
            if requests is None:
                requests = float(solve(network, inputs).measurements[place]) if failed else 0.0
            found[address] = Failures(failed * seconds, max(requests, failed) * seconds)
    return found


def total_of(windows: list[dict[str, Failures]]) -> dict[str, Failures]:
    totals: dict[str, Failures] = {}
    for address, (failed, requests) in (item for window in windows for item in window.items()):
        earlier = totals.get(address, Failures(0.0, 0.0))
        totals[address] = Failures(earlier.failed + failed, earlier.requests + requests)
    return totals


def in_words(address: str, failures: Failures) -> str:
    return f"{failures.share:.0%} of {address.removesuffix('.errors')} requests fail"
