"""The contrast between two stretches of windows, by the findings of `compare`."""

import numpy as np

from queuesight.common.errors import InputError
from queuesight.diagnosis.compare.comparison import FEWEST, Question, weigh_sides
from queuesight.diagnosis.compare.failures import failures_of
from queuesight.diagnosis.compare.gap import Sides
from queuesight.diagnosis.compare.verdict import judge
from queuesight.diagnosis.explain.contrast import Contrast, Factor, measured_factors
from queuesight.diagnosis.explain.explanation import Explanation, explanation_of
from queuesight.model.network import LOADS
from queuesight.model.readings import FULL, utilization_of
from queuesight.quality.failures import in_words


def explain_sides(question: Question, sides: Sides) -> Explanation:
    if min(len(sides.before), len(sides.after)) < FEWEST:
        raise InputError(
            f"each side needs at least {FEWEST} windows with traffic, "
            f"and there are {len(sides.before)} before and {len(sides.after)} after"
        )
    network, evidence = question.network, weigh_sides(question, sides)
    found, (old, new) = judge(evidence, question.tolerance), (evidence.gap.before.sensor, evidence.gap.after.sensor)
    factors = measured_factors(network, old.nominal.values, new.nominal.values)
    for subject, deviation in found.changes.items():
        ratio = found.ratios[subject]
        factors.append(Factor(subject, ratio.before, ratio.after, old.nominal.added_by(deviation)))
    latencies = (side.given.measured[0, network.spans["latency"]] for side in (old, new))
    busiest = np.maximum(*(utilization_of(network, s.nominal.values, s.given.measured[0]) for s in (old, new)))
    notes = found.doubts
    if uncounted := [address for address in network.addresses(*LOADS) if address not in sides.after.columns]:
        notes = [*notes, f"{', '.join(uncounted)} isn't measured, so a change in it can't be told from one in cost"]
    failures = failures_of(network, sides.before, sides.after, question.seconds)
    notes = [*(f"{in_words(a, failures.after[a])} after, and may skip their work" for a in failures.risen), *notes]
    before, after = latencies
    return explanation_of(Contrast(network, old.nominal.values, factors, before, after, busiest >= FULL), notes)
