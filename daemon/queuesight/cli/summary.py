"""What a replay comes to, for a person to read."""

from collections import Counter, deque
from dataclasses import dataclass, field

from queuesight.cli.output import breached, print_table, room_in_words
from queuesight.common.events import Event, amount, describe, in_plain_words, moment
from queuesight.diagnosis.condition import HURTING
from queuesight.monitor.report import Report
from queuesight.monitor.service import Service

SHOWN = 50  # the latest events
LONGEST = 12  # episodes, and suspects


@dataclass
class Episode:
    start: float
    end: float = 0.0
    reasons: Counter[str] = field(default_factory=Counter)
    causes: Counter[str] = field(default_factory=Counter)

    def add(self, report: Report) -> None:
        self.end = report.time
        self.reasons[report.condition_reason if report.condition == "overloaded" else report.condition] += 1
        self.causes.update(suspect.subject for suspect in report.suspects[:1])

    def __str__(self) -> str:
        [(reason, _)], causes = self.reasons.most_common(1), self.causes.most_common(1)
        cause = f"; the likeliest cause was {causes[0][0]} ({in_plain_words(causes[0][0])})" if causes else ""
        return f"{moment(self.start)} to {moment(self.end)}: {reason}{cause}."


class Summary:
    def __init__(self, service: Service) -> None:
        self.objectives = service.objectives
        self.over: Counter[str] = Counter()  # windows in which each objective was breached
        self.episodes: deque[Episode] = deque(maxlen=SHOWN)  # in which users were hurt
        self.conditions: Counter[str] = Counter()
        self.drifted: dict[str, None] = {}
        self.first: Report | None = None
        self.last: Report | None = None
        self.outcomes: Counter[str] = Counter()
        self.rejected: Counter[tuple[str, str]] = Counter()
        self.recalibrations: Counter[str] = Counter()
        self.set_aside: Counter[str] = Counter()
        self.events: deque[Event] = deque(maxlen=SHOWN)
        self.event_count = 0
        self.mpards: deque[float] = deque(maxlen=10_000)

    def add(self, report: Report) -> None:
        if report.condition in HURTING:
            if not (self.last and self.last.condition in HURTING):
                self.episodes.append(Episode(report.time))
            self.episodes[-1].add(report)
        self.conditions[report.condition] += 1
        self.first, self.last = self.first or report, report
        self.outcomes[report.outcome] += 1
        for rejection in report.rejected.items():
            self.rejected[rejection] += 1
        for address, bound in self.objectives.items():
            if report.measured.get(address, 0.0) > bound:
                self.over[address] += 1
        self.drifted |= dict.fromkeys(report.drift)
        if report.mpard is not None:
            self.mpards.append(report.mpard)
        for event in report.events:
            if event.outcome:
                self.recalibrations[event.outcome] += 1
            elif event.kind == "set_aside":
                self.set_aside[event.detail] += 1
            else:
                self.events.append(event)
                self.event_count += 1

    def rejections(self) -> str:
        return ", ".join(f"{count} of {address} ({cause})" for (address, cause), count in self.rejected.most_common(10))

    def print(self) -> None:
        if self.first is None or self.last is None:
            return
        last = self.last
        span = f"{last.service}: {moment(self.first.time)} to {moment(last.time)}; windows: {_counted(self.outcomes)}."
        if not last.parameters:
            print(f"Nothing could be tracked: no column is a latency, CPU, busy threads or a throughput.\n{span}")
            return
        print(*self._condition(last), *self._drift(last), *self._room(last), "", span, sep="\n")
        print("The values below were tracked from this data; those in the file were only first guesses.\n")
        print_table(["parameter", "", "last estimate", "95% interval", "baseline", ""], _rows(last), text_columns=2)
        if self.event_count > SHOWN:
            print(f"({self.event_count - SHOWN} earlier events are left out; --format jsonl has all)")
        for event in self.events:
            print(f"{moment(event.time)}  {describe(event)}")
        for what, count in self.set_aside.most_common():
            print(f"Seen and set aside{f', {count} times' if count > 1 else ''}: {what}.")
        if self.mpards:
            gap = sorted(self.mpards)[len(self.mpards) // 2]
            print(f"Predicted latency missed by {gap:.0%} in a typical window (MPARD).")
            print(f"Recalibrations: {_counted(self.recalibrations)}.")
        if last.model_only:
            print(f"No measurement has corrected {', '.join(last.model_only)}: that rests on the model alone.")

    def _condition(self, last: Report) -> list[str]:
        lines = [
            f"Condition at the end: {last.condition}{f', as {last.condition_reason}' * bool(last.condition_reason)}."
        ]
        lines += [f"Suspect: {suspect.subject}; {suspect.evidence}." for suspect in last.suspects[:LONGEST]]
        if len(self.conditions) > 1:
            lines.append(f"Windows by condition: {_counted(self.conditions)}.")
        longest = sorted(self.episodes, key=lambda episode: episode.start - episode.end)[:LONGEST]
        return lines + [f"  {episode}" for episode in self.episodes if episode in longest]

    def _drift(self, last: Report) -> list[str]:
        if last.warming_up:
            return ["Drift wasn't judged: the recording ends before warm-up does."]
        lines = [
            f"Drift: {subject} ({in_plain_words(subject)}) is {last.drift_ratios[subject]:.2f} times its baseline, "
            f"since {moment(last.drift_since[subject])}."
            for subject in last.drift
        ]
        if over := [f"{subject} ({in_plain_words(subject)})" for subject in self.drifted if subject not in last.drift]:
            lines.append(f"Drift that no longer alerts at the end: {', '.join(over)}.")
        return lines or ["No drift: no cost changed for good."]

    def _room(self, last: Report) -> list[str]:
        lines = breached(self.objectives, last.measured)
        lines += [
            f"{address} was over its objective in {count:,} of {self.outcomes.total():,} windows."
            for address, count in self.over.items()
        ]
        if last.headroom is not None:
            lines.append(f"Headroom at the end: {room_in_words(last)}.")
        for name, reason in last.replica_reasons.items():
            count = max((horizon.replicas or {})[name] for horizon in last.horizons.values())
            lines.append(f"Replicas needed for {name}: {count}; {reason}.")
        if last.unreliable:
            lines.append(f"The model doesn't explain the data, so headroom is withheld: {last.unreliable}.")
        return lines


def _rows(report: Report) -> list[list[str]]:
    return [
        [
            address,
            in_plain_words(address),
            amount(address, p.value),
            f"{amount(address, p.low)} to {amount(address, p.high)}",
            amount(address, p.baseline) if p.baseline else "-",
            "DRIFT" if address in report.drift else "" if p.identifiable else "not determined by this data",
        ]
        for address, p in report.parameters.items()
    ]


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common()) or "none"
