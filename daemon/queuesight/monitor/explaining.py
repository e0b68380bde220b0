"""Why the latest window is as it is. This is worked out on demand, from the estimate that gave its suspects."""

from queuesight.diagnosis import releases
from queuesight.diagnosis.explain.explanation import Explanation, explanation_of
from queuesight.diagnosis.explain.present import contrast_of
from queuesight.diagnosis.policy import alerts_among
from queuesight.diagnosis.subjects import findings_of
from queuesight.diagnosis.suspects import beyond
from queuesight.model.readings import read
from queuesight.monitor.report import Report
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State
from queuesight.quality.failures import in_words


def explain_present(setup: Setup, state: State, report: Report) -> Explanation | None:
    """None while there is no baseline, or no traffic."""
    if state.model is None or not setup.is_warm(state.model) or report.condition == "idle":
        return None
    network, observed = setup.network, state.observed
    estimate = setup.estimate(state.model, inputs := setup.inputs(observed.last), state.time)
    findings = findings_of(estimate.nominal, estimate.changes, estimate.flow(), alerts_among(state.cases))
    findings = beyond(findings, setup.service.drift.tolerance)
    signals = {a: value for a, value in observed.last.accepted.items() if a in report.measured or a in observed.bases}
    measured = read(network, signals, inputs).measured
    contrast = contrast_of(estimate, findings, observed.levels, measured, observed.condition.full)
    followed = {}
    for finding in findings:
        tier = network.processors[estimate.nominal.causes.each[finding.changes[0].cause].processor]
        if release := releases.preceding(observed.rollouts, tier, finding.since, setup.seconds):
            followed[finding.subject] = release[0]
    factors = [factor._replace(release=followed.get(factor.subject)) for factor in contrast.factors]
    notes = [f"these figures are in doubt, since {state.trust.reason}"] if state.trust.reason else []
    notes += [f"{in_words(a, o.now)}, and may skip their work" for a, o in observed.outcomes.items() if o.unusual]
    return explanation_of(contrast._replace(factors=factors), notes)
