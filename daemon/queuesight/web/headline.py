"""The sentence that a service's page leads with."""

from datetime import datetime, tzinfo

from queuesight.diagnosis.condition import HURTING
from queuesight.model.network import Network
from queuesight.monitor.report import Report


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


def times(factor: float) -> str:
    return f"{factor:.2f}×" if factor < 1.2 else f"{factor:.1f}×" if factor < 20 else f"{factor:,.0f}×"


def _clock(time: float, now: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time, zone).strftime("%H:%M" if abs(now - time) < 20 * 3600 else "%b %d, %H:%M")


def _change(network: Network, subject: str, ratio: float) -> str:
    if subject.endswith((".rate", ".users")):
        return f"traffic to {network.slots[subject].name} is {times(ratio)} its usual level"
    if subject.endswith(".replicas"):
        return f"{network.slots[subject].name} has {ratio:.0%} of its usual replicas"
    more = ratio > 1
    size = "far" if ratio >= 100 else f"{ratio:.1f} times" if ratio >= 3 else f"{abs(ratio - 1):.0%}"
    if subject not in network.slots:
        processor = subject.removesuffix(".cost")
        return f"requests on {processor} cost {size} {'more' if more else 'less'} CPU than their baseline"
    name, quantity, owner, _ = network.slots[subject]
    if quantity == "background":
        return f"{name} uses {size} {'more' if more else 'less'} CPU outside requests than its baseline"
    if quantity == "latency":
        return f"{name} is {size} {'slower' if more else 'faster'} than its baseline"
    does = {
        "demand": f"costs {size} {'more' if more else 'less'} CPU",
        "delay": f"waits {size} {'longer' if more else 'less'}",
    }
    if quantity == "calls":
        verb, noun = ("sends", "messages") if subject.startswith(f"{name}.sends.") else ("makes", "calls")
        does["calls"] = f"{verb} {size} {'more' if more else 'fewer'} {noun} to {network.callee_of(subject)}"
    return f"{name} on {network.processors[network.hosts[owner]]} {does[quantity]} than its baseline"


def _room(report: Report) -> str:
    if not report.trusted:
        return "headroom is withheld, since the model doesn't explain the data"
    if report.headroom is None:
        return ""
    if report.headroom_low == 0 and report.headroom > 0:
        return f"there is no room: {report.bottleneck} is full"
    if report.headroom == 0:
        return "an objective can't be met at any load"
    if report.headroom < 1:
        return f"load is past the limit: only {report.headroom:.0%} of it fits, held back by {report.bottleneck}"
    return f"headroom is {times(report.headroom)}, and {report.bottleneck} gives first"


def headline(
    network: Network,
    report: Report | None,
    stale: bool,
    now: float,
    zone: tzinfo,
    baseline_headroom: float | None = None,
    error: str | None = None,
) -> str:
    """The condition, if that is news; then the cause; then the room.

    `baseline_headroom` is what the present load would leave if nothing had drifted.
    """
    defect = f"A defect in Queuesight keeps it from tracking this service ({error}); its log has the traceback."
    if report is None:
        return defect if error else "No window has arrived yet."
    if stale:
        return f"No usable data lately, so predictions are withheld. Last window: {_clock(report.time, now, zone)}."
    condition = ""
    if report.condition != "healthy":
        since = _clock(report.condition_since or report.time, report.time, zone)
        condition = f"{report.condition.capitalize()} since {since}: {report.condition_reason}. "
    if error:
        return condition + defect
    if not report.parameters:
        return condition + "No signal so far measures anything that could be tracked."
    return (condition + _cause_and_room(network, report, zone, baseline_headroom)).strip()


def _cause_and_room(network: Network, report: Report, zone: tzinfo, baseline_headroom: float | None) -> str:
    room, hurts = _room(report), report.condition in HURTING
    drifting = sorted(report.drift, key=lambda s: -max(report.drift_ratios[s], 1 / report.drift_ratios[s]))
    first = report.suspects[0] if report.suspects else None
    if first and (first.subject not in drifting if hurts else not drifting):
        change = f"{_change(network, first.subject, first.ratio)} since {_clock(first.since, report.time, zone)}"
        lead = f"The likeliest cause is that {change}" if hurts else f"Users aren't hurt, but {change}"
    elif drifting:
        subject = first.subject if first and hurts else drifting[0]
        since = _clock(report.drift_since[subject], report.time, zone)
        lead = f"{_change(network, subject, report.drift_ratios[subject])} since {since}"
        lead += f", and {len(drifting) - 1} more moved" if len(drifting) > 1 else ""
        if baseline_headroom and report.headroom and times(baseline_headroom) != times(report.headroom):
            verb = "fell" if report.headroom < baseline_headroom else "rose"
            room = f"headroom {verb} from {times(baseline_headroom)} to {times(report.headroom)}"
    elif not report.trusted:
        return "The model doesn't explain the data, so headroom and replicas are withheld."
    elif report.condition == "idle":
        return ""
    elif report.warming_up:
        lead = "Still warming up, so drift isn't judged yet"
    else:
        lead = "No change in cost or traffic explains that" if hurts else "Requests cost what they did at the baseline"
    return f"{lead}; {room}." if room else f"{lead}."
