"""A member's counters."""

import json
from collections.abc import Iterable

from queuesight.calibration.recalibration import OUTCOMES
from queuesight.monitor.report import Report
from queuesight.quality.screening import CAUSES

# No window is `overloaded` any more, but queries that were written for 0.2.0 may name that counter.
WINDOW_OUTCOMES = (
    *("tracked", "idle", "overloaded", "empty", "held", "failed", "overrun", "suspended"),
    *("duplicate", "late", "future", "invalid"),
)
LOSSES = ("restart", "source")

Counts = dict[str, dict[str, int]]  # by kind, and then by outcome or cause


def counts_from(stored: str = "{}") -> Counts:
    kinds = {"windows": WINDOW_OUTCOMES, "recalibrations": OUTCOMES, "bad_readings": CAUSES, "lost_windows": LOSSES}
    counts = {kind: dict.fromkeys(keys, 0) for kind, keys in kinds.items()}
    for kind, own in json.loads(stored).items():
        counts[kind] |= own
    return counts


def count(reports: Iterable[Report], counts: Counts) -> Counts:
    for report in reports:
        counts["windows"][report.outcome] += 1
        for cause in report.rejected.values():
            counts["bad_readings"][cause] += 1
        for outcome in filter(None, (event.outcome for event in report.events)):
            counts["recalibrations"][outcome] += 1
    return counts
