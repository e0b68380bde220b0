"""Raise, follow and clear the alerts."""

from dataclasses import dataclass, field

import numpy as np

from queuesight.analysis.drift import attribution, patience
from queuesight.analysis.drift.attribution import Finding
from queuesight.analysis.drift.causes import Baseline, Change
from queuesight.analysis.drift.evidence import SPANS, Recent
from queuesight.analysis.drift.levels import Level, level_of, moved_signals
from queuesight.analysis.drift.patience import Episode, Past, Scene, Wait, kind_of
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.frozen import replace

MAX_NEW = 4  # causes looked for in one window
EXPLAINED_TO = 0.3  # what is left of an explained effect may be this share of it, and is no second cause
STEP_CERTAINTY = 4.0  # standard deviations, for a change in the size of an alert
SURE_OF_A_WAIT = 5.0  # standard deviations; timeouts give a mean latency a heavier tail than CPU has
UNSURE = 1.5  # standard deviations, below which an alert within the tolerance clears
UNSUSPECTED = 2.5  # standard deviations of the likeliest change
GRACE = 6  # windows for which a suspect is kept in mind, if it is lost in the noise
ENOUGH = 12  # windows, to clear on little evidence


@dataclass(frozen=True)
class Alert:
    since: float
    cause: str  # the one that it is followed by, if the subject is coarser
    change: Change
    error: float  # relative
    before: float
    now: float
    evidence: str = ""

    @property
    def rising(self) -> bool:
        return self.now > self.before


@dataclass(frozen=True)
class Suspect:
    """A change that hasn't lasted yet."""

    subject: str
    since: float
    last: float  # the latest window that showed it
    wait: Wait
    size: float  # the largest that it has been


@dataclass(frozen=True)
class Watch:
    recent: Recent = field(default_factory=Recent)
    alerts: dict[str, Alert] = field(default_factory=dict)  # by subject
    suspects: dict[str, Suspect] = field(default_factory=dict)  # by kind
    past: Past = field(default_factory=Past)
    judged: float | None = None  # the time of the last window that could be
    certainty: float = 0.0  # of the likeliest change then, in standard deviations

    @property
    def suspects_nothing(self) -> bool:
        return not self.alerts and not self.suspects and self.certainty < UNSUSPECTED


def follow_alerts(watch: Watch, scene: Scene) -> tuple[Watch, Scene, list[Event]]:
    """Measure each alert again, and clear or rename it. The scene that comes back has what they don't explain."""
    baseline, alerts, events = scene.baseline, dict[str, Alert](), []
    past = Past(watch.past.episodes, watch.past.restarts | patience.spot_restarts(scene))
    if not watch.alerts:
        return Watch(watch.recent, {}, watch.suspects, past, scene.time), scene, []
    # After the clock has stepped back, an alert may seem to begin in the future.
    watch = replace(watch, alerts={s: replace(a, since=min(a.since, scene.time)) for s, a in watch.alerts.items()})
    explained = {subject: _explained(scene, alert) for subject, alert in watch.alerts.items()}
    for subject, alert in watch.alerts.items():
        scene = _at_present_load(scene, watch.recent, alert, *explained[subject])
    for subject, alert in watch.alerts.items():
        others = scene.evidence
        for effect, course in (part for other, part in explained.items() if other != subject):
            others = others.without(effect, course, EXPLAINED_TO)
        own = scene._replace(evidence=others)
        finding = _measure_again(own, subject, alert, *explained[subject])
        level = level_of(baseline, finding)
        explained[subject] = finding.sized.effect, explained[subject][1]
        if _is_over(own, alert, finding, level):
            events.append(Event(scene.time, "drift_cleared", subject, level.before, level.now, alert.since))
            kind, end = kind_of(baseline, subject, finding.sized.cause), float(scene.evidence.times[finding.first])
            past = past.with_episode(Episode(kind, alert.since, end))
        elif (finer := _renamed(own, watch, alert, finding)) and finer.subject not in watch.alerts | alerts:
            alerts[finer.subject], event = _raise(own, finer, alert.since)
            events.append(event)
        else:
            alerts[subject] = replace(_alert(baseline, finding, level, alert.since), evidence=alert.evidence)

    left, recent = scene.evidence, watch.recent
    for effect, course in explained.values():
        left, recent = left.without(effect, course, EXPLAINED_TO), recent.mark(course > 0)
    if watch.alerts and not alerts:  # the windows of a drift that is over must not raise it again
        recent = recent.take(slice(0))
    return Watch(recent, alerts, watch.suspects, past, scene.time), scene._replace(evidence=left), events


