"""What has changed, and what has each change done to latency?"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from queuesight.common.events import amount, in_plain_words
from queuesight.diagnosis.explain.contrast import TRAFFIC, Contrast
from queuesight.diagnosis.explain.present import contrast_of
from queuesight.diagnosis.explain.shares import shares_of
from queuesight.diagnosis.subjects import Finding, added_by, deviation_of
from queuesight.diagnosis.traffic import Level, is_load, usual_of, worsening
from queuesight.estimation.estimate import Estimate
from queuesight.estimation.sensor import Linearization, Sensor
from queuesight.model.network import UNLOADED
from queuesight.solver.solution import solve

SURGE = 0.5  # traffic comes and goes, so it is a suspect only if it has grown by this share, or has slowed requests


@dataclass(frozen=True)
class Suspect:
    subject: str
    ratio: float  # now, over its baseline
    seconds: float | None  # that it adds to the mean request; None if that is unknown
    since: float
    evidence: str


def attribute(
    estimate: Estimate,
    sensor: Sensor,
    findings: Sequence[Finding],
    levels: Mapping[str, Level],
    full: Sequence[str],
    tolerance: float,
) -> list[Suspect]:
    """The likeliest cause comes first: the one without which requests would be quickest."""
    findings, window = beyond(findings, tolerance), estimate.nominal.causes.seconds
    worse = {a: level for a, level in levels.items() if worsening(a, level, window) > tolerance}
    if not findings and not worse:
        return []
    savings, relief = _without_each(estimate, findings, worse)
    worse = {
        address: level
        for address, level in worse.items()
        if savings[address] > tolerance or (is_load(address) and worsening(address, level, window) > SURGE)
    }
    if not findings and not worse:
        return []
    seconds = _seconds(contrast_of(estimate, findings, levels, sensor.given.measured[0], full), worse)

    suspects, moved = [], sensor.at_baseline() if findings else None
    for finding in findings:
        assert moved is not None
        subject, ratio = finding.subject, finding.now / finding.before
        evidence = _against(subject, finding.now, finding.before, "its baseline at this load")
        evidence += signals_behind(sensor, moved, finding)
        suspects.append(Suspect(subject, ratio, seconds.get(subject), finding.since, evidence))
    for address, level in worse.items():
        usual = usual_of(address, level)
        evidence = _against(address, level.now, usual, "its usual level")
        suspects.append(Suspect(address, level.now / max(usual, 1e-9), seconds.get(address), level.since, evidence))
    return sorted(suspects, key=lambda suspect: -savings[suspect.subject] - relief[suspect.subject])


def beyond(findings: Sequence[Finding], tolerance: float) -> list[Finding]:
    return [finding for finding in findings if abs(finding.size(finding.now)) > tolerance]


def _without_each(
    estimate: Estimate, findings: Sequence[Finding], levels: Mapping[str, Level]
) -> tuple[dict[str, float], dict[str, float]]:
    """By subject, what undoing it would save: a share of the mean latency, and one of a processor's CPU.

    Past saturation the solver's latencies say which is worse, but not how long requests take.
    """
    network, nominal, values = estimate.network, estimate.nominal, estimate.values
    rows = [values, *(np.maximum(values - added_by(nominal, f.changes, fading=True), 0.0) for f in findings)]
    for address, level in levels.items():
        rows.append(values.copy())
        rows[-1][network.slots[address].place] = usual_of(address, level)
    solution, subjects = solve(network, np.array(rows)), [*(finding.subject for finding in findings), *levels]
    flow = (solution.measurements[0, network.spans["throughput"]] + 1e-12) * (network.shape.load != UNLOADED)
    latency, busy = solution.latency @ flow, np.minimum(solution.utilization[:, : len(network.processors)], 1.0)
    savings, relief = 1 - latency[1:] / latency[0], (busy[0] - busy[1:]).max(axis=1)
    return dict(zip(subjects, savings.tolist(), strict=True)), dict(zip(subjects, relief.tolist(), strict=True))


def _seconds(contrast: Contrast, worse: Mapping[str, Level]) -> dict[str, float]:
    """By subject, its share of the change in the mean request. The loads that are `worse` divide that of traffic."""
    shares = shares_of(contrast)
    each = zip(contrast.factors, shares.mean(shares.parts).tolist(), strict=True)
    seconds = {factor.subject: part for factor, part in each}
    rises = {a: level.now - level.usual for a, level in worse.items() if is_load(a)}
    seconds |= {address: seconds[TRAFFIC] * rise / sum(rises.values()) for address, rise in rises.items()}
    return {subject: part for subject, part in seconds.items() if not math.isnan(part)}


def _against(subject: str, now: float, before: float, baseline: str) -> str:
    return f"{in_plain_words(subject)} is {amount(subject, now)}, and {baseline} {amount(subject, before)}"


def signals_behind(sensor: Sensor, moved: Linearization, finding: Finding) -> str:
    """Those that speak most clearly for a finding, each with how far it is from the baseline in this window."""
    nominal = sensor.nominal
    effect = moved.jacobian @ deviation_of(nominal, finding.changes, fading=True)
    off = moved.ratio - 1
    clarity = np.abs(effect) / np.sqrt(moved.sources.squares()) * (off * effect > 0)
    shown = [s for s in np.argsort(-clarity, kind="stable")[:3] if clarity[s] > clarity.max() / 5]
    parts = ", ".join(f"{nominal.causes.signals[moved.signals[s]]} {off[s]:+.0%}" for s in shown)
    return f"; against the baseline, {parts}" if parts else ""
