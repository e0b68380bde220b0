"""What a service's page leads with: its condition and the cause, and then the room that is left."""

from datetime import datetime, tzinfo

from queuesight.diagnosis.condition import HURTING
from queuesight.diagnosis.explain.contrast import TRAFFIC
from queuesight.diagnosis.traffic import is_load
from queuesight.diagnosis.wording import change_in_words, listed, resource_in_words, times
from queuesight.model.network import Network
from queuesight.monitor.report import Report

LOW_HEADROOM = 1.2


def status_of(report: Report | None, stale: bool, error: str | None = None) -> str:
    if error:
        return "unreliable"
    if report is None:
        return "waiting"
    statuses = {
        "stale": stale,
        "unreliable": not report.trusted,
        "drift": report.drift,
        "warming_up": report.warming_up,
    }
    return next((status for status, holds in statuses.items() if holds), "ok")


def concern_of(report: Report | None, stale: bool, error: str | None) -> str:
    """The one word for a service. The worst that applies is taken."""
    if report is None or stale:
        return "unreliable" if error else "stale" if report else "waiting"
    ratios = [report.drift_ratios[subject] for subject in report.drift]
    concerns = {
        report.condition: report.condition != "healthy",
        "dearer": max(ratios, default=1) > 1,
        "unreliable": error or not report.trusted,
        "tight": report.headroom is not None and report.headroom < LOW_HEADROOM and not report.warming_up,
        "warming_up": report.warming_up,
        "cheaper": ratios,
    }
    return next((concern for concern, holds in concerns.items() if holds), "ok")


def headline(
    network: Network,
    report: Report | None,
    stale: bool,
    now: float,
    zone: tzinfo,
    baseline_headroom: float | None = None,
    error: str | None = None,
) -> list[str]:
    """Its sentences. `baseline_headroom` is what the present load would leave if nothing had drifted."""
    defect = f"A defect in Queuesight keeps it from tracking this service ({error}); its log has the traceback"
    if report and report.outcome in ("overrun", "suspended"):
        defect = (
            f"{'Tracking is suspended' if report.outcome == 'suspended' else 'It is not being tracked'}, as {error}"
        )
    if report is None:
        clauses = [defect if error else "No window has arrived yet"]
    elif stale:
        clauses = [f"No usable data has come since {_clock(report.time, now, zone)}", "Predictions are withheld"]
    else:
        clauses = _state(network, report, zone)
        if error or not report.parameters:
            clauses.append(defect if error else "No signal so far measures anything that could be tracked")
        elif report.condition != "idle":
            clauses.append(_room(report, baseline_headroom))
    return [f"{clause}." for clause in clauses if clause]


def _clock(time: float, now: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time, zone).strftime("%H:%M" if abs(now - time) < 20 * 3600 else "%b %d, %H:%M")


def _state(network: Network, report: Report, zone: tzinfo) -> list[str]:
    cause, since = _cause(network, report)
    others = f"{len(report.drift) - 1} more moved too" if len(report.drift) > 1 else ""
    if report.condition == "healthy":
        if cause:
            return [f"Users aren't hurt, but {cause} since {_clock(since, report.time, zone)}", others]
        if report.drift:
            return [f"Users aren't hurt, and the change in {listed(report.drift)} is dying down"]
        if report.warming_up:
            return ["Users aren't hurt", "Queuesight is still learning what requests usually cost"]
        return [
            "Users aren't hurt" + ", and requests cost what they usually do" * (report.trusted and not report.error)
        ]
    lead = f"{report.condition.capitalize()} since {_clock(report.condition_since or report.time, report.time, zone)}"
    if report.condition == "failing" and _fails_by_itself(report):
        return [f"{lead}: {report.condition_reason}", others]
    if report.condition not in HURTING or not cause:
        searched = report.condition in HURTING and not report.warming_up and not report.error
        return [f"{lead}: {report.condition_reason}", "No change in cost or traffic explains that" * searched]
    return [f"{lead}, most likely because {cause}", f"Now {report.condition_reason}", others]


def _fails_by_itself(report: Report) -> bool:
    """The likeliest cause is only what the condition already says."""
    return not report.suspects or f" {report.suspects[0].subject.removesuffix('.errors')} " in report.condition_reason


def _cause(network: Network, report: Report) -> tuple[str, float]:
    """The likeliest, in words, and since when. Where users aren't hurt, an alert comes before a suspect."""
    if not report.suspects:
        return "", 0.0
    alerting = [s for s in report.suspects if s.subject in report.drift and report.condition not in HURTING]
    first = (alerting or report.suspects)[0]
    if is_load(first.subject):
        return change_in_words(network, TRAFFIC, report.traffic), first.since
    return change_in_words(network, first.subject, first.ratio), first.since


def _room(report: Report, baseline: float | None) -> str:
    if not report.trusted:
        return "The model doesn't explain the data, so headroom is withheld"
    if report.headroom is None or report.bottleneck is None or report.condition in ("overloaded", "failing"):
        return ""
    if report.headroom == 0:
        return "Less traffic wouldn't bring it within its objectives"
    if report.headroom < 1 and report.condition == "healthy":
        return f"It is at its limit, held back by {resource_in_words(report.bottleneck)}"
    if report.headroom < 1:
        return f"Only {report.headroom:.0%} of this traffic fits, held back by {resource_in_words(report.bottleneck)}"
    room = f"There is room for {times(report.headroom)} this traffic"
    if baseline and times(baseline) != times(report.headroom):
        room += f", {'down' if report.headroom < baseline else 'up'} from {times(baseline)}"
    return f"{room}; {resource_in_words(report.bottleneck)} gives first"
