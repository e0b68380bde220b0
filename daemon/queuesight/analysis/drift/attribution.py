"""Find the cause whose signature explains the residuals, and name it no more finely than they allow.

For a mean residual r of covariance C, a cause with the signature s has the size sᵀC⁻¹r / sᵀC⁻¹s, and that is
sᵀC⁻¹r / √(sᵀC⁻¹s) standard deviations from nothing: the generalised likelihood ratio test (Willsky and Jones, 1976).
"""

import math
from typing import NamedTuple

import numpy as np

from queuesight.analysis.drift.causes import Baseline
from queuesight.analysis.drift.evidence import SPANS, TAILS, Evidence, Mean
from queuesight.common.arrays import Floats
from queuesight.common.compiled import kernel
from queuesight.common.linear import cholesky, times, whitener

CERTAIN = 4.0  # standard deviations
WORTH_A_LOOK = 3.3  # in one of the fixed spans; the windows since its onset may show it better
CANDIDATES = 5  # causes that are put through the solver at their full size
SIGNATURE_ERROR = 0.12  # the model knows a signature no better than this, relatively
MARGIN = 4.0  # in χ², by which a cause must beat every other to be named
HANDICAP = {"demand": 0.0, "cost": 1.0}  # in χ²; a release that makes one route dearer is the likeliest cause
OTHER_HANDICAP = 2.0
LASTING = 12  # windows
_GRID = np.array([0.0, 0.05, 0.12, 0.22, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.5, 7.0])  # log(1 + size)


class Sized(NamedTuple):
    cause: int
    size: float
    error: float  # the standard deviation of log(1 + size)
    effect: Floats  # on the logarithm of each signal
    misfit: float  # χ², with its handicap


class Finding(NamedTuple):
    subject: str  # the cause; or where that is in doubt, PROCESSOR.cost or ENTRY.latency
    sized: Sized
    first: int  # window
    certainty: float  # in standard deviations
    rivals: tuple[str, ...] = ()  # the quantities of all causes that would explain it about as well

    @property
    def rising(self) -> bool:
        return self.sized.size > 0


def scores(baseline: Baseline, mean: Mean) -> Floats:
    """By cause, in standard deviations."""
    return _scores(baseline.signatures.take(mean.signals, axis=1), mean.residual, mean.covariance)


@kernel
def _scores(signatures: Floats, residual: Floats, covariance: Floats) -> Floats:
    white = whitener(cholesky(covariance))
    whitened = signatures @ white.T
    found = times(whitened, times(white, residual))
    for c in range(len(found)):
        length = 1e-12
        for part in whitened[c]:
            length += part**2
        found[c] /= math.sqrt(length)
    return found


def error_of_a_rise(baseline: Baseline, mean: Mean, cause: int) -> float:
    """The standard deviation of its size, if that is small."""
    signature = baseline.signatures[cause, mean.signals]
    return 1 / math.sqrt(signature @ np.linalg.solve(mean.covariance, signature) + 1e-12)


def search(baseline: Baseline, evidence: Evidence, tolerance: float) -> tuple[Finding | None, float]:
    """The most certain change, if any is certain and could matter; and in any case how certain."""
    count, certainty, found = len(evidence.times), 0.0, None
    for first in sorted({max(count - span, 0) for span in SPANS}, reverse=True):
        mean = evidence.mean(first)
        if max(map(abs, mean.residual.tolist()), default=0.0) > tolerance / 5:
            best = float(np.abs(scores(baseline, mean)).max())
            certainty, found = (best, mean) if best > certainty else (certainty, found)
    if found is None or certainty <= WORTH_A_LOOK:
        return None, certainty
    first = _onset(evidence, rank(baseline, found)[0].effect)
    finding = attribute(baseline, evidence, first)
    return finding if max(certainty, finding.certainty) > CERTAIN else None, certainty


def attribute(baseline: Baseline, evidence: Evidence, first: int) -> Finding:
    mean = evidence.mean(first)
    ranked = rank(baseline, mean)
    close = [sized for sized in ranked if sized.misfit < ranked[0].misfit + MARGIN]
    if len(evidence.times) - first >= LASTING:  # what raises all costs alike seldom lasts, so that is less likely now
        likely = ranked[0].misfit + MARGIN / 2
        close = [sized for sized in close if baseline.causes[sized.cause].quantity != "cost" or sized.misfit < likely]
    subject, followed = _name(baseline, mean, close)
    rivals = tuple(baseline.causes[sized.cause].quantity for sized in close)
    return measure(baseline, evidence, first, subject, followed.cause)._replace(rivals=rivals)


def measure(baseline: Baseline, evidence: Evidence, first: int, subject: str, cause: int) -> Finding:
    """The size of a given cause, since window `first`."""
    mean = evidence.mean(first)
    rough = _size(baseline, mean, [cause], np.concatenate([-_GRID[:0:-1], _GRID])[None])[0]
    centre = math.log1p(rough.size)
    sized = _size(baseline, mean, [cause], centre + np.linspace(-0.12, 0.12, 5)[None] * max(abs(centre), 1))[0]
    effect = sized.effect[mean.signals]
    weighted = np.linalg.solve(mean.covariance, effect)
    return Finding(subject, sized, first, float(weighted @ mean.residual / math.sqrt(weighted @ effect + 1e-12)))