def find_changes(watch: Watch, scene: Scene) -> tuple[Watch, list[Event]]:
    """Explain the residuals one cause at a time, and raise those that have lasted."""
    baseline, settings, times = scene.baseline, scene.settings, scene.evidence.times
    recent, alerts, suspects, events = watch.recent, dict(watch.alerts), dict[str, Suspect](), []
    highest = 0.0
    for _ in range(MAX_NEW):
        finding, certainty = attribution.search(baseline, scene.evidence, settings.tolerance)
        highest = max(highest, certainty)
        if finding is None:
            break
        covered, kind = times >= times[finding.first], kind_of(baseline, finding.subject, finding.sized.cause)
        course = np.clip(scene.evidence.course(finding.sized.effect)[0], 0, None) * covered
        size, steady = level_of(baseline, finding).size, patience.is_steady(baseline, scene.evidence, finding)
        if size > settings.tolerance and kind not in suspects and not _is_reported(baseline, alerts, finding):
            suspect = _suspect(scene, watch, finding, course, size)
            lasted = scene.time - suspect.since + 1.01 * scene.seconds >= suspect.wait.seconds
            if _can_alert(baseline, finding) and finding.rising:
                recent = recent.mark(course > 0.3)
            lasted &= bool(covered.sum() >= min(settings.windows, ENOUGH))
            sure = baseline.causes[finding.sized.cause].quantity != "delay" or finding.certainty > SURE_OF_A_WAIT
            if _can_alert(baseline, finding) and steady and lasted and sure:
                alerts[finding.subject], event = _raise(scene, finding, suspect.since)
                events.append(event)
            else:
                suspects[kind] = suspect
        explained = np.where(steady, covered, course)
        scene = scene._replace(evidence=scene.evidence.without(finding.sized.effect, explained, EXPLAINED_TO))
    watch, passed = _let_go(replace(watch, recent=recent, alerts=alerts, certainty=highest), scene, suspects)
    return watch, events + passed


def _suspect(scene: Scene, watch: Watch, finding: Finding, course: Floats, size: float) -> Suspect:
    """A change may have begun before the windows at hand, and what was once suspected of it still may be."""
    baseline, times = scene.baseline, scene.evidence.times
    earlier = watch.suspects.get(kind_of(baseline, finding.subject, finding.sized.cause))
    since = float(times[finding.first])
    if earlier and earlier.last < since - GRACE * scene.seconds:
        earlier = None
    if earlier and earlier.since <= times[max(len(times) - patience.TIER_WIDE, 0)]:
        since = min(since, earlier.since)
    wait = patience.wait_for(scene, watch.recent, finding, since, size, watch.past)
    if earlier and earlier.last - earlier.since >= patience.DOUBTFUL * scene.seconds:
        wait = max(wait, earlier.wait)
    size = max(size, earlier.size) if earlier else size
    return Suspect(finding.subject, since, float(times[course > 0.5].max(initial=since)), wait, size)


def _let_go(watch: Watch, scene: Scene, suspects: dict[str, Suspect]) -> tuple[Watch, list[Event]]:
    """Tell of the suspects that have gone away, and remember them in case they recur."""
    events, past, suspects = [], watch.past, dict(suspects)
    for kind, suspect in watch.suspects.items():
        raised = any(abs(alert.since - suspect.since) <= ENOUGH * scene.seconds for alert in watch.alerts.values())
        if kind in suspects or raised:
            continue
        told = any(episode.kind == kind and episode.end >= suspect.since for episode in past.episodes)
        if scene.time - suspect.last <= GRACE * scene.seconds:
            suspects[kind] = suspect
        elif not told and suspect.last > suspect.since and suspect.size > 1.5 * scene.settings.tolerance:
            events.append(
                Event(scene.time, "set_aside", suspect.subject, since=suspect.since, detail=suspect.wait.suspicion)
            )
            past = past.with_episode(Episode(kind, suspect.since, suspect.last, suspect.size))
    return replace(watch, suspects=suspects, past=past), events


def _explained(scene: Scene, alert: Alert) -> tuple[Floats, Floats]:
    """An alert's effect under this load, and the windows that it covers."""
    return scene.baseline.effect_of(alert.change), (scene.evidence.times >= alert.since).astype(float)


def _at_present_load(scene: Scene, recent: Recent, alert: Alert, effect: Floats, covered: Floats) -> Scene:
    """The same change shows more in a busier window. Make each window show it as this one would."""
    shown = np.clip(scene.evidence.course(effect)[0], 0, 1) * covered
    shift = np.clip(effect - scene.baseline.effects_under(recent.table, alert.change), -1, 1)
    return scene._replace(evidence=scene.evidence._replace(residuals=scene.evidence.residuals + shown[:, None] * shift))


def _measure_again(scene: Scene, subject: str, alert: Alert, effect: Floats, covered: Floats) -> Finding:
    """From the windows since its size last stepped."""
    first = max(int(covered.argmax()), len(covered) - SPANS[-1])
    course, precision = (part[first:] for part in scene.evidence.course(effect))
    course, precision = np.clip(course, -1, 3), np.minimum(precision, 100.0)
    while (step := _last_step(course, precision, min(scene.settings.windows, SPANS[-2]))) is not None:
        first, course, precision = first + step, course[step:], precision[step:]
    cause = scene.baseline.cause_named(alert.cause)
    assert cause is not None
    return attribution.measure(scene.baseline, scene.evidence, first, subject, cause)


