"""The contrast between a service's baseline under its usual traffic, and its present."""

from collections.abc import Mapping, Sequence

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.diagnosis.explain.contrast import Contrast, Factor, measured_factors
from queuesight.diagnosis.subjects import Finding, deviation_of
from queuesight.diagnosis.traffic import Level, usual_of
from queuesight.estimation.estimate import Estimate
from queuesight.solver.solution import resources, solve


def contrast_of(
    estimate: Estimate, findings: Sequence[Finding], levels: Mapping[str, Level], measured: Floats, full: Sequence[str]
) -> Contrast:
    network, nominal = estimate.network, estimate.nominal
    usual = nominal.values.copy()
    usual[network.places(levels)] = [usual_of(address, level) for address, level in levels.items()]
    factors = measured_factors(network, usual, estimate.values)
    for finding in findings:
        added = nominal.added_by(deviation_of(nominal, finding.changes, fading=True))
        factors.append(Factor(finding.subject, finding.before, finding.now, added))
    # What the model has always missed of a latency is no part of the change.
    missed = np.ones(len(measured))
    missed[network.places(nominal.causes.signals)] = np.exp(nominal.discrepancy)
    before, span = solve(network, usual).measurements * missed, network.spans["latency"]
    is_full = np.isin(resources(network, estimate.values), full)
    return Contrast(network, usual, factors, before[span], measured[span], is_full)
