"""When a change becomes an alert, and when that clears. It knows what the estimate says, and not how it was made."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from queuesight.common.events import Event
from queuesight.diagnosis.condition import CONDITIONS, HURTING
from queuesight.diagnosis.settings import DriftSettings
from queuesight.diagnosis.subjects import Finding


class Hold(NamedTuple):
    """A rise in one of these quantities, by at least this size and in one of these conditions, alerts after so long."""

    quantities: tuple[str, ...]
    size: float
    conditions: tuple[str, ...]
    seconds: float


HOLDS = (
    Hold(("cpu",), 1.0, CONDITIONS, 180.0),
    Hold(("cpu", "demand", "delay", "calls"), 0.0, ("overloaded",), 240.0),
    Hold(("cost", "latency"), 0.0, ("overloaded",), 300.0),
    Hold(("background",), 1.0, ("overloaded",), 300.0),
    Hold(("demand", "delay", "calls"), 0.0, HURTING, 300.0),
    Hold(("cpu", "demand", "calls"), 0.0, CONDITIONS, 360.0),
    Hold(("delay", "latency"), 0.0, CONDITIONS, 480.0),
    Hold(("cost",), 0.0, CONDITIONS, 720.0),
    Hold(("background",), 0.0, CONDITIONS, 3_600.0),
)
FALL = 900.0  # seconds; lost CPU samples look like a fall, and a true one is no emergency
SETTLE = 60.0  # seconds for which a subject must have been named before it alerts, and have been gone before it clears
SURE = 1.5  # standard deviations by which a new alert must be beyond the tolerance
LONGEST_GAP = 3_600.0  # seconds between two windows that count as time in which a change has lasted
CLEAR = 0.5  # the share of the tolerance under which an alert is gone


@dataclass(frozen=True)
class Case:
    """A subject that is beyond the tolerance."""

    since: float
    named: float  # when it was first found, and
    last: float  # when last
    before: float
    after: float
    alert: str | None = None  # its sentence, once it alerts
    unseen: float = 0.0  # seconds since then for which there were no windows, as when the clock stepped forward

    @property
    def is_rise(self) -> bool:
        return self.after > self.before


def alerts_among(cases: Mapping[str, Case]) -> dict[str, Case]:
    return {subject: case for subject, case in cases.items() if case.alert is not None}


def due_for_acceptance(cases: Mapping[str, Case], settings: DriftSettings) -> list[str]:
    """A rise needs no alert for that: while it lasts, the baseline learns nothing.

    Its onset doesn't count, since a creep may begin days before it passes the tolerance.
    """
    old = {s: case for s, case in cases.items() if case.last - case.named - case.unseen >= settings.accept_after}
    return [subject for subject, case in old.items() if case.is_rise or case.alert is not None]


def hold_of(quantity: str, size: float, condition: str, settings: DriftSettings, window: float) -> float:
    """The shortest that applies. A `for` that was configured is the whole hold of a dearer request."""
    least = settings.windows * window
    if size < 0:
        refusing = condition in ("overloaded", "failing")  # work that isn't done looks cheap
        return math.inf if refusing else max(FALL, least)
    if quantity in ("cpu", "demand") and "windows" in settings.model_fields_set:
        return least
    applying = (h.seconds for h in HOLDS if quantity in h.quantities and size >= h.size and condition in h.conditions)
    return max(min(applying), least)


def apply_policy(
    cases: Mapping[str, Case],
    findings: Sequence[Finding],
    condition: str,
    settings: DriftSettings,
    time: float,
    window: float,
) -> tuple[dict[str, Case], list[Event]]:
    """A new alert's sentence is left empty, for whoever knows its consequences."""
    kept, events = dict[str, Case](), []
    for finding in findings:
        subject, size = finding.subject, finding.size(finding.shifted)
        case = _followed(cases.get(subject), finding, time, window)
        if abs(size) <= settings.tolerance * (1 if case.alert is None else CLEAR):
            continue
        hold = hold_of(finding.quantity, size, condition, settings, window)
        has_held = time + window - case.since >= hold and time - case.named >= min(SETTLE, hold - window)
        is_sure = abs(finding.size(case.after - math.copysign(SURE * finding.error, size))) > settings.tolerance
        if case.alert is None and finding.tracked and has_held and is_sure:
            low, high = max(case.after - 1.96 * finding.error, 0.0), case.after + 1.96 * finding.error
            events.append(Event(time, "drift", subject, case.before, case.after, case.since, low=low, high=high))
            case = replace(case, alert="")
        kept[subject] = case
    now = {finding.subject: finding.shifted for finding in findings}
    for subject, case in cases.items():
        if subject in kept and kept[subject].is_rise == case.is_rise:
            continue
        if subject not in kept and abs(time - case.last) <= SETTLE:
            kept[subject] = case
        elif case.alert is not None:
            events.append(Event(time, "drift_cleared", subject, case.before, now.get(subject, case.before), case.since))
        elif case.last - case.named >= SETTLE:
            events.append(Event(time, "set_aside", subject, since=case.since, detail="a change that didn't last"))
    return kept, events


def _followed(case: Case | None, finding: Finding, time: float, window: float) -> Case:
    """Up to this window. A rise that has turned into a fall, or back, is a new case."""
    new = Case(finding.since, time, time, finding.before, finding.shifted)
    if case is None or case.is_rise != new.is_rise:
        return new
    named = min(case.named, time)  # the clock may have stepped back
    since = min(finding.since if case.alert is None else case.since, named)  # more windows may date it better
    unseen = case.unseen + max(time - case.last - max(LONGEST_GAP, window), 0.0)
    return replace(new, since=since, named=named, alert=case.alert, unseen=unseen)
