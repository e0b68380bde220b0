"""Whether a change has lasted: most go away by themselves, and their shape or their timing gives them away."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift.attribution import Finding, fits
from queuesight.analysis.drift.causes import Baseline
from queuesight.analysis.drift.evidence import Evidence, Recent
from queuesight.analysis.drift.settings import DriftSettings

DOUBTFUL = 8  # windows, for a change that some timeouts could also make
TIER_WIDE = 12  # windows, for one that a restart or an overload could
FALL = 12  # windows; lost CPU samples look like a fall, and a true one is no emergency
COLD = 600.0  # seconds for which a new replica may run cold
JOB = 3_600.0  # seconds for which CPU outside requests may be a job
STALL = 3.0  # standard deviations
FADED = 0.85  # a change that is down to this share of its peak is going away
DAY = 86_400.0
PUNCTUAL = 2.5  # windows, by which something that recurs may be early or late


@dataclass(frozen=True)
class Episode:
    """A change that went away."""

    kind: str  # see `kind_of`
    start: float
    end: float


class Scene(NamedTuple):
    """What one window is judged by."""

    baseline: Baseline
    evidence: Evidence
    settings: DriftSettings
    seconds: float  # its length

    @property
    def time(self) -> float:
        return float(self.evidence.times[-1])


class Wait(NamedTuple):
    seconds: float  # that the change must last
    suspicion: str  # what it would have been, if it doesn't


def kind_of(baseline: Baseline, subject: str, cause: int) -> str:
    """A tier's cost and its background are often mistaken for each other, so they count as one kind of change."""
    tier = baseline.network.processors[baseline.causes[cause].processor]
    return f"{tier}.cost" if subject.endswith(".background") else subject


def wait_for(scene: Scene, recent: Recent, finding: Finding, since: float, episodes: Sequence[Episode]) -> Wait:
    """The longest wait that any harmless explanation of the change asks for."""
    baseline, seconds, windows = scene.baseline, scene.seconds, scene.settings.windows
    network, cause, subject = baseline.network, baseline.causes[finding.sized.cause], finding.subject
    latencies = [
        s
        for s, signal in enumerate(baseline.signals)
        if signal.endswith(".latency") and network.processor_of(signal) == cause.processor
    ]
    waits = [Wait(windows * seconds, "a passing rise in cost")]
    if subject.endswith((".latency", ".delay")) or cause.quantity == "calls":
        waits.append(Wait(DOUBTFUL * seconds, "a passing slowness, such as a few timeouts"))
    if latencies:  # without them, a job or a restart looks like a regression however long one waits
        if subject.endswith((".background", ".cost")) and "background" in finding.rivals:
            waits.append(Wait(JOB, "a job, which used CPU outside requests"))
        if subject.endswith(".cost") or not fits(baseline, scene.evidence, finding):
            waits.append(Wait(TIER_WIDE * seconds, "a passing rise in the cost of all requests, as after a restart"))
        if _began_with_a_stall(scene.evidence, finding, latencies):
            waits.append(Wait(2 * COLD, "a process that stalled, and then ran cold"))
    if not finding.rising:
        return Wait(max(2 * windows * seconds, FALL * seconds, max(waits).seconds), "a passing fall")
    if added := _replicas_added(recent, network.processors[cause.processor], finding.first):
        # A cold replica makes all its routes dearer, so each new one puts off the verdict on the tier.
        last = added[-1] if subject.endswith(".cost") else since
        waits.append(Wait(max(last - since, 0.0) + COLD, "a new replica that ran cold"))
    kind = kind_of(baseline, finding.subject, finding.sized.cause)
    if earlier := _precedent([episode for episode in episodes if episode.kind == kind], since, seconds):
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


def _began_with_a_stall(evidence: Evidence, finding: Finding, latencies: list[int]) -> bool:
    """Around its onset, a latency was far worse than it has been since, or so wild that it was dropped."""
    around = slice(max(finding.first - 2, 0), finding.first + 1)
    residuals, units = evidence.residuals[around][:, latencies], evidence.units[around][:, latencies]
    noise = units * np.sqrt(evidence.white.diagonal()[latencies])
    worse = residuals > 1.5 * np.abs(finding.sized.effect[latencies]) + STALL * noise
    reliable = np.isfinite(evidence.residuals[:, latencies]).mean(axis=0) > 0.8
    return finding.rising and bool((worse | (np.isnan(residuals) & reliable)).any())


def _replicas_added(recent: Recent, processor: str, first: int) -> list[float]:
    """The times at which any was, from just before window `first` on."""
    table = recent.table.select([f"{processor}.replicas"]).take(slice(max(first - 3, 0), None))
    return [float(time) for time in table.times[1:][np.diff(table.cells[:, 0]) > 0]]


def _precedent(episodes: Sequence[Episode], start: float, seconds: float) -> Episode | None:
    """The longest episode that was a whole number of days ago, or as long ago as it came after one like it."""
    slack = PUNCTUAL * seconds
    starts, lengths = np.array([e.start for e in episodes]), np.array([e.end - e.start for e in episodes])
    for i in np.argsort(-lengths, kind="stable"):
        period = start - starts[i]
        daily = period > DAY / 2 and abs(period - DAY * round(period / DAY)) <= slack
        alike = (np.abs(starts[i] - period - starts) <= slack) & (2 * lengths + slack >= lengths[i])
        if daily or (period > 4 * slack and alike.any()):
            return episodes[int(i)]
    return None
