"""What a replay comes to, for a person to read."""

from collections import Counter, deque

from queuesight.cli.output import print_table, room_in_words
from queuesight.common.events import Event, amount, describe, moment
from queuesight.monitor.report import Report

SHOWN = 50  # the latest events


class Summary:
    def __init__(self) -> None:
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
        self.first, self.last = self.first or report, report
        self.outcomes[report.outcome] += 1
        self.rejected.update(report.rejected.items())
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
        print(f"{last.service}: {moment(self.first.time)} to {moment(last.time)}; windows: {_counted(self.outcomes)}\n")
        if not last.parameters:
            print("Nothing could be tracked: no column is a latency, CPU, busy threads or a throughput.")
            return
        rows = []
        for address, p in last.parameters.items():
            remark = "DRIFT" if address in last.drift else "" if p.identifiable else "not determined by this data"
            interval = f"{amount(address, p.low)} to {amount(address, p.high)}"
            rows.append(
                [
                    address,
                    amount(address, p.value),
                    interval,
                    amount(address, p.baseline) if p.baseline else "-",
                    remark,
                ]
            )
        print_table(["parameter", "last estimate", "95% interval", "baseline", ""], rows)
        if self.event_count > SHOWN:
            print(f"({self.event_count - SHOWN} earlier events are left out; --format jsonl has all)")
        for event in self.events:
            print(f"{moment(event.time)}  {describe(event)}")
        if last.warming_up:
            print("The recording ends before warm-up does, so drift wasn't judged.")
        elif not any(event.kind.startswith("drift") for event in self.events):
            print("No drift: requests cost the same throughout.")
        for what, count in self.set_aside.most_common():
            print(f"Seen and set aside{f', {count} times' if count > 1 else ''}: {what}.")
        if self.mpards:
            gap = sorted(self.mpards)[len(self.mpards) // 2]
            print(f"Predicted latency missed by {gap:.0%} in a typical window (MPARD).")
            print(f"Recalibrations: {_counted(self.recalibrations)}.")
        if last.headroom is not None:
            print(f"Headroom at the end: {room_in_words(last)}.")
        if last.model_only:
            print(f"No measurement has corrected {', '.join(last.model_only)}: that rests on the model alone.")
        if last.unreliable:
            print(f"The model doesn't explain the data, so headroom is withheld: {last.unreliable}.")


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common()) or "none"
