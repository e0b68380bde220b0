"""The whole answer for one set of values, as `solve` and the API give it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from queuesight.capacity.headroom import NO_FIGURE, headroom
from queuesight.capacity.interval import Uncertainty
from queuesight.capacity.limits import Limits
from queuesight.capacity.replicas import fewest_replicas
from queuesight.common.arrays import Floats
from queuesight.common.errors import InputError, quoted
from queuesight.estimation import tails
from queuesight.model.network import INPUTS, PARAMETERS, PERCENTILES, RANGES, Network, parse_value
from queuesight.solver.means import SATURATED
from queuesight.solver.solution import MAX_EFFORT, at_own_load, check_effort, resources, solve


@dataclass(frozen=True)
class Breakdown:
    """Where an entry's latency goes, in seconds."""

    thread_wait: float
    cpu: float
    cpu_wait: float
    delay: float
    calls: float


@dataclass(frozen=True)
class Answer:
    predicted: dict[str, float]
    stable: bool
    headroom: float | None
    headroom_low: float | None  # a 95% interval, where the model was learned from data
    headroom_high: float | None
    bottleneck: str | None
    saturated: list[str]  # resources that open load asks too much of
    replicas: dict[str, int] | None  # the fewest that meet the objectives
    breakdown: dict[str, Breakdown]
    unreliable: str | None  # why headroom and replicas are withheld
    model_only: list[str]  # percentiles that no measurement has corrected


def parse_changes(network: Network, assignments: Iterable[str]) -> dict[str, float]:
    changes = {}
    for assignment in assignments:
        address, equals, text = (part.strip() for part in assignment.rpartition("="))
        if not equals:
            raise InputError(f"expected ADDRESS=VALUE, such as db.cores=4, not {quoted(assignment)}")
        network.slot(address, INPUTS + PARAMETERS, "value that can be set")
        try:
            changes[address] = parse_value(address, text)
        except InputError as error:
            raise error if address in str(error) else InputError(f"{address}: {error}") from None
    return changes


def scenario(
    network: Network, values: Floats, assignments: Iterable[str], load: float, effort: float = MAX_EFFORT
) -> Floats:
    """`values` after `ADDRESS=VALUE` assignments, and then with all load multiplied."""
    if not 0 <= load <= 1e6:
        raise InputError(f"the load factor must be between 0 and a million, not {load:g}")
    values = network.with_load(network.with_values(parse_changes(network, assignments), values), load)
    for quantity in ("rate", "users"):
        if values[network.spans[quantity]].max() > RANGES[quantity][1]:
            raise InputError(f"that load takes an entry's {quantity} past the limit of {RANGES[quantity][1]:,.0f}")
    check_effort(network, values, effort)
    return values


def answer(
    network: Network, values: Floats, limits: Limits, known: Uncertainty | None = None, unreliable: str | None = None
) -> Answer:
    values = at_own_load(network, values)
    solution = solve(network, values)
    room = NO_FIGURE if unreliable else headroom(network, values, solution, limits, known)
    counts = None if unreliable else fewest_replicas(network, values, solution, limits)
    latency, thread_wait, on_cpu = solution.latency, solution.thread_wait, solution.cpu_time
    demand, delay = values[network.spans["demand"]], values[network.spans["delay"]]
    parts = [thread_wait, demand, on_cpu - demand, delay, latency - thread_wait - on_cpu - delay]
    each = np.maximum(parts, 0).round(10).T.tolist()
    percentiles = network.addresses(*PERCENTILES)
    predicted = network.named(solution.measurements) | tails.by_address(
        network, solution, percentiles, limits.corrections
    )
    return Answer(
        predicted={address: round(value, 10) for address, value in predicted.items()},
        model_only=tails.unmeasured(network, percentiles, limits.corrections),
        stable=solution.stable,
        headroom=room.factor,
        headroom_low=room.low,
        headroom_high=room.high,
        unreliable=unreliable,
        bottleneck=room.bottleneck,
        saturated=[
            name
            for name, offered in zip(resources(network, values), solution.offered, strict=True)
            if offered >= SATURATED
        ],
        replicas=dict(zip(network.processors, counts, strict=True)) if counts else None,
        breakdown={entry: Breakdown(*row) for entry, row in zip(network.entries, each, strict=True)},
    )
