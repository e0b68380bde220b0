"""Where an estimator starts, and the bounds that it keeps to."""

from collections.abc import Sequence

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.model.network import Network

# Estimators begin by scaling the first guesses, so a parameter left at zero needs one.
FIRST_GUESS = {"demand": 5e-3, "delay": 1e-3, "think": 1.0, "background": 1e-4, "calls": 1.0}
GUESS_SPREAD = 2.3  # the standard deviation of a first guess's logarithm: a factor of 100 is two of these
BOUNDS = {"demand": (1e-8, 1e4), "delay": (1e-7, 1e4), "think": (1e-5, 1e6)}
BOUNDS |= {"background": (1e-6, 1e3), "calls": (1e-5, 1e4)}


def first_guesses(network: Network, tracked: Sequence[str]) -> Floats:
    slots = [network.slots[address] for address in tracked]
    guesses = [network.values[slot.place] or FIRST_GUESS[slot.quantity] for slot in slots]
    return np.asarray(np.clip(guesses, *bounds_of(network, tracked)))


def bounds_of(network: Network, tracked: Sequence[str]) -> tuple[Floats, Floats]:
    bounds = np.array([BOUNDS[network.slots[address].quantity] for address in tracked]).reshape(-1, 2)
    return bounds[:, 0], bounds[:, 1]


def typical_sizes(network: Network, tracked: Sequence[str]) -> Floats:
    return np.array([(FIRST_GUESS | {"background": 1.0})[network.slots[address].quantity] for address in tracked])
