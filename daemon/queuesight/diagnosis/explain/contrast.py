"""Two situations of one service, and the factors in which they differ."""

from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats
from queuesight.model.network import SIZES, Network

TRAFFIC = "traffic"


class Factor(NamedTuple):
    subject: str  # `traffic`, a size such as PROCESSOR.replicas, or anything that can drift
    before: float
    after: float
    added: Floats  # to the model's values
    release: str | None = None  # that it follows, in words


class Contrast(NamedTuple):
    network: Network
    start: Floats  # the values before
    factors: list[Factor]
    before: Floats  # latency by entry; NaN where it wasn't measured
    after: Floats
    full: Flags  # by resource: it was measured to be, on either side

    def values(self, present: Flags) -> Floats:
        """With the factors that are `present`, which may have rows."""
        values = self.start + present @ np.array([factor.added for factor in self.factors])
        parameters = slice(self.network.spans["calls"].stop)
        values[..., parameters] = np.maximum(values[..., parameters], 0.0)
        return np.asarray(values)

    @property
    def end(self) -> Floats:
        return self.values(np.ones(len(self.factors), np.bool_))


def measured_factors(network: Network, before: Floats, after: Floats) -> list[Factor]:
    """Traffic, and then each size that differs."""

    def added(*addresses: str) -> Floats:
        difference, places = np.zeros(len(before)), network.places(addresses)
        difference[places] = after[places] - before[places]
        return difference

    loads = float(network.total_load(before)), float(network.total_load(after))
    factors = [Factor(TRAFFIC, *loads, added(*network.addresses("rate", "users", "think")))]
    for address in network.addresses(*SIZES):
        was, now = (float(values[network.slots[address].place]) for values in (before, after))
        if was != now and was + now < np.inf:
            factors.append(Factor(address, was, now, added(address)))
    return factors
