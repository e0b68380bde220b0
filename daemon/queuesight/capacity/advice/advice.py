"""The advice, each figure with its reason. Its JSON form is that of `advise --format json`."""

import math
from dataclasses import dataclass

import numpy as np

from queuesight.capacity.advice.sizes import SLOW_DAY, THROTTLING, busy_time, cpu_limit, in_steps, pool_size
from queuesight.capacity.advice.target import STUBBORN, Outcome, Past, best_outcome
from queuesight.capacity.money import monthly, monthly_in_words
from queuesight.capacity.settings import CapacitySettings
from queuesight.common.arrays import Floats
from queuesight.common.events import amount
from queuesight.model.network import DELAY
from queuesight.model.readings import FULL, utilization_of

DAY = 86_400
RESERVE = 1.5  # times the most replicas that the history needed
BEYOND = 1.5  # times the CPU that a replica was seen to bear; a higher target is a guess
LOWEST = 0.1  # of the cores, for a target


@dataclass(frozen=True)
class ProcessorAdvice:
    target_utilization: float  # a share of `cores`
    target_cores: float  # the same, for each replica
    min_replicas: int
    max_replicas: int
    cpu_request: float
    cpu_limit: float
    mean_replicas: float
    mean_replicas_now: float
    monthly_saving: float | None  # negative if it costs more; None with no price
    reasons: dict[str, str]  # by the name of a figure


@dataclass(frozen=True)
class PoolAdvice:
    size: int  # for each replica
    size_now: int | None
    reason: str


@dataclass(frozen=True)
class Advice:
    load: float
    hours: float  # of history
    bad_minutes: float  # the share that is expected
    bad_minutes_now: float  # and that was measured
    processors: dict[str, ProcessorAdvice]
    pools: dict[str, PoolAdvice]  # by task
    notes: list[str]


def advise(past: Past, settings: CapacitySettings, load: float) -> Advice:
    network, then = past.network, past.table.conditions(past.network, past.values)
    replicas, bounds = then[:, network.spans["replicas"]], [settings.bounds_of(name) for name in network.processors]
    most = np.array([each.max for each in bounds])
    # A tier that has always had a spare replica keeps one.
    least = np.clip(np.minimum(replicas.min(axis=0), 2).astype(np.int64), [each.min for each in bounds], most)
    outcome, seen = (
        best_outcome(past, settings, load, least, most),
        utilization_of(network, then, past.table.measurements(network)),
    )
    busy = [busy_time(network, outcome.rows, p) for p in range(len(network.processors))]
    queueing = [p for p in range(len(network.processors)) if network.shape.discipline[p] != DELAY]
    processors = {p: _processor(past, settings, outcome, p, replicas[:, p], *busy[p]) for p in queueing}
    unseen = [note for p, each in processors.items() for note in _unseen(past, p, each.target_cores, seen)]
    # Until a replica reaches its target no other is added, so its pools must last that far.
    growth = {p: max(each.target_cores / max(busy[p][1], LOWEST), 1.0) for p, each in processors.items()}
    fullest = [network.with_load(values, growth.get(p, 1.0)) for p, (values, _) in enumerate(busy)]
    over = past.table.logs(past.limits.addresses(network)) > np.log(past.limits.bounds)
    hours = len(past.table) * past.seconds / 3600
    return Advice(
        load,
        hours,
        outcome.bad_share,
        float(np.mean(over.any(axis=1) | (seen.max(axis=1) >= FULL))),
        {network.processors[p]: each for p, each in processors.items()},
        {task: _pool(past, t, fullest[network.shape.processor[t]]) for t, task in enumerate(network.tasks)},
        _notes(past, settings, outcome, hours) + unseen,
    )


