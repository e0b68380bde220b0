"""From the gap between two sides to a verdict. Its causes are sought one at a time, as those of drift are."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from queuesight.analysis.contrast.gap import Gap
from queuesight.analysis.drift import attribution
from queuesight.analysis.drift.attribution import Finding, Sized
from queuesight.analysis.drift.causes import Baseline, Change
from queuesight.analysis.drift.evidence import Evidence
from queuesight.analysis.drift.levels import level_of

TOLERANCE = 0.1
SURE, SURE_OF_MORE = 3.0, 4.0  # standard deviations: of a first cause in CPU, and of a wait or a further cause
MAX_CAUSES = 4
EXPLAINED_TO = 0.3
OWN_EFFECT, QUEUEING_EFFECT = 0.6, 1.5  # relative errors
COLD_SPELL = 1_800.0  # seconds; over a longer side, a cold start no longer shows as a trend
MINOR = 0.1  # a demand with a smaller share of every signal can't keep the verdict open
LONGER = (1.5, 2, 3, 5, 10, 20)

Verdict = Literal["dearer", "cheaper", "same", "undecided"]


@dataclass(frozen=True)
class Ratio:
    """AFTER over BEFORE, at the same load."""

    ratio: float
    low: float  # a 95% interval
    high: float
    before: float
    after: float


class Judgement(NamedTuple):
    verdict: Verdict
    dearer: list[str]
    cheaper: list[str]
    ratios: dict[str, Ratio]
    changes: list[Change]
    doubts: list[str]


def judge(gap: Gap, tolerance: float) -> Judgement:
    baseline, evidence = gap.after, gap.evidence
    dearer, cheaper, doubts = list[str](), list[str](), list[str]()
    changes, ratios = list[Change](), dict[str, Ratio]()
    found: list[Finding] = []
    while len(found) < MAX_CAUSES and (finding := _next_cause(baseline, evidence, found, tolerance)):
        found.append(finding)
        cause, subjects = baseline.causes[finding.sized.cause], _subjects(baseline, finding)
        ratios |= {subject: _ratio(gap, finding, subject) for subject in (finding.subject, *subjects)}
        if cause.quantity == "background":
            doubts.append(f"CPU outside requests differs ({cause.name}), as it does when a job runs on one side")
        elif cause.quantity == "delay" and _cpu_moved(baseline, found, finding):
            doubts.append(f"{finding.subject} moved too, by more than the model's queueing explains")
        elif finding.rising and not _lasts(baseline, evidence, finding, tolerance):
            doubts.append(f"{finding.subject} is higher, but not throughout, as when a process runs cold")
        else:
            (dearer if finding.rising else cheaper).extend(subjects)
            changes.append(baseline.change(finding.sized.cause, finding.sized.size))
            doubts += ["with no CPU signal, more CPU can't be told from a longer wait"] * _lacks_cpu(baseline, finding)
        evidence = evidence.without(finding.sized.effect, np.ones(len(evidence.times)), EXPLAINED_TO)

    narrow = True
    for c, cause in enumerate(baseline.causes):
        if cause.tracked and cause.quantity != "think" and cause.name not in ratios:
            # A tier's cost is the sum of its parts, so it is measured with them in it.
            finding = attribution.measure(
                baseline, gap.evidence if cause.quantity == "cost" else evidence, 0, cause.name, c
            )
            ratios[cause.name] = _ratio(gap, finding, cause.name)
            narrow &= _is_small(baseline, evidence, finding, tolerance)
    verdict: Verdict = "dearer" if dearer else "cheaper" if cheaper else "same" if narrow and not found else "undecided"
    return Judgement(verdict, dearer, cheaper, ratios, changes, list(dict.fromkeys(doubts)))


def factor_to_settle(gap: Gap, tolerance: float) -> float | None:
    """How many times as long both sides would have to be, if they went on as they are; None if no length would do."""
    for factor in LONGER:
        lasting = gap.evidence.lasting - gap.sampling * (1 - 1 / factor)
        evidence = gap.evidence._replace(white=gap.evidence.white / factor, lasting=lasting)
        if judge(gap._replace(evidence=evidence), tolerance).verdict != "undecided":
            return factor
    return None


def _next_cause(baseline: Baseline, evidence: Evidence, found: list[Finding], tolerance: float) -> Finding | None:
    mean, causes = evidence.mean(0), baseline.causes
    if not len(mean.signals):
        return None
    likely = [sized for sized in attribution.rank(baseline, mean) if causes[sized.cause].quantity != "think"]
    refitted = (attribution.measure(baseline, _blunted(baseline, evidence, s), 0, "", s.cause).sized for s in likely)
    ranked = sorted(refitted, key=lambda sized: sized.misfit)
    close = [sized for sized in ranked if sized.misfit < ranked[0].misfit + attribution.MARGIN / 2]
    if not close:
        return None
    # A release most often changes CPU.
    best = min(close, key=lambda s: (not causes[s.cause].tracked, causes[s.cause].quantity not in ("demand", "cost")))
    cause = causes[best.cause]
    rivals = [causes[sized.cause] for sized in close if causes[sized.cause].quantity == "demand"]
    subject = cause.name
    if cause.quantity == "demand" and sum(rival.processor == cause.processor for rival in rivals) > 1:
        subject = f"{baseline.network.processors[cause.processor]}.cost"  # the signals can't tell which of its routes
    elif cause.quantity == "delay" and not cause.tracked:
        subject = cause.name.removesuffix("delay") + "latency"
    certain = any(
        attribution.measure(baseline, evidence, 0, subject, sized.cause).certainty
        > (SURE_OF_MORE if found or causes[sized.cause].quantity == "delay" else SURE)
        for sized in close
    )
    large = math.expm1(abs(math.log1p(best.size))) > tolerance
    is_new = all(earlier.subject != subject for earlier in found)
    return Finding(subject, best, 0, SURE) if certain and large and is_new else None


def _blunted(baseline: Baseline, evidence: Evidence, sized: Sized) -> Evidence:
    """One stretch of load doesn't show how requests queue, so what more CPU does to latency is only roughly known."""
    if baseline.causes[sized.cause].quantity == "delay":
        return evidence
    queued = baseline.incidence.queued > 0
    own = OWN_EFFECT * queued * sized.effect
    shared = QUEUEING_EFFECT * queued * np.maximum(baseline.slope, 0.1) * np.abs(sized.effect[~queued]).max(initial=0.0)
    return evidence._replace(lasting=evidence.lasting + np.outer(own, own) + np.outer(shared, shared))


