"""A cost that rises steadily while the memory is still being gathered. It must not become part of the normal."""

from dataclasses import replace

import numpy as np

from queuesight.analysis.normal.table import Table
from queuesight.common import robust
from queuesight.common.arrays import Floats

PARTS = 8  # of the memory, by age
STRAIGHT = 0.95  # the share of their variance that a line must explain; wander seldom looks so
NOTICEABLE = 0.04  # from the first row to the last


def without_creep(table: Table, signals: tuple[str, ...], residuals: Floats) -> Table | None:
    """The table as it would be had the `signals` kept their first level; None if none of them creeps.

    `residuals` are what load and mix leave unexplained. Where CPU is measured it decides, since a wait that grows in a
    service's first days is mostly a store or a cache filling up.
    """
    if len(table) < 3 * PARTS:
        return None
    parts, age = np.array_split(np.argsort(table.times), PARTS), table.times - table.times.min()
    ages = np.array([np.median(age[part]) for part in parts])
    levels = np.array([robust.median(residuals[part]) for part in parts])
    slopes, intercepts = np.polyfit(ages, levels, 1)
    straight = (levels - intercepts - np.outer(ages, slopes)).var(axis=0) < (1 - STRAIGHT) * levels.var(axis=0)
    cpu = np.array([signal.endswith((".busy", ".utilization")) for signal in signals], np.bool_)
    if not (straight & (slopes * age.max() > NOTICEABLE) & (cpu | ~cpu.any())).any():
        return None
    rates = dict(zip(signals, slopes.tolist(), strict=True))
    return replace(table, cells=table.cells * np.exp(-np.outer(age, [rates.get(c, 0.0) for c in table.columns])))
