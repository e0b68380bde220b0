"""Whether a change has lasted: most go away by themselves, and their shape or their timing gives them away."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift.attribution import Finding
from queuesight.analysis.drift.causes import Baseline
from queuesight.analysis.drift.evidence import Evidence, Recent

DOUBTFUL = 8  # windows, for a change that a restart, an overload or some timeouts could also make
FALL = 12  # windows; lost CPU samples look like a fall, and a true one is no emergency
COLD = 600.0  # seconds for which a new replica may run cold
JOB = 3_600.0  # seconds for which CPU outside requests may be a job
FADED = 0.85  # a change that is down to this share of its peak is going away
DAY = 86_400.0
PUNCTUAL = 2.5  # windows, by which something that recurs may be early or late


@dataclass(frozen=True)
class Episode:
    """A change that went away."""

    processor: str
    start: float
    end: float


class Wait(NamedTuple):
    seconds: float  # that the change must last
    suspicion: str  # what it would have been, if it doesn't


def wait_for(
    baseline: Baseline,
    recent: Recent,
    finding: Finding,
    since: float,
    episodes: Sequence[Episode],
    windows: int,
    seconds: float,
) -> Wait:
    """`windows` is the least that the settings ask, and `seconds` the length of one."""
    network, cause = baseline.network, baseline.causes[finding.sized.cause]
    processor = network.processors[cause.processor]
    timed = any(s.endswith(".latency") and network.processor_of(s) == cause.processor for s in baseline.signals)
    waits = [Wait(windows * seconds, "a passing rise in cost")]
    if not finding.rising:
        return Wait(max(2 * windows, FALL) * seconds, "a passing fall")
    if finding.subject.endswith((".latency", ".delay")) or cause.quantity == "calls":
        waits.append(Wait(DOUBTFUL * seconds, "a passing slowness, such as a few timeouts"))
    elif finding.subject.endswith(".background") and timed:
        waits.append(Wait(JOB, "a job, which used CPU outside requests"))
    elif finding.subject.endswith(".cost") and timed:  # without latencies, waiting would tell no more
        waits.append(Wait(DOUBTFUL * seconds, "a passing rise in the cost of all requests, as after a restart"))
    if _replica_added(recent, processor, finding.first):
        waits.append(Wait(COLD, "a new replica that ran cold"))
    if earlier := _precedent([episode for episode in episodes if episode.processor == processor], since, seconds):
        usual = 1.25 * (earlier.end - earlier.start) + windows * seconds
        return Wait(max(usual, max(waits).seconds), "a job that recurs")
    return max(waits)


def is_steady(baseline: Baseline, evidence: Evidence, finding: Finding) -> bool:
    """A release makes a step. A cold replica fades, and timeouts come in some windows only."""
    course, precision = (part[finding.first :] for part in evidence.course(finding.sized.effect))
    if baseline.causes[finding.sized.cause].quantity == "delay" and np.mean(course > 0.4) < 0.75:
        return False
    thirds = [(float(np.median(part)), len(part)) for part in np.array_split(course, min(len(course), 3))]
    (last, count), peak = thirds[-1], max(level for level, _ in thirds)
    error = math.sqrt(2 / (count * float(np.median(precision))))
    return last > max(FADED * peak - 1.5 * error, 0.5 * peak) and course[-1] > 0.4


def _replica_added(recent: Recent, processor: str, first: int) -> bool:
    replicas = recent.table.select([f"{processor}.replicas"]).cells[max(first - 3, 0) :, 0]
    return bool((np.diff(replicas) > 0).any())


def _precedent(episodes: Sequence[Episode], start: float, seconds: float) -> Episode | None:
    """An episode a whole number of days ago, or the later of two that are spaced as it and this one are."""
    slack, starts = PUNCTUAL * seconds, np.array([episode.start for episode in episodes])
    for episode in sorted(episodes, key=lambda episode: episode.start - episode.end):
        period = start - episode.start
        daily = period > DAY / 2 and abs(period - DAY * round(period / DAY)) <= slack
        if daily or (period > 4 * slack and (np.abs(episode.start - period - starts) <= slack).any()):
            return episode
    return None
