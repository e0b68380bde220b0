"""From the gap between two sides to a verdict, by the tracker's hypotheses, with the moment of the change given."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.linear import whitener_of
from queuesight.diagnosis.compare.gap import Gap
from queuesight.diagnosis.subjects import gauge_of, subject_of
from queuesight.estimation.causes import STEP
from queuesight.estimation.estimate import Change
from queuesight.estimation.hypotheses import Hypotheses, Information, Verdict, rivals_of, search, weigh
from queuesight.estimation.onsets import hypotheses_of, with_heavy_tails
from queuesight.estimation.tracker import SIGNATURE_ERROR
from queuesight.model.readings import utilization_of
from queuesight.solver.solution import solve

TOLERANCE = 0.1
ODDS = -2.0  # the log odds of dearer requests; other causes stand to it as they do for the tracker
OWN_EFFECT, SHARED_EFFECT = 0.25, 0.5  # relative errors
QUEUES = 0.5  # the utilisation from which they hold in full; an idle CPU has no queue to be wrong about
COLD_SPELL = 1_800.0  # seconds; over a longer side, a cold start no longer shows as a trend
MINOR = 0.1  # a demand with a smaller share of every signal can't keep the verdict open
LONGER = (1.5, 2, 3, 5, 10, 20)  # the lengths of both sides that are tried, to say what would settle a verdict

Outcome = Literal["dearer", "cheaper", "same", "undecided"]


@dataclass(frozen=True)
class Ratio:
    """AFTER over BEFORE, at the same load."""

    ratio: float
    low: float  # a 95% interval
    high: float
    before: float
    after: float


class Judgement(NamedTuple):
    verdict: Outcome
    dearer: list[str]
    cheaper: list[str]
    ratios: dict[str, Ratio]
    deviation: Floats  # of what is dearer or cheaper
    changes: dict[str, Floats]  # by subject, the deviation of all that is beyond the tolerance, lasting or not
    doubts: list[str]


class Evidence(NamedTuple):
    gap: Gap
    hypotheses: Hypotheses
    information: Information
    whitener: Floats
    verdict: Verdict

    @property
    def deviation(self) -> Floats:
        causes = self.hypotheses.cause[self.verdict.adopted]
        return np.bincount(causes, self.verdict.sizes, len(self.gap.point)).astype(float)


def evidence_of(gap: Gap, longer: float = 1.0) -> Evidence:
    """Had both sides gone on as they are for so many times as long."""
    causes, jacobian, difference = gap.after.sensor.nominal.causes, gap.after.jacobian, gap.difference
    covariance = (gap.before.covariance + gap.after.covariance) / longer + gap.lasting
    whitener = whitener_of(covariance + _unknown_queueing(gap, difference))
    cause, lifetime, odds, _, size = causes.onsets
    steps = (lifetime == STEP) & ~(causes.kinds["think"] | causes.kinds["wait"])[cause]
    signatures = np.ascontiguousarray((whitener @ jacobian).T[cause[steps]])
    odds = np.where(causes.kinds["cost"][cause], 0.0, odds - odds[steps].max(initial=-np.inf))[steps]
    hypotheses = hypotheses_of(cause[steps], STEP, 0.0, odds + ODDS, 0)
    score = signatures @ (whitener @ difference)
    asked = (score / ((signatures**2).sum(axis=1) + 1e-12)) ** 2
    hypotheses = hypotheses._replace(score=score, variance=size[steps] ** 2)
    hypotheses = with_heavy_tails(hypotheses, causes, asked, np.abs(jacobian).max(axis=0))
    information = Information(np.zeros((0, 0)), signatures)
    return Evidence(gap, hypotheses, information, whitener, search(hypotheses, information, np.zeros(0, np.int64)))


def _unknown_queueing(gap: Gap, difference: Floats) -> Floats:
    """One stretch of load doesn't show how requests queue, so what more CPU does to latency is only roughly known."""
    sensor, causes = gap.after.sensor, gap.after.sensor.nominal.causes
    queues = np.minimum(utilization_of(causes.network, sensor.nominal.values, sensor.given.measured[0]) / QUEUES, 1.0)
    tiers = causes.processors[len(causes.places) :]
    is_cpu = np.array([s.endswith((".busy", ".utilization")) for s in causes.signals])
    queued = np.array([signal.endswith((".latency", ".busy_threads")) for signal in causes.signals])
    more_cpu = np.bincount(tiers, np.abs(difference) * is_cpu)[tiers] * queued * queues[tiers]
    own = OWN_EFFECT * np.minimum(np.abs(difference), 3 * more_cpu)
    shared = SHARED_EFFECT**2 * np.outer(more_cpu, more_cpu) * (tiers[:, None] == tiers)
    return np.asarray(shared + np.diag(own**2 + (SIGNATURE_ERROR / 2 * difference) ** 2))


