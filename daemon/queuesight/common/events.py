"""Things that happen to a service, and the words for them."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

_PLAIN = {
    "demand": "CPU per request",
    "delay": "waiting per request",
    "calls": "calls per request",
    "think": "a user's pause",
    "background": "CPU outside requests",
    "cost": "CPU for all of the tier's requests",
    "rate": "traffic",
    "users": "the number of users",
    "replicas": "the number of replicas",
    "latency": "time per request",
    "errors": "failed requests",
    "threads": "the size of its pool",
}


@dataclass(frozen=True)
class Event:
    time: float
    kind: str  # `docs/api.md` lists them
    subject: str | None = None  # a parameter, a processor's cost, or an entry's latency
    before: float | None = None
    after: float | None = None
    since: float | None = None
    outcome: str | None = None
    detail: str = ""
    low: float | None = None  # a 95% interval of `after`
    high: float | None = None


def quantity_of(address: str) -> str:
    """Calls and messages both count as `calls`."""
    return "calls" if ".calls." in address or ".sends." in address else address.rpartition(".")[2]


def in_plain_words(address: str) -> str:
    return _PLAIN.get(quantity_of(address), "")


def amount(address: str, value: float) -> str:
    """A value in the unit that suits its address."""
    quantity = quantity_of(address)
    if quantity in ("demand", "delay", "think", "latency") or re.fullmatch(r"p\d+", quantity):
        return f"{value:.3g} s" if value >= 0.9995 else f"{round(value * 1e3, 4):.3g} ms"
    if quantity in ("utilization", "throttled"):
        return f"{value:.0%}"
    unit = {"background": " cores", "busy": " cores", "cost": " cores"}
    unit |= dict.fromkeys(("rate", "throughput", "errors"), "/s")
    return (f"{value:,.0f}" if value >= 999.5 else f"{round(value, 5):.3g}") + unit.get(quantity, "")


def moment(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M:%SZ")


def describe(event: Event) -> str:
    if event.kind == "set_aside":
        where = f" ({event.subject})" if event.subject else ""
        return f"set aside: {event.detail}{where}, since {moment(event.since or event.time)}"
    if event.subject is None or event.before is None or event.after is None:
        return event.detail
    before, after = amount(event.subject, event.before), amount(event.subject, event.after)
    if event.kind == "drift_cleared" and event.detail:
        return f"{event.subject} no longer alerts: {event.detail}"
    if event.kind == "drift_cleared":
        return f"{event.subject} is back at {after}, near its baseline of {before}"
    if event.kind == "drift_accepted":
        return f"{event.subject} has a new baseline of {after}, in place of {before}"
    verb, ratio = "rose" if event.after > event.before else "fell", event.after / event.before
    change = f" ({ratio - 1:+.0%})" if ratio < 100 else ""
    parts = [f"{event.subject} {verb} from {before} to {after}{change}, since {moment(event.since or event.time)}"]
    if event.low is not None and event.high is not None:
        parts.append(f"95% interval {amount(event.subject, event.low)} to {amount(event.subject, event.high)}")
    return "; ".join(filter(None, [*parts, event.detail]))
