"""What has changed, and what has each change done to latency?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import amount, in_plain_words
from queuesight.diagnosis.subjects import Finding, added_by, deviation_of
from queuesight.diagnosis.traffic import Level, worsening
from queuesight.estimation.estimate import Estimate
from queuesight.estimation.sensor import Linearization, Sensor
from queuesight.model.network import UNLOADED, Network
from queuesight.solver.solution import solve

SURGE = 0.5  # traffic comes and goes, so it is a suspect only if it has grown by this share, or has slowed requests


@dataclass(frozen=True)
class Suspect:
    subject: str
    ratio: float  # now, over its baseline
    seconds: float | None  # that it adds to the mean request; None if the model has no latency to speak of
    since: float
    evidence: str


def attribute(
    estimate: Estimate, sensor: Sensor, findings: Sequence[Finding], levels: Mapping[str, Level], tolerance: float
) -> list[Suspect]:
    """The likeliest cause comes first: the one without which requests would be quickest."""
    network, nominal, values = estimate.network, estimate.nominal, estimate.values
    findings = [finding for finding in findings if abs(finding.size(finding.now)) > tolerance]
    levels = {a: level for a, level in levels.items() if worsening(a, level, sensor.seconds) > tolerance}
    if not findings and not levels:
        return []
    undone = [np.maximum(values - added_by(nominal, finding.changes, fading=True), 0.0) for finding in findings]
    for address, level in levels.items():
        undone.append(values.copy())
        undone[-1][network.slots[address].place] = round(level.usual) if "replicas" in address else level.usual
    shares, loads, latency = _shares(network, np.array([values, *undone]), sensor.given.measured[0])

    suspects, moved = [], sensor.at_baseline() if findings else None
    for finding, share in zip(findings, shares, strict=False):
        assert moved is not None
        evidence = _against(finding.subject, finding.now, finding.before, "its baseline at this load")
        evidence += signals_behind(sensor, moved, finding)
        suspects.append(
            Suspect(finding.subject, finding.now / finding.before, share * latency, finding.since, evidence)
        )
    for (address, level), share in zip(levels.items(), shares[len(findings) :], strict=True):
        if share > tolerance or ("replicas" not in address and worsening(address, level, sensor.seconds) > SURGE):
            evidence = _against(address, level.now, level.usual, "its level over the last hour")
            suspects.append(
                Suspect(address, level.now / max(level.usual, 1e-9), share * latency, level.since, evidence)
            )
    harm = dict(zip([*(f.subject for f in findings), *levels], np.add(shares, loads), strict=True))
    return sorted(suspects, key=lambda suspect: -harm[suspect.subject])


def _shares(network: Network, rows: Floats, measured: Floats) -> tuple[list[float], list[float], float]:
    """The share of the mean latency under the first row that each other row saves, and that latency as measured.

    Past saturation the solver's latencies say which is worse, but not how long requests take.
    """
    solution, spans = solve(network, rows), network.spans
    weights = (solution.measurements[0, spans["throughput"]] + 1e-12) * (network.shape.load != UNLOADED)
    weights /= weights.sum()
    modelled, seen = solution.latency @ weights, measured[spans["latency"]]
    latency = float(np.where(np.isnan(seen), solution.latency[0], seen) @ weights)
    busy = np.minimum(solution.utilization[:, : len(network.processors)], 1.0)
    return (1 - modelled[1:] / modelled[0]).tolist(), (busy[0] - busy[1:]).max(axis=1).tolist(), latency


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