def _processor(
    past: Past, settings: CapacitySettings, outcome: Outcome, p: int, replicas: Floats, values: Floats, used: float
) -> ProcessorAdvice:
    network, sizes, target = past.network, outcome.replicas[:, p], float(outcome.cores[p])
    cores, given = float(values[network.spans["cores"]][p]), float(network.usable_cores(values)[p])
    mean, mean_now, bounds = float(sizes.mean()), float(replicas.mean()), settings.bounds_of(network.processors[p])
    is_roomy = sizes.min() == sizes.max() and max(BEYOND * used, LOWEST * given) < target
    target = round(max(BEYOND * used, LOWEST * given), 2) if is_roomy else target
    request, price = min(in_steps(used), given), settings.core_price
    limit = min(max(cpu_limit(network, values, p, used), in_steps(target / settings.utilization)), cores)
    saved = (mean_now - mean) * given
    change = (
        "as many cores"
        if abs(saved) < 0.05
        else f"{abs(saved):.1f} cores {'fewer' if saved > 0 else 'more'}{monthly_in_words(abs(saved), price)}"
    )
    harm = "break an objective" if len(past.limits.bounds) else "fill a resource"
    why = "the most that `capacity.utilization` allows"
    if is_roomy:
        why = "it never needs more than its fewest replicas, so this only adds some when load is half as high again"
    elif target < settings.utilization * given - 0.011 * given:
        why = f"under higher targets, too many minutes would {harm}"
    spare = ", or 2 to keep a spare" if sizes.min() == 2 else ""
    reasons = {
        "target_utilization": f"{why}; it takes {mean:.1f} replicas on average, against {mean_now:.1f} now: {change}",
        "min_replicas": f"what the quietest time needs{spare}; the fewest were {replicas.min():g}",
        "max_replicas": f"the busiest time needs {sizes.max():g}, and the rest is for a surge; "
        f"the most were {replicas.max():g}",
        "cpu_request": f"a replica uses {used:.2f} cores at its busiest, of the {given:g} that it has now",
        "cpu_limit": f"a lower one would slow requests by over {THROTTLING - 1:.0%} at its busiest, or keep it "
        "from passing its target; "
        + (f"it is {given:g} now" if given < cores else "there is none now, which is also fine"),
    }
    most, saving = min(math.ceil(RESERVE * sizes.max()), bounds.max), price and monthly(saved, price)
    share = round(target / cores, 4)
    return ProcessorAdvice(
        share, round(target, 4), int(sizes.min()), most, request, limit, mean, mean_now, saving, reasons
    )


def _pool(past: Past, t: int, values: Floats) -> PoolAdvice:
    size, held, wait = pool_size(past.network, values, t)
    now = float(values[past.network.spans["threads"]][t])
    if now == math.inf:
        beside = "the model knows of no pool here, and a smaller one would make requests wait"
    elif now >= size:
        beside = f"{now:g} now, which is {'enough' if now == size else f'{now - size:g} more than it needs'}"
    else:
        beside = f"the present {now:g} would " + ("overflow" if wait is None else f"add {amount('.latency', wait)}")
    reason = f"{held:.1f} are in use at the most, with dependencies {SLOW_DAY:g} times as slow; {beside}"
    return PoolAdvice(size, None if now == math.inf else int(now), reason)


def _notes(past: Past, settings: CapacitySettings, outcome: Outcome, hours: float) -> list[str]:
    notes = []
    if hours < 0.95 * DAY / 3600:
        notes.append(f"the history is too short: {hours:.1f} hours may lack the day's peak, its trough and its rushes")
    if not len(past.limits.bounds):
        notes.append("there is no objective, so this only keeps resources from filling; set one to keep latency low")
    if outcome.bad_share > STUBBORN * settings.bad_minutes:
        notes.append(f"{outcome.bad_share:.0%} of minutes stay bad under any target, within the bounds on replicas")
    return notes


def _unseen(past: Past, p: int, cores: float, seen: Floats) -> list[str]:
    name, most = past.network.processors[p], float(np.quantile(seen[:, p], 0.99))
    target = cores / past.network.usable_cores(past.values)[p]
    if most == 0:
        return [f"the CPU of {name} isn't measured, so its figures rest on the model alone"]
    return [
        f"the history has never shown enough load: {name} was seldom above {most:.0%} CPU, and a limit that the model "
        f"lacks may lie below {target:.0%}; go to {max(BEYOND * most, LOWEST):.0%} first, and ask again"
    ] * bool(target > 1.1 * max(BEYOND * most, LOWEST))