def _subjects(baseline: Baseline, finding: Finding) -> tuple[str, ...]:
    cause = baseline.causes[finding.sized.cause]
    return cause.members if cause.quantity == "cost" else (finding.subject,)


def _ratio(gap: Gap, finding: Finding, subject: str) -> Ratio:
    """The signals show by how much a parameter changed far better than how large it was."""
    size, error = finding.sized.size, finding.sized.error
    error = math.hypot(error, size / (1 + size) * gap.errors.get(gap.after.causes[finding.sized.cause].name, 0.0))
    level = level_of(gap.after, finding._replace(subject=subject, sized=finding.sized._replace(error=min(error, 3.0))))
    return Ratio(level.now / level.before, level.low / level.before, level.high / level.before, level.before, level.now)


def _lasts(baseline: Baseline, evidence: Evidence, finding: Finding, tolerance: float) -> bool:
    """The last third must show the change too. In a short side, it must not be on its way down."""
    size, count = finding.sized.size, len(evidence.times)
    last = attribution.measure(baseline, evidence, 2 * count // 3, finding.subject, finding.sized.cause).sized.size
    if evidence.times[-1] - evidence.times[0] > COLD_SPELL:
        return last > 0.4 * size
    course, precision = evidence.course(finding.sized.effect)
    early, _, late = (np.median(part) for part in np.array_split(course, 3))
    fading = late < 0.75 * early - math.sqrt(6 / (count * float(np.median(precision))))
    return not fading and last > min(tolerance, 0.6 * size)


def _is_small(baseline: Baseline, evidence: Evidence, finding: Finding, tolerance: float) -> bool:
    """Its whole interval is within twice the tolerance, or it is of no account."""
    sized = finding.sized
    cause, share = baseline.causes[sized.cause], np.abs(baseline.signatures[sized.cause]).max(initial=0.0)
    error = sized.error
    if cause.quantity == "delay":  # one that is next to nothing can't fall, and its fit flattens out there
        error = min(error, attribution.error_of_a_rise(baseline, evidence.mean(0), sized.cause))
    extent = abs(math.log1p(sized.size)) + 1.96 * error
    return cause.quantity == "background" or share < MINOR or extent < math.log1p(2 * tolerance)


def _cpu_moved(baseline: Baseline, found: list[Finding], wait: Finding) -> bool:
    """Of the same route, and the same way. Then the wait may be no more than queueing for that CPU."""
    demand = baseline.causes[wait.sized.cause].name.removesuffix("delay") + "demand"
    return any(earlier.subject == demand and earlier.rising == wait.rising for earlier in found)


def _lacks_cpu(baseline: Baseline, finding: Finding) -> bool:
    return baseline.network.cpu_signal(baseline.causes[finding.sized.cause].processor, baseline.signals) is None
