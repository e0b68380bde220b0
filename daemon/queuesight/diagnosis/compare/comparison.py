"""Two sides' windows in, and the answer out."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from queuesight.calibration.batch import screened
from queuesight.capacity.headroom import headroom
from queuesight.capacity.limits import Limits
from queuesight.common.arrays import Floats, evenly
from queuesight.common.errors import InputError
from queuesight.common.window import Window
from queuesight.diagnosis.compare.failures import BothSides, failures_of, overall
from queuesight.diagnosis.compare.gap import Gap, Sides, measure_gap
from queuesight.diagnosis.compare.reference import fit_reference
from queuesight.diagnosis.compare.verdict import (
    TOLERANCE,
    Evidence,
    Outcome,
    Ratio,
    evidence_of,
    factor_to_settle,
    judge,
    ratio_of,
)
from queuesight.estimation.causes import causes_of
from queuesight.estimation.table import Table
from queuesight.model.network import MEASUREMENTS, Network
from queuesight.model.readings import read
from queuesight.quality.failures import RARE, Failures
from queuesight.solver.solution import solve

FEWEST, MOST = 5, 600  # windows of a side
COLD = 300.0  # seconds at the start of a new version that are left out
ITERATIONS, NEAR = 12, 0.02  # AFTER is linearized again until no signal moves by more than this
OTHER_LOAD = 1.5  # a factor between the loads of the two sides' replicas
FAILING = "a failed request may skip its work, so what the others cost, and headroom, can't be compared"
MENDED = "fewer requests fail than before, and the work that they now do doesn't count as a rise"


@dataclass(frozen=True)
class Comparison:
    """Its JSON form is what `compare --format json` prints."""

    verdict: Outcome
    dearer: list[str] = field(default_factory=list)
    cheaper: list[str] = field(default_factory=list)
    parameters: dict[str, Ratio] = field(default_factory=dict)
    cost: Ratio | None = None  # of a request, over all routes of the busiest tier
    headroom: dict[str, float | None] = field(default_factory=dict)  # `before` and `after`, at the load of BEFORE
    windows: dict[str, int] = field(default_factory=dict)  # that were used
    more_seconds: float | None = None  # of each side, that would settle an undecided one
    notes: list[str] = field(default_factory=list)
    failures: dict[str, float | None] = field(default_factory=dict)  # the share of requests, `before` and `after`


@dataclass(frozen=True)
class Question:
    network: Network
    parameters_for: Callable[[frozenset[str]], tuple[str, ...]]
    limits: Limits
    seconds: float
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        if not 0.01 <= self.tolerance <= 10:
            raise InputError(f"the tolerance is a share from 0.01 to 10, such as 0.1 for 10%, not {self.tolerance:g}")


def compare_windows(question: Question, before: Iterable[Window], after: Iterable[Window]) -> Comparison:
    return compare_sides(question, sides_in_turn(question, before, after))


def sides_in_turn(question: Question, before: Iterable[Window], after: Iterable[Window]) -> Sides:
    old, new = _tables(question, before, after)
    return Sides(old, new, Table(), side_by_side=False)


def compare_versions(
    question: Question, before: Sequence[Window], after: Sequence[Window], past: Table | None = None
) -> Comparison:
    return compare_sides(question, sides_of_versions(question, before, after, past))


def sides_of_versions(
    question: Question, before: Iterable[Window], after: Iterable[Window], past: Table | None = None
) -> Sides:
    """A version that has just begun runs cold. Where the two overlap, only that time is compared."""
    (old, new), cold = _tables(question, before, after), 0.0
    if len(new) and len(old) and new.times[0] > old.times[0]:
        warm = new.times[0] + COLD - question.seconds
        new, cold = new.take(new.times > warm), max(warm - new.times[-1], 0.0)
    shared = np.isin(old.times, new.times)
    if shared.sum() < FEWEST:
        return Sides(old, new, past or Table(), side_by_side=False, cold=cold)
    past = (past or Table()).join(old.take(~shared))
    return Sides(old.take(shared), new.take(np.isin(new.times, old.times)), past, side_by_side=True)


def _tables(question: Question, *sides: Iterable[Window]) -> list[Table]:
    """Of the windows that have traffic and a measurement, or failures."""
    network, tables = question.network, []
    for side in sides:
        windows, _ = screened(network, side, question.seconds)
        usable = [
            window
            for window in windows
            if network.total_load(read(network, window.values, network.values).values) > 0
            and not window.values.keys().isdisjoint(network.addresses(*MEASUREMENTS, "errors"))
        ]
        tables.append(Table.of(usable))
    return tables


def weigh_sides(question: Question, sides: Sides) -> Evidence:
    network, seconds = question.network, question.seconds
    shared = frozenset(sides.before.columns) & frozenset(sides.after.columns)
    signals = tuple(a for a in network.addresses(*MEASUREMENTS) if a in shared)
    tracked = question.parameters_for(shared)
    if not signals or not tracked:
        raise InputError("the two sides have no measurement in common: a latency, CPU, busy threads or a throughput")
    before, after = (side.take(evenly(np.arange(len(side)), MOST)) for side in sides[:2])
    causes, sides = causes_of(network, tracked, signals, seconds), sides._replace(before=before, after=after)
    baseline = fit_reference(causes, sides.past.join(before), side_by_side=sides.side_by_side)
    point, spared = np.zeros(len(causes.each)), failures_of(network, before, after, seconds).spared
    for _ in range(ITERATIONS):
        evidence = evidence_of(gap := measure_gap(causes, baseline, sides, point, spared))
        move = np.maximum(evidence.deviation, (point - 2) / 3) - point  # at least a third of each is left
        if np.abs(gap.after.jacobian * move).max() < NEAR:
            break
        point = point + move
    return evidence


def compare_sides(question: Question, sides: Sides) -> Comparison:
    """More failures make a release dearer, whatever its good requests cost."""
    network = question.network
    failures = failures_of(network, sides.before, sides.after, question.seconds)
    try:
        costs = _compare_costs(question, sides)
    except InputError as error:
        if not failures.risen:
            raise
        costs = Comparison("undecided", windows=_windows(sides), notes=[str(error)])
    costs = replace(costs, failures={side: overall(network, own) for side, own in failures._asdict().items()})
    if failures.risen:
        return _as_failing(costs, failures)
    return replace(costs, notes=costs.notes + [MENDED] * bool(failures.spared[0] and failures.after))


def _as_failing(costs: Comparison, failures: BothSides) -> Comparison:
    """Of the costs only what is dearer stands, since all else may be work that wasn't done."""
    ratios = {}
    for address in failures.risen:
        was, now = failures.before.get(address, Failures(0.0, 0.0)), failures.after[address]
        before = max(was.share, RARE)
        variance = (1 - now.share) / now.failed + (1 - before) / max(before * was.requests, 1.0)  # of the log ratio
        ratio, low, high = (now.share / before * math.exp(z * math.sqrt(variance)) for z in (0, -1.96, 1.96))
        ratios[address] = Ratio(ratio, low, high, was.share, now.share)
    dearer = {subject: costs.parameters[subject] for subject in costs.dearer}
    rooms = costs.headroom | {"after": None} if costs.headroom else {}
    notes = [FAILING, *costs.notes]
    return Comparison(
        "dearer", [*ratios, *dearer], [], ratios | dearer, None, rooms, costs.windows, None, notes, costs.failures
    )


