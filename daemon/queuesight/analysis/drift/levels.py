"""A subject of drift, at its baseline and now."""

import math
from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift.attribution import Finding
from queuesight.analysis.drift.causes import Baseline, apply
from queuesight.common.arrays import Floats
from queuesight.solver.solution import solve


class Level(NamedTuple):
    before: float
    now: float
    low: float  # a 95% interval of `now`
    high: float
    size: float  # to hold against the tolerance; alike for a rise and for the fall that undoes it


def amount_of(baseline: Baseline, subject: str, values: Floats, measurements: Floats) -> float:
    """A parameter's value, a tier's busy cores, or an entry's latency."""
    slots = baseline.network.slots
    if subject not in slots:
        return float(measurements[slots[subject.removesuffix("cost") + "busy"].place])
    return float((measurements if slots[subject].quantity == "latency" else values)[slots[subject].place])


def level_of(baseline: Baseline, finding: Finding) -> Level:
    network, sized = baseline.network, finding.sized
    sizes = [math.expm1(math.log1p(sized.size) + z * sized.error) for z in (0, -1.96, 1.96)]
    rows = np.array([apply(network, baseline.values, baseline.change(sized.cause, size)) for size in sizes])
    now, *ends = (
        amount_of(baseline, finding.subject, row, measurements)
        for row, measurements in zip(rows, solve(network, rows).measurements, strict=True)
    )
    before = max(amount_of(baseline, finding.subject, baseline.values, baseline.measurements), 1e-12)
    ratio = 1 + sized.size if finding.subject == baseline.causes[sized.cause].name else max(now / before, 1e-9)
    return Level(before, now, min(ends), max(ends), max(ratio, 1 / ratio) - 1)


def moved_signals(baseline: Baseline, residual: Floats, finding: Finding) -> str:
    """The signals that speak for a finding, each with its measured change."""
    effect = finding.sized.effect
    clearest = np.argsort(-np.abs(effect) / baseline.units, kind="stable")[:3]
    shown = [s for s in clearest if abs(effect[s]) > np.abs(effect).max() / 5 and residual[s] * effect[s] > 0]
    return ", ".join(f"{baseline.signals[s]} {math.expm1(residual[s]):+.0%}" for s in shown)
