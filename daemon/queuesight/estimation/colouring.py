"""Which nudges can share one evaluation of the measurement model (Curtis, Powell and Reid, 1974).

Each law is local to a tier, and reaches further only through what isn't measured. Nudges that reach no tier in common
get one colour, so a Jacobian takes a dozen evaluations, however many tiers there are.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Ints
from queuesight.common.sparse import Sparse
from queuesight.model.network import MEASUREMENTS, Habits, Network


class Colouring(NamedTuple):
    colours: Ints  # by nudge
    # The cells of the Jacobian that may differ from zero:
    signals: Ints
    nudges: Ints


def colouring_of(network: Network, nudges: Sparse, wanted: Ints, unmeasured: Flags) -> Colouring:
    """`nudges` is by nudge and value, and the signals are those at the `wanted` places."""
    arrays = nudges.rows, nudges.columns, wanted, unmeasured
    return _colouring(network, nudges.height, *[array.tobytes() for array in arrays])


@lru_cache(256)
def _colouring(
    network: Network, count: int, nudges: bytes, places: bytes, wanted: bytes, unmeasured: bytes
) -> Colouring:
    reach = np.zeros((count, len(network.processors)), np.bool_)
    by_value = _reach(network, np.frombuffer(unmeasured, np.bool_))
    np.logical_or.at(reach, np.frombuffer(nudges, np.int64), by_value[np.frombuffer(places, np.int64)])
    colours, taken = np.zeros(count, np.int64), np.zeros(reach.shape, np.bool_)  # by colour and tier
    for nudge, tiers in enumerate(reach):
        colours[nudge] = taken[:, tiers].any(axis=1).argmin()
        taken[colours[nudge]] |= tiers
    tier_of = np.array([network.processor_of(address) for address in network.addresses(*MEASUREMENTS)])
    signals, reaching = np.nonzero(reach.T[tier_of[np.frombuffer(wanted, np.int64)]])
    return Colouring(colours, signals.copy(), reaching.copy())


def _reach(network: Network, unmeasured: Flags) -> Flags:
    """By value and tier: may it move a measurement there? Users wait on every tier, so with them all do."""
    spans, callers, callees = network.spans, network.callers, network.shape.callee
    tiers = np.eye(len(network.processors), dtype=np.bool_)
    reach = np.ones((len(network.values), len(tiers)), np.bool_)
    if network.closed_classes:
        return reach

    # A throughput that isn't measured passes a change down the calls, and such a latency passes it up.
    # So does the wait for a thread, where the timer leaves it out.
    down = tiers[network.hosts]
    for caller, callee in zip(callers[::-1], callees[::-1], strict=True):
        down[caller] |= down[callee] & unmeasured[spans["throughput"]][caller]
    inside = network.shape.timed_inside[network.shape.task] > 0
    up, hidden = tiers.copy(), (unmeasured[spans["latency"]] | inside)[callees]
    up[network.hosts[callees[hidden]], network.hosts[callers[hidden]]] = True
    for _ in range(len(tiers).bit_length()):
        up = up @ up

    for quantity in ("background", *Habits._fields):
        reach[spans[quantity]] = tiers
    reach[spans["demand"]] = reach[spans["delay"]] = tiers[network.hosts]
    reach[spans["rate"]], reach[spans["calls"]] = down, tiers[network.hosts[callers]] | down[callees]
    return reach @ up