def _last_step(course: Floats, precision: Floats, shortest: int) -> int | None:
    """Where two means fit the course clearly better than one, if the second has `shortest` windows."""
    weights, sums = np.cumsum(precision), np.cumsum(precision * course)
    before, after = weights[:-1], weights[-1] - weights[:-1] + 1e-12
    certainty = np.abs((sums[-1] - sums[:-1]) / after - sums[:-1] / before) / np.sqrt(1 / before + 1 / after)
    if certainty.max(initial=0.0) < STEP_CERTAINTY:
        return None
    step = int(certainty.argmax()) + 1
    return step if len(course) - step >= shortest else None


def _is_over(scene: Scene, alert: Alert, finding: Finding, level: Level) -> bool:
    tolerance, count = scene.settings.tolerance, len(scene.evidence.times) - finding.first
    if count < min(scene.settings.windows, SPANS[-2]):
        return False
    if finding.rising == alert.rising and level.size > tolerance / 3 and finding.certainty > 1:
        # A change that hovers near the tolerance must not flap.
        return count >= SPANS[-1] and level.size < (tolerance if finding.certainty < UNSURE else tolerance / 2)
    was = level.before * alert.now / alert.before
    near = finding.rising != alert.rising or level.size < tolerance
    return (near and count >= ENOUGH) or not level.low <= was <= level.high


def _renamed(scene: Scene, watch: Watch, alert: Alert, finding: Finding) -> Finding | None:
    """More windows may name the route behind a tier's cost, or show that another was to blame."""
    baseline, count = scene.baseline, len(scene.evidence.times) - finding.first
    if count < patience.DOUBTFUL:
        return None
    other = attribution.attribute(baseline, scene.evidence, finding.first)
    named = baseline.causes[other.sized.cause]
    if other.subject == finding.subject or other.subject != named.name or named.quantity == "cost":
        return None
    wait = patience.wait_for(scene, watch.recent, other, alert.since, 0.0, Past())
    sure = other.certainty > attribution.CERTAIN and level_of(baseline, other).size > scene.settings.tolerance
    sure &= other.sized.misfit < finding.sized.misfit / 2 or finding.subject != alert.cause
    lasted = scene.time - alert.since + scene.seconds >= wait.seconds
    steady = patience.is_steady(baseline, scene.evidence, other)
    return other if named.tracked and other.rising == alert.rising and sure and lasted and steady else None


def _can_alert(baseline: Baseline, finding: Finding) -> bool:
    cause = baseline.causes[finding.sized.cause]
    if cause.quantity == "delay" and finding.subject != cause.name:
        return any(other.tracked and other.quantity != "think" for other in baseline.causes)
    return cause.tracked and cause.quantity != "think"


def _is_reported(baseline: Baseline, alerts: dict[str, Alert], finding: Finding) -> bool:
    """One cause gets one alert: a tier's cost, or an entry's latency, covers its parts, and they cover it."""
    owner, processor = _owner(baseline, finding.subject), _processor(baseline, finding)
    for subject, alert in alerts.items():
        pair = finding.subject, subject
        same_tier = _host(baseline, alert.cause) == processor and any(name.endswith(".cost") for name in pair)
        same_entry = _owner(baseline, subject) == owner and any(name.endswith(".latency") for name in pair)
        if subject == finding.subject or (alert.rising == finding.rising and (same_tier or same_entry)):
            return True
    return False


def _alert(baseline: Baseline, finding: Finding, level: Level, since: float) -> Alert:
    sized = finding.sized
    cause, change = baseline.causes[sized.cause].name, baseline.change(sized.cause, sized.size)
    return Alert(since, cause, change, sized.error, level.before, level.now)


def _raise(scene: Scene, finding: Finding, since: float) -> tuple[Alert, Event]:
    baseline, level, mean = scene.baseline, level_of(scene.baseline, finding), scene.evidence.mean(finding.first)
    residual = np.zeros(len(baseline.signals))
    residual[mean.signals] = mean.residual
    detail = f"against the normal at this load, {moved_signals(baseline, residual, finding) or 'several signals moved'}"
    if finding.subject.endswith(".latency"):
        detail += "; CPU and waiting can't be told apart"
    elif finding.subject != baseline.causes[finding.sized.cause].name:
        detail += "; the signals can't tell which of its parts"
    event = Event(
        scene.time, "drift", finding.subject, level.before, level.now, since, None, detail, level.low, level.high
    )
    return _alert(baseline, finding, level, since), event


def _owner(baseline: Baseline, subject: str) -> str:
    slot = baseline.network.slots.get(subject)
    return slot.name if slot else subject.removesuffix(".cost")


def _processor(baseline: Baseline, finding: Finding) -> str:
    return baseline.network.processors[baseline.causes[finding.sized.cause].processor]


def _host(baseline: Baseline, cause: str) -> str:
    return baseline.network.processors[baseline.causes[baseline.cause_named(cause) or 0].processor]
