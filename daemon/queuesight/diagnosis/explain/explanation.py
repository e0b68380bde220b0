"""The whole answer. Its JSON form is what `explain --format json` prints."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import amount, quantity_of
from queuesight.diagnosis.explain.contrast import TRAFFIC, Contrast
from queuesight.diagnosis.explain.remedies import Remedy, remedies_for
from queuesight.diagnosis.explain.shares import Shares, shares_of
from queuesight.diagnosis.wording import change_in_words, listed, resource_in_words
from queuesight.solver.solution import resources

SLIGHT = 0.02  # of the mean latency; a part or a remedy that is smaller isn't worth a sentence
BLURRED = {
    "cost": "the signals can't tell which of the routes of {} has changed; it may be all of them",
    "latency": "the signals can't tell CPU from waiting in {}; a CPU signal for its tier would",
}


@dataclass(frozen=True)
class Split:
    """Of one latency, in seconds: after − before = Σ parts + unexplained."""

    before: float
    after: float
    parts: dict[str, float]
    unexplained: float


@dataclass(frozen=True)
class Cause:
    before: float
    after: float
    ratio: float
    words: str


@dataclass(frozen=True)
class Explanation:
    summary: str
    advice: str
    mean: Split | None  # over all requests from outside
    latencies: dict[str, Split]  # of each route that they come to
    causes: dict[str, Cause]  # the largest part first
    remedies: list[Remedy]
    full: str | None  # the resource, if one is
    notes: list[str]


def explanation_of(contrast: Contrast, notes: Iterable[str] = ()) -> Explanation:
    network, shares = contrast.network, shares_of(contrast)
    order = np.argsort(-np.nan_to_num(shares.mean(shares.parts)), kind="stable")
    factors = [contrast.factors[f] for f in order]

    def split(before: Floats, after: Floats, parts: Floats) -> Split | None:
        if math.isnan(unexplained := float(after - before - parts.sum())):
            return None
        named = {factor.subject: part for factor, part in zip(factors, parts[order].tolist(), strict=True)}
        return Split(float(before), float(after), named, unexplained)

    causes = {}
    for subject, before, after, *_ in factors:
        ratio = after / max(before, 1e-9)
        causes[subject] = Cause(before, after, ratio, change_in_words(network, subject, ratio))
    latencies = {
        f"{network.entries[e]}.latency": found
        for e in np.flatnonzero(shares.weights)
        if (found := split(shares.before[e], shares.after[e], shares.parts[:, e]))
    }
    mean, remedies = split(*map(shares.mean, shares[:3])), remedies_for(contrast, shares)
    full = None if shares.full is None else resources(network, contrast.end)[shares.full]
    doubts = [*_doubts(contrast, shares, full), *notes]
    return Explanation(_summary(mean, causes), _advice(remedies), mean, latencies, causes, remedies, full, doubts)


def _time(seconds: float) -> str:
    return amount(".latency", float(f"{abs(seconds):.2g}" if abs(seconds) < 0.01 else abs(seconds)))


def _summary(mean: Split | None, causes: dict[str, Cause]) -> str:
    if mean is None:
        return f"How long requests take isn't measured, but {listed([cause.words for cause in causes.values()])}."
    least = SLIGHT * max(min(mean.before, mean.after), abs(mean.after - mean.before))
    reasons = {f"because {causes[subject].words}": part for subject, part in mean.parts.items()}
    parts = [
        f"{_time(part)} {'more' if part > 0 else 'less'} {reason}"
        for reason, part in (reasons | {"for no known reason": mean.unexplained}).items()
        if abs(part) > least
    ]
    why = f"It takes {', and '.join(parts)}." if parts else "Nothing of note has changed."
    return f"The mean request went from {_time(mean.before)} to {_time(mean.after)}. {why}"


def _advice(remedies: list[Remedy]) -> str:
    gains = [
        f"{remedy.action} " + ("ends the overload" if remedy.seconds is None else f"saves {_time(remedy.seconds)}")
        for remedy in remedies[:3]
    ]
    text = "; ".join(gains)
    return f"{text[0].upper()}{text[1:]}." if gains else ""


def _doubts(contrast: Contrast, shares: Shares, full: str | None) -> Iterable[str]:
    network = contrast.network
    if full:
        yield (
            f"where {resource_in_words(full)} is full, the time in its queue is shared out by what each cause adds to "
            "its load; traffic that it refuses isn't seen"
        )
    for subject in (factor.subject for factor in contrast.factors if factor.subject != TRAFFIC):
        if blurred := BLURRED.get(quantity_of(subject)):
            yield blurred.format(subject.rpartition(".")[0])
    if unmeasured := [network.entries[e] for e in np.flatnonzero(np.isnan(contrast.after) & (shares.weights > 0))]:
        basis = "no model says how long a full queue is" if full else "those figures are by the model alone"
        yield f"the latency of {listed(unmeasured)} isn't measured, and {basis}"
