"""Kubernetes' autoscaler on CPU, run over a history of work."""

import math
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints

TOLERANCE = 0.1  # a wanted size within this share of the present one is ignored
STABILIZATION = 300.0  # seconds, over which it keeps to the most that it has wanted


class Sizes(NamedTuple):
    """By window, and then as the targets are."""

    paid: Floats
    serving: Floats


def autoscale(work: Floats, room: Floats, least: Ints, most: Ints, seconds: float, startup: float) -> Sizes:
    """`work` is the busy cores by window and processor, and `room` the cores that each replica is meant to take on."""
    paid, wanted = np.empty((2, len(work), *room.shape))
    memory, lead = math.ceil(STABILIZATION / seconds), math.ceil(startup / seconds)
    size = np.clip(np.ceil(work[0] / room), least, most)
    for i, busy in enumerate(work):
        paid[i], need = size, busy / room
        wanted[i] = np.where(np.abs(need / size - 1) <= TOLERANCE, size, np.ceil(need))
        kept = np.minimum(wanted[max(i + 1 - memory, 0) : i + 1].max(axis=0), size)
        size = np.clip(np.maximum(kept, np.minimum(wanted[i], np.maximum(2 * size, size + 4))), least, most)
    return Sizes(paid, np.minimum(paid, paid[np.maximum(np.arange(len(work)) - lead, 0)]))