def fits(baseline: Baseline, evidence: Evidence, finding: Finding) -> bool:
    """Is the best explanation also a good one? One replica in trouble, say, has a signature that no cause has."""
    mean = evidence.mean(finding.first)
    effect = finding.sized.effect[mean.signals]
    touched = np.flatnonzero(np.abs(effect) > np.abs(effect).max(initial=0.0) / 10)
    covariance = mean.covariance[np.ix_(touched, touched)] + np.diag((SIGNATURE_ERROR * effect[touched]) ** 2)
    left = (mean.residual - effect)[touched]
    return bool(left @ np.linalg.solve(covariance, left) < 2 * len(touched) + 2)


def rank(baseline: Baseline, mean: Mean) -> list[Sized]:
    """The likeliest causes, best first. A signature only holds for a small change, so each is solved in full."""
    linear = scores(baseline, mean)
    causes = np.argsort(-np.abs(linear), kind="stable")[:CANDIDATES].tolist()
    blunt = mean._replace(covariance=mean.covariance + np.diag((SIGNATURE_ERROR * mean.residual) ** 2))
    grids = np.where(linear[causes] < 0, -1.0, 1.0)[:, None] * _GRID
    return sorted(_size(baseline, blunt, causes, grids), key=lambda sized: sized.misfit)


def detectable(baseline: Baseline, evidence: Evidence, tolerance: float) -> Floats:
    """By cause, the smallest size that the longest span would now show; infinite if none would."""
    signals = np.flatnonzero(np.isfinite(baseline.units) & np.isfinite(evidence.residuals).any(axis=0))
    scale, grid = baseline.units[signals] * math.sqrt((1 + TAILS / SPANS[-1]) / SPANS[-1]), np.ix_(signals, signals)
    signatures = baseline.signatures[:, signals]
    weighted = np.linalg.solve(evidence.white[grid] * np.outer(scale, scale) + evidence.lasting[grid], signatures.T)
    # Half of all changes of `CERTAIN` standard deviations are missed; one more catches five in six.
    logs = (CERTAIN + 1) / np.sqrt((weighted.T * signatures).sum(axis=1) + 1e-12)
    return np.where(logs < _GRID[-1], np.maximum(np.expm1(np.minimum(logs, _GRID[-1])), tolerance), np.inf)


def _size(baseline: Baseline, mean: Mean, causes: list[int], grids: Floats) -> list[Sized]:
    """Generalised least squares along each cause's curve of effects, taken as straight between points of its grid."""
    effects = baseline.effects(causes, np.expm1(grids))
    whiten = np.linalg.inv(np.linalg.cholesky(mean.covariance)).T
    gaps = (mean.residual - effects[..., mean.signals]) @ whiten
    steps = gaps[:, :-1] - gaps[:, 1:]
    lengths = (steps**2).sum(axis=2) + 1e-12
    along = np.clip((gaps[:, :-1] * steps).sum(axis=2) / lengths, 0, 1)
    misfits = ((gaps[:, :-1] - along[..., None] * steps) ** 2).sum(axis=2)
    sized = []
    for i, cause in enumerate(causes):
        j = int(np.argmin(misfits[i] + 1e-6 * np.abs(grids[i, :-1])))
        width, share = grids[i, j + 1] - grids[i, j], along[i, j]
        size, error = math.expm1(grids[i, j] + share * width), min(abs(width) / math.sqrt(lengths[i, j]), 3.0)
        effect = effects[i, j] + share * (effects[i, j + 1] - effects[i, j])
        handicap = HANDICAP.get(baseline.causes[cause].quantity, OTHER_HANDICAP)
        sized.append(Sized(cause, size, float(error), effect, float(misfits[i, j]) + handicap))
    return sized


def _onset(evidence: Evidence, effect: Floats) -> int:
    """The likeliest first window of a step: Page's cumulative sum, from the newest window back."""
    course, precision = evidence.course(effect)
    gains = np.minimum(precision, 9.0) * (np.clip(course, -0.5, 1.5) - 0.5)
    return len(gains) - 1 - int(np.cumsum(gains[::-1]).argmax())


def _name(baseline: Baseline, mean: Mean, close: list[Sized]) -> tuple[str, Sized]:
    """The subject to report, and the cause to follow it by."""
    network, causes = baseline.network, baseline.causes
    # A user who tracks some parameters vouches for the rest, until the data says otherwise. Nobody vouches for a wait.
    close = [s for s in close if causes[s.cause].tracked or causes[s.cause].quantity == "delay"] or close
    best = causes[close[0].cause]
    waits = [sized for sized in close if causes[sized.cause].quantity == "delay"]
    cpu = network.cpu_signal(best.processor, baseline.signals)
    if len(close) == 1 and (cpu or best.quantity in ("calls", "think")):
        return best.name, close[0]
    if cpu and not waits:
        return f"{network.processors[best.processor]}.cost", close[0]
    followed = ([s for s in waits if causes[s.cause].tracked or not cpu] or close)[0]
    own = f"{network.slots[causes[followed.cause].members[0]].name}.latency"
    shown = np.abs(mean.residual) / np.sqrt(mean.covariance.diagonal())
    latencies = {baseline.signals[s]: z for s, z in zip(mean.signals, shown, strict=True)}
    latencies = {signal: z for signal, z in latencies.items() if signal.endswith(".latency")}
    return own if own in latencies else max(latencies, key=latencies.__getitem__, default=best.name), followed
