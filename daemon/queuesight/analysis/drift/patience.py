"""Whether a change has lasted: most go away by themselves, and their shape or their timing gives them away."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift.attribution import Finding, fits
from queuesight.analysis.drift.causes import Baseline
from queuesight.analysis.drift.evidence import Evidence, Recent
from queuesight.analysis.drift.settings import DriftSettings
from queuesight.common import robust

DOUBTFUL = 8  # windows, for a change that some timeouts could also make
TIER_WIDE = 12  # windows, for one that a restart or an overload could
FALL = 12  # windows; lost CPU samples look like a fall, and a true one is no emergency
COLD = 600.0  # seconds for which a new replica may run cold
JOB = 3_600.0  # seconds for which CPU outside requests may be a job
WARM_REQUESTS = 5_000  # after which it has warmed up
BURST, BURST_CERTAINTY = 1.5, 3.0  # of the CPU of a process that starts: a factor, and in standard deviations
FADED = 0.85  # a change that is down to this share of its peak is going away
MAX_EPISODES = 64
DAY = 86_400.0
PUNCTUAL = 2.5  # windows, by which something that recurs may be early or late
DWARFS = 5.0  # a rise of so many times, and so many times that of a recurring job, isn't that job


@dataclass(frozen=True)
class Episode:
    """A change that went away."""

    kind: str  # see `kind_of`
    start: float
    end: float
    size: float | None = None  # relative, at its largest


@dataclass(frozen=True)
class Past:
    """What has happened that may explain a change away."""

    episodes: tuple[Episode, ...] = ()
    restarts: dict[str, float] = field(default_factory=dict)  # the latest, by processor

    def with_episode(self, episode: Episode) -> "Past":
        return Past((*self.episodes, episode)[-MAX_EPISODES:], self.restarts)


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


def wait_for(scene: Scene, recent: Recent, finding: Finding, since: float, size: float, past: Past) -> Wait:
    """The longest wait that any harmless explanation of the change asks for."""
    baseline, seconds, windows = scene.baseline, scene.seconds, scene.settings.windows
    network, cause, subject = baseline.network, baseline.causes[finding.sized.cause], finding.subject
    tier = network.processors[cause.processor]
    latencies = [s for s in baseline.signals if s.endswith(".latency") and network.processor_of(s) == cause.processor]
    waits = [Wait(windows * seconds, "a passing rise in cost")]
    if subject.endswith((".latency", ".delay")) or cause.quantity == "calls":
        waits.append(Wait(DOUBTFUL * seconds, "a passing slowness, such as a few timeouts"))
    if latencies:  # without them, a job or a restart looks like a regression however long one waits
        if subject.endswith((".background", ".cost")) and "background" in finding.rivals:
            waits.append(Wait(JOB, "a job, which used CPU outside requests"))
        if subject.endswith(".cost"):
            waits.append(Wait(TIER_WIDE * seconds, "a passing rise in the cost of all requests, as after a restart"))
        if not fits(baseline, scene.evidence, finding):
            waits.append(Wait(DOUBTFUL * seconds, "a passing rise in cost that no one cause explains"))
        if (restart := past.restarts.get(tier)) and restart <= since + 2 * PUNCTUAL * seconds:
            warm = restart + _warming_time(baseline, cause.processor)
            waits.append(Wait(warm - since, "a process that restarted, and ran cold"))
    if not finding.rising:
        return Wait(max(2 * windows * seconds, FALL * seconds, max(waits).seconds), "a passing fall")
    if added := _replicas_added(recent, tier, finding.first):
        # A cold replica makes all its routes dearer, so each new one puts off the verdict on the tier.
        last = added[-1] if subject.endswith(".cost") else since
        waits.append(Wait(max(last - since, 0.0) + COLD, "a new replica that ran cold"))
    kind = kind_of(baseline, finding.subject, finding.sized.cause)
    alike = [episode for episode in past.episodes if episode.kind == kind]
    if size > DWARFS and not subject.endswith(".background"):  # whose baseline may be next to nothing
        alike = [episode for episode in alike if size < DWARFS * (episode.size or size)]
    if earlier := _precedent(alike, since, seconds):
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


def spot_restarts(scene: Scene) -> dict[str, float]:
    """By processor, the time of the last window but one, if that had the burst of CPU with which a process starts."""
    evidence, network, restarts = scene.evidence, scene.baseline.network, {}
    if len(evidence.times) < 4:
        return {}
    if (
        not np.count_nonzero(evidence.residuals[-2] - evidence.residuals[-4] > math.log(BURST))
        and np.isfinite(evidence.residuals[-4]).all()
    ):
        return {}
    before = np.fmax(robust.median(evidence.residuals[:-2]), evidence.residuals[-4])  # a burst may span two windows
    burst, after = np.nan_to_num(evidence.residuals[-2:] - before)
    least = np.maximum(BURST_CERTAINTY * evidence.units[-2] * np.sqrt(evidence.white.diagonal()), math.log(BURST))
    for s in np.flatnonzero((burst > least) & (after < 2 * burst / 3)):
        slot = network.slots[scene.baseline.signals[s]]
        if slot.quantity in ("busy", "utilization"):
            restarts[slot.name] = float(evidence.times[-2])
    return restarts


def _warming_time(baseline: Baseline, p: int) -> float:
    """A runtime compiles and caches what it has run often, so a quiet process stays cold for longer."""
    network, spans = baseline.network, baseline.network.spans
    rate = baseline.measurements[spans["throughput"]][network.hosts == p].sum() / baseline.values[spans["replicas"]][p]
    return min(max(WARM_REQUESTS / float(rate), COLD), JOB)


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
