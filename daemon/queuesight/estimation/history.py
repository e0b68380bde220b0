"""The history: means of a few windows each, binned by load, and bounded in size.

For its first days it keeps an even sample of every bin. After that it only takes rows for bins that are short of
them, so that it goes on learning new loads, and a slow creep in cost doesn't become the baseline.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from queuesight.common.arrays import Ints
from queuesight.estimation.table import Table
from queuesight.model.network import LOADS, SIZES, Network

MAX_ROWS = 288
LEARNING = 3 * 86_400  # seconds of windows
BIN_WIDTH = 0.15  # of the logarithm of load
MIX_LEVELS = 4  # a load's share of all is told apart to a quarter
BLOCK, MAX_BLOCK = 480.0, 32  # the most seconds, and windows, in a row of the table
SAME_LOAD = 0.25  # windows make one row if their loads are within this share


@dataclass(frozen=True)
class History:
    table: Table = field(default_factory=Table)
    sizes: dict[str, float] = field(default_factory=dict)  # as configured when it was gathered
    since: float | None = None  # when the learning began; older rows make way for newer
    windows: int = 0  # that it has been given
    learned: float = 0.0  # seconds that those cover, since the learning began


def admit(
    history: History, network: Network, time: float, row: dict[str, float], seconds: float, windows: int = 1
) -> History:
    """`row` is the mean of so many `windows`, each of these `seconds`."""
    if not row.keys() <= {*history.table.columns}:  # make room for a signal that is new
        history = relearn(history)
    since = time if history.since is None else history.since
    table = history.table.append(time, row, windows)
    if len(table) > MAX_ROWS:
        spare = _spare_row(table, _bins(network, table), since, history.learned < LEARNING)
        if spare == len(table) - 1:
            return history
        table = table.take(np.arange(len(table)) != spare)
    return History(table, _sizes(network), since, history.windows + windows, history.learned + windows * seconds)


def admit_oldest(
    history: History, network: Network, waiting: Table, keep: int, seconds: float
) -> tuple[History, Table]:
    """Admit all but the latest `keep` windows, as far as they fill a row. Also returns those that go on waiting."""
    # A young history needs rows more than precision.
    most = max(min(history.windows // 24, round(BLOCK / seconds), MAX_BLOCK), 1)
    while len(waiting) >= keep + most:
        values = waiting.take(slice(most)).conditions(network, network.values)
        load, replicas = network.total_load(values), values[:, network.spans["replicas"]]
        alike = (np.abs(load - load[0]) <= SAME_LOAD * load[0]) & (replicas == replicas[0]).all(axis=1)
        count = most if alike.all() else int(alike.argmin())
        cells, time = waiting.cells[:count], float(waiting.times[count - 1])
        totals, counts = np.nansum(cells, axis=0).tolist(), np.isfinite(cells).sum(axis=0).tolist()
        row = {column: total / n for column, total, n in zip(waiting.columns, totals, counts, strict=True) if n}
        row |= {pool: round(row[pool]) for pool in network.addresses("threads") if pool in row}
        history, waiting = admit(history, network, time, row, seconds, count), waiting.take(slice(count, None))
    return history, waiting


def relearn(history: History) -> History:
    return replace(history, since=None, learned=0.0)


def refit_to(history: History, network: Network) -> History:
    """Under a new configuration. If that changes a size, nobody can tell which of the two held in the past."""
    sizes, table = _sizes(network), history.table
    common = (sizes.keys() & history.sizes.keys()).difference(table.columns)
    if any(sizes[address] != history.sizes[address] for address in common):
        return History()
    return replace(history, table=table.select([column for column in table.columns if column in network.slots]))


def _sizes(network: Network) -> dict[str, float]:
    """0 stands for unlimited."""
    addresses = network.addresses(*SIZES)
    sizes = network.values[network.places(addresses)].tolist()
    return {address: size if size < math.inf else 0.0 for address, size in zip(addresses, sizes, strict=True)}


def _bins(network: Network, table: Table) -> Ints:
    """Rows share a bin if their load, their mix of requests and their replicas are alike."""
    values = table.conditions(network, network.values)
    total = network.total_load(values)[:, None] + 1e-9
    mix = values[:, network.places(network.addresses(*LOADS))] / total
    replicas = values[:, network.spans["replicas"]].sum(axis=1, keepdims=True)
    keys = np.hstack([np.log(total) / BIN_WIDTH, mix * MIX_LEVELS, np.log2(replicas)]).round() + 0.0
    order, bins = np.lexsort(keys.T[::-1]), np.zeros(len(keys), np.int64)
    bins[order[1:]] = np.diff(keys[order], axis=0).any(axis=1).cumsum()
    return bins


def _spare_row(table: Table, bins: Ints, since: float, learning: bool) -> int:
    counts, newest = np.bincount(bins), len(table) - 1
    if not learning and counts[bins[newest]] >= counts.max() - 1:
        return newest
    outdated = np.flatnonzero((bins == bins[newest]) & (table.times < since))
    if len(outdated):
        return int(outdated[0])
    fullest = np.flatnonzero(bins == counts.argmax())
    if len(fullest) < 3:
        return int(fullest[0])
    spacing = table.times[fullest[2:]] - table.times[fullest[:-2]]
    return int(fullest[1 + (spacing * table.windows[fullest[1:-1]]).argmin()])
