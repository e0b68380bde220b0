"""The highest CPU targets under which the history would have had few bad minutes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from queuesight.capacity.advice.autoscaler import autoscale
from queuesight.capacity.limits import SEARCH_EFFORT, Limits, bounded
from queuesight.capacity.settings import CapacitySettings
from queuesight.common import robust
from queuesight.common.arrays import Floats, Ints, evenly
from queuesight.estimation.table import Table
from queuesight.model.network import Network
from queuesight.model.readings import FULL
from queuesight.model.schema import MAX_REPLICAS
from queuesight.solver.solution import effort_of, solve

LEVELS = np.geomspace(0.9, 0.09, 46)  # utilisations of a single server, in steps of 5%
STUBBORN = 4  # times the allowed share of bad minutes may remain, if the next level would save less than that share
LEAST_NOISE, UNMEASURED_NOISE = 0.05, 0.15  # of the logarithm of what an objective bounds
BUSIER = 1.5  # times the scatter so far, since that grows with load, and since new replicas run cold
FEWEST_ROWS, MOST_ROWS = 50, 3_000  # that are solved for each level


class Past(NamedTuple):
    network: Network
    values: Floats  # as they are now
    table: Table  # the windows
    limits: Limits
    seconds: float  # of a window


class Outcome(NamedTuple):
    """Of an autoscaler, over the history."""

    cores: Floats  # by processor: the target, for each replica
    replicas: Floats  # by window and processor
    rows: Floats  # the model's values in a sample of the windows
    bad_share: float


def best_outcome(past: Past, settings: CapacitySettings, load: float, least: Ints, most: Ints) -> Outcome:
    network, spans = past.network, past.network.spans
    rows = network.with_load(past.table.conditions(network, past.values), load)
    rows[:, spans["replicas"]] = np.minimum(np.ceil(rows[:, spans["replicas"]] * load), MAX_REPLICAS)
    affordable = 20 * SEARCH_EFFORT / effort_of(network, rows.max(axis=0))
    sample = evenly(np.arange(len(rows)), int(np.clip(affordable, FEWEST_ROWS, MOST_ROWS)))
    work, targets = _work(network, rows, sample), _targets(network, past.values, settings.utilization)
    room = np.maximum(targets - past.values[spans["background"]], targets / 4)
    sizes, noise = autoscale(work, room, least, most, past.seconds, settings.startup), _noise(past, sample)

    @cache
    def outcome(level: int) -> Outcome:
        under = rows[sample]
        under[:, spans["replicas"]] = sizes.serving[sample, level]
        return Outcome(targets[level], sizes.paid[:, level], under, _bad_share(past, under, noise))

    last, allowed = len(LEVELS) - 1, settings.bad_minutes
    for level in range(last):
        bad = outcome(level).bad_share
        if bad - outcome(level + 1).bad_share <= allowed and bad - outcome(last).bad_share <= STUBBORN * allowed:
            return outcome(level)
    return outcome(last)


def _work(network: Network, rows: Floats, sample: Ints) -> Floats:
    """The cores that requests keep busy. Between the windows of the sample, the work for each unit of load holds."""
    spans, loads = network.spans, network.total_load(rows) + 1e-12
    idle = rows[sample][:, spans["background"]] * rows[sample][:, spans["replicas"]]
    each = (solve(network, rows[sample]).measurements[:, spans["busy"]] - idle) / loads[sample, None]
    return np.column_stack([np.interp(np.arange(len(rows)), sample, column) * loads for column in each.T])


def _targets(network: Network, values: Floats, most: float) -> Floats:
    """By level and processor, in cores. As in square-root staffing, a resource of many servers may run fuller."""
    count, cores = len(network.processors), network.usable_cores(values)
    threads = np.minimum(values[network.spans["threads"]], 1e9)
    fill = 1 / (1 + (1 / LEVELS[:, None] - 1) / np.sqrt(np.maximum(np.concatenate([cores, threads]), 1)))
    light = network.with_load(values, 1e-3)
    light[network.spans["background"]] = 0
    used, targets = solve(network, light).utilization + 1e-30, np.minimum(fill[:, :count], most)
    for t, p in enumerate(network.shape.processor):
        targets[:, p] = np.minimum(targets[:, p], fill[:, count + t] * used[p] / used[count + t])
    return np.asarray(np.maximum(np.floor(100 * targets + 1e-9) / 100, 0.01) * cores)


def _noise(past: Past, sample: Ints) -> Floats:
    """By objective: how far its measure has scattered about the model."""
    network, table = past.network, past.table.take(sample)
    expected = bounded(network, solve(network, table.conditions(network, past.values)), past.limits)
    gaps = table.logs(past.limits.addresses(network)) - np.log(expected + 1e-12)
    measured = np.isfinite(gaps).any(axis=0)
    scatter = BUSIER * robust.deviation(gaps - robust.median(gaps))
    return np.where(measured, np.fmax(scatter, LEAST_NOISE), UNMEASURED_NOISE)


def _bad_share(past: Past, rows: Floats, noise: Floats) -> float:
    solution = solve(past.network, rows)
    strains = np.log(bounded(past.network, solution, past.limits) / past.limits.bounds + 1e-12)
    return float(np.maximum(ndtr(strains / noise).max(axis=1, initial=0), solution.offered.max(axis=1) >= FULL).mean())