def _windows(sides: Sides) -> dict[str, int]:
    return {"before": len(sides.before), "after": len(sides.after)}


def _compare_costs(question: Question, sides: Sides) -> Comparison:
    network, seconds, windows = question.network, question.seconds, _windows(sides)
    if (fewest := min(windows.values())) < FEWEST:
        notes = [f"each side needs at least {FEWEST} windows with traffic, once it has warmed up"]
        notes += [f"a new version's first {COLD / 60:g} minutes are left out, as it runs cold"] * bool(sides.cold)
        more_seconds = sides.cold + (FEWEST - fewest) * seconds
        return Comparison("undecided", windows=windows, more_seconds=more_seconds, notes=notes)
    evidence = weigh_sides(question, sides)
    gap, found = evidence.gap, judge(evidence, question.tolerance)
    notes, more = [*found.doubts, *_of_the_loads(gap, sides)], None
    if one_sided := sorted(set(network.addresses(*MEASUREMENTS)) & ({*sides.before.columns} ^ {*sides.after.columns})):
        notes.append(f"only one side has {', '.join(one_sided[:5])}, so that is left out")
    if found.verdict == "undecided" and (factor := factor_to_settle(gap, question.tolerance)):
        more = math.ceil((factor - 1) * fewest) * seconds
    rooms = {"before": _headroom(question, gap, 0 * gap.point), "after": _headroom(question, gap, found.deviation)}
    return Comparison(
        found.verdict, found.dearer, found.cheaper, found.ratios, _cost(evidence), rooms, windows, more, notes
    )


def _of_the_loads(gap: Gap, sides: Sides) -> list[str]:
    if (gap.follows_load and not sides.side_by_side) or 1 / OTHER_LOAD < gap.load_ratio < OTHER_LOAD:
        return []
    differ = f"a replica has {gap.load_ratio:.2g} times the load after"
    if sides.side_by_side:
        return [
            f"{differ}; "
            "unless the data shows otherwise, a request is taken to cost the same at both, "
            "and an idle replica to use about what `background` says"
        ]
    return [f"{differ}, and cost may follow load; sides of like load give a narrower answer"]


def _cost(evidence: Evidence) -> Ratio | None:
    nominal = evidence.gap.after.sensor.nominal
    network, each = nominal.causes.network, [nominal.causes.each[c] for c in evidence.hypotheses.cause]
    if not (demands := [k for k, cause in enumerate(each) if cause.tracked and cause.kind in ("demand", "cost")]):
        return None
    means = solve(network, nominal.values).measurements
    k = max(demands, key=lambda k: (means[network.spans["busy"]][each[k].processor], len(each[k].places)))
    cores = ratio_of(evidence, f"{network.processors[each[k].processor]}.cost", k)
    requests = float(means[network.spans["throughput"]] @ (network.hosts == each[k].processor)) + 1e-12
    return replace(cores, before=cores.before / requests, after=cores.after / requests)


def _headroom(question: Question, gap: Gap, deviation: Floats) -> float | None:
    network, values = question.network, gap.before.sensor.nominal.values_at(deviation)
    return headroom(network, values, solve(network, values), question.limits).factor
