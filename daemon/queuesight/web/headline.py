"""The sentence that a service's page leads with."""

from datetime import datetime, tzinfo

from queuesight.model.network import Network
from queuesight.monitor.report import Report


def status_of(report: Report | None, stale: bool) -> str:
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
    if report.outcome == "overloaded" or (report.headroom_low == 0 and report.headroom > 0):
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
) -> str:
    """`baseline_headroom` is what the present load would leave if nothing had drifted."""
    if report is None:
        return "No window has arrived yet."
    if stale:
        return f"No usable data lately, so predictions are withheld. Last window: {_clock(report.time, now, zone)}."
    if not report.parameters:
        return "No signal so far measures anything that could be tracked."
    room = _room(report)
    drifting = [subject for subject in report.drift if subject in report.drift_ratios]
    if drifting:
        subject = max(drifting, key=lambda s: max(report.drift_ratios[s], 1 / report.drift_ratios[s]))
        since = _clock(report.drift_since[subject], report.time, zone)
        lead = f"{_change(network, subject, report.drift_ratios[subject])} since {since}"
        lead += f", and {len(drifting) - 1} more moved" if len(drifting) > 1 else ""
        if baseline_headroom and report.headroom and times(baseline_headroom) != times(report.headroom):
            verb = "fell" if report.headroom < baseline_headroom else "rose"
            room = f"headroom {verb} from {times(baseline_headroom)} to {times(report.headroom)}"
    elif not report.trusted:
        return "The model doesn't explain the data, so headroom and replicas are withheld."
    elif report.warming_up:
        lead = "Still warming up, so drift isn't judged yet"
    else:
        lead = "Requests cost what they did at the baseline"
    return f"{lead}; {room}." if room else f"{lead}."