def judge(evidence: Evidence, tolerance: float) -> Judgement:
    gap, hypotheses, _, _, verdict = evidence
    causes = gap.after.sensor.nominal.causes
    dearer, cheaper, doubts, deviation = list[str](), list[str](), list[str](), np.zeros(len(gap.point))
    ratios = {
        causes.names[c]: ratio_of(evidence, causes.names[c], k)
        for k, c in enumerate(hypotheses.cause)
        if causes.modelled[c]
    }
    changes: dict[str, Floats] = {}
    for i, k in enumerate(verdict.adopted.tolist()):
        cause, size = causes.each[c := hypotheses.cause[k]], float(verdict.sizes[i])
        if max(1 + size, 1 / max(1 + size, 1e-9)) - 1 <= tolerance:
            continue
        subject = subject_of(causes, Change(c, size, 0.0, 0.0, 0.0, rivals_of(hypotheses, verdict, i)))
        lacks_cpu = causes.network.cpu_signal(cause.processor, causes.signals) is None
        if cause.kind == "demand" and (lacks_cpu or subject.endswith(".latency")):  # a release most often changes CPU
            subject = cause.name
        elif cause.kind == "delay" and not cause.tracked:
            subject = cause.name.removesuffix("delay") + "latency"
        ratios.setdefault(subject, ratio_of(evidence, subject, k))
        changes.setdefault(subject, np.zeros(len(deviation)))[c] = size
        if cause.kind == "background":
            doubts.append(f"CPU outside requests differs ({cause.name}), as it does when a job runs on one side")
        elif size > 0 and not _lasts(evidence, k, size, tolerance):
            doubts.append(f"{subject} is higher, but not throughout, as when a process runs cold")
        else:
            members = [a for a in causes.tracked if causes.network.slots[a].place in cause.places]
            ratios |= {member: ratio_of(evidence, member, k) for member in members if cause.kind == "cost"}
            (dearer if size > 0 else cheaper).extend(members if cause.kind == "cost" else [subject])
            doubts += ["with no CPU signal, more CPU can't be told from a longer wait"] * lacks_cpu
            deviation[c] = size
    extents = np.abs(verdict.left / verdict.precision) + 1.96 / np.sqrt(verdict.precision)
    shares = np.abs(gap.after.jacobian).max(axis=0)[hypotheses.cause]
    matter = (
        (causes.modelled & ~causes.kinds["background"])[hypotheses.cause]
        & (shares >= MINOR)
        & (verdict.adding > -np.inf)
    )
    same = not doubts and bool((extents[matter] < 2 * tolerance).all())
    outcome: Outcome = "dearer" if dearer else "cheaper" if cheaper else "same" if same else "undecided"
    return Judgement(outcome, dearer, cheaper, ratios, deviation, changes, list(dict.fromkeys(doubts)))


def ratio_of(evidence: Evidence, subject: str, k: int) -> Ratio:
    """With hypothesis k adopted too. For a tier's cost every wait is left free, so that none passes for CPU."""
    gap, hypotheses, information, _, verdict = evidence
    nominal, causes = gap.after.sensor.nominal, gap.after.sensor.nominal.causes
    adopted = np.union1d(verdict.adopted, [k])
    if subject.endswith(".cost") and causes.network.cpu_signal(
        causes.each[hypotheses.cause[k]].processor, causes.signals
    ):
        adopted = np.union1d(adopted, np.flatnonzero(causes.kinds["delay"][hypotheses.cause]))
    found, cause = weigh(hypotheses, information, adopted), hypotheses.cause[adopted]
    flow = solve(causes.network, nominal.values).measurements[causes.network.spans["throughput"]]
    before, weights, _ = gauge_of(nominal, subject, flow)
    effects = (nominal.directions @ weights)[cause]
    # The signals show by how much a parameter changed far better than how large it was.
    unsure = np.minimum(nominal.covariance.variances()[cause], 1.0) @ (effects * found.sizes) ** 2
    added = float(effects @ found.sizes)
    error = math.sqrt(effects @ found.covariance @ effects + unsure * (not subject.endswith(".cost")))
    after, low, high = (max(before + added + z * error, 1e-3 * before) for z in (0, -1.96, 1.96))
    return Ratio(after / before, low / before, high / before, before, after)


def factor_to_settle(gap: Gap, tolerance: float) -> float | None:
    """How many times as long both sides would have to be, if they went on as they are; None if no length would do."""
    return next(
        (factor for factor in LONGER if judge(evidence_of(gap, factor), tolerance).verdict != "undecided"), None
    )


def _lasts(evidence: Evidence, k: int, size: float, tolerance: float) -> bool:
    """The last third must show the change too. In a short side, it must not be on its way down."""
    after, signature = evidence.gap.after, evidence.information.signatures[k]
    weights = signature @ evidence.whitener / (signature @ signature)
    course = size + np.nan_to_num(after.residuals - after.mean) @ weights
    early, _, late = (np.median(part) for part in np.array_split(course, 3))
    if len(course) * after.sensor.seconds > COLD_SPELL:
        return bool(late > 0.4 * size)
    noise = float(np.std(np.diff(course))) * math.sqrt(3 / len(course))
    return bool(late >= 0.75 * early - noise and late > min(tolerance, 0.6 * size))
