"""One tracked thing, a service or a member of a fleet: its monitor, its counters, and saving both."""

import hashlib
import json
import threading
import time
from collections import deque
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import quote

from pydantic import TypeAdapter

from queuesight.analysis.contrast.comparison import Comparison
from queuesight.analysis.outlook import Outlook
from queuesight.analysis.recalibration import OUTCOMES
from queuesight.analysis.screening import CAUSES
from queuesight.common.events import Event, describe
from queuesight.common.logs import log
from queuesight.common.window import Window
from queuesight.config.schema import Config
from queuesight.monitor.migration import from_version_1
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.report import REPORT, Report, with_outlook
from queuesight.monitor.state import MEMORY, NEVER, STATE, Memory
from queuesight.runtime.store import Row, Store
from queuesight.sources.sink import Labels

WINDOW_OUTCOMES = ("tracked", "idle", "overloaded", "empty", "held", "failed", "duplicate", "late", "future", "invalid")
UNREADABLE = (ValueError, LookupError, TypeError)  # what restoring a damaged row raises
EVENT = TypeAdapter(Event)


class Arrival(NamedTuple):
    window: Window
    seen: float
    rewind: bool


class Canary(NamedTuple):
    time: float
    version: str
    baseline: str
    comparison: Comparison


def member_name(service: str, labels: Labels) -> str:
    return "/".join([service, *(value.replace("%", "%25").replace("/", quote("/", safe="")) for value in labels)])


def fingerprint_of(config: Config, service: str) -> str:
    """Changes whenever a stored state might no longer fit."""
    text = config.services[service].model_dump_json(exclude_defaults=True) + str(config.window_of(service))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def restore_monitor(config: Config, row: Row, fingerprint: str) -> Monitor:
    service, window = config.services[row.service], config.window_of(row.service)
    monitor, same = Monitor(row.name, service, window), row.fingerprint == fingerprint
    if row.memory is None:
        return from_version_1(monitor, row.state, same)
    monitor.state = replace(STATE.validate_json(row.state), memory=MEMORY.validate_json(row.memory))
    if not same:
        monitor.adopt(monitor.state)
    return monitor


class Member:
    """The methods that take a store do numeric work or I/O, and belong off the event loop."""

    def __init__(self, service: str, labels: Labels, monitor: Monitor, fingerprint: str) -> None:
        self.name, self.service, self.labels = monitor.name, service, labels
        self.monitor, self.fingerprint = monitor, fingerprint
        self.report: Report | None = None
        self.canaries: dict[str, Canary] = {}  # by processor
        self.seen = 0.0  # the wall-clock time of the last window that showed the service alive
        self.created = time.time()
        self.counts = {
            "windows": dict.fromkeys(WINDOW_OUTCOMES, 0),
            "recalibrations": dict.fromkeys(OUTCOMES, 0),
            "bad_readings": dict.fromkeys(CAUSES, 0),
        }
        self.inbox: deque[Arrival] = deque()
        # The latest that were taken in.
        self.times = deque([] if monitor.state.time == NEVER else [monitor.state.time], maxlen=32)
        self._saved_memory: Memory | None = None
        self._lock = threading.Lock()

    @classmethod
    def restore(cls, config: Config, row: Row, fingerprint: str) -> "Member":
        member = cls(row.service, tuple(json.loads(row.labels)), restore_monitor(config, row, fingerprint), fingerprint)
        member.seen = row.seen
        for kind, counts in json.loads(row.counts).items():
            member.counts[kind] |= counts
        if row.report:
            member.report = REPORT.validate_json(row.report)
        if row.fingerprint != fingerprint:
            member._refresh_report()
        elif row.memory is None and member.report:
            member.report = member.monitor.restate(member.report)
        return member

    def advance(self, arrival: Arrival, store: Store, history: int, stopping: threading.Event) -> Report | None:
        with self._lock:
            monitor, window = self.monitor, arrival.window
            if arrival.rewind:
                log.warning("clock_stepped_back", service=self.name)
                monitor.rewind()
            if not window.values.keys() <= monitor.network.slots.keys():  # queued before a reload
                window = replace(window, values={a: v for a, v in window.values.items() if a in monitor.network.slots})
            deadline = time.monotonic() + monitor.service.recalibration.budget
            report = monitor.step(window, lambda: stopping.is_set() or time.monotonic() > deadline)
            if report is None:
                return None
            self._count(report)
            self.seen = arrival.seen if report.outcome in ("tracked", "idle", "overloaded") else self.seen
            self._save(store, report, _point(report), report.events, history)
            return report

    def accept(self, subjects: Collection[str], store: Store) -> list[Event]:
        with self._lock:
            events = self.monitor.accept(subjects)
            self._save(store, self.monitor.restate(self.report) if self.report else None, None, events, 0)
            return events

    def reconfigure(self, config: Config, fingerprint: str) -> None:
        with self._lock:
            if fingerprint != self.fingerprint:
                monitor = Monitor(self.name, config.services[self.service], config.window_of(self.service))
                monitor.adopt(self.monitor.state)
                self.monitor, self.fingerprint = monitor, fingerprint
                self._refresh_report()

    def _refresh_report(self) -> None:
        """Estimates outlast a change of model; predictions don't."""
        if self.report:
            bare = with_outlook(replace(self.report, predicted={}, measured={}, mpard=None), Outlook())
            self.report = self.monitor.restate(bare)

    def _count(self, report: Report) -> None:
        self.counts["windows"][report.outcome] += 1
        before = self.report.rejected if self.report else {}
        for address, cause in report.rejected.items():
            self.counts["bad_readings"][cause] += 1
            if before.get(address) != cause:
                log.warning("bad_reading", service=self.name, signal=address, cause=cause, window=report.time)
        for event in report.events:
            if event.outcome:
                self.counts["recalibrations"][event.outcome] += 1

    def _save(
        self, store: Store, report: Report | None, point: bytes | None, events: list[Event], history: int
    ) -> None:
        state = self.monitor.state
        row = Row(
            self.name,
            self.service,
            json.dumps(self.labels),
            self.fingerprint,
            self.seen,
            json.dumps(self.counts),
            REPORT.dump_json(report) if report else None,
            STATE.dump_json(state, exclude={"memory"}),
            None if state.memory is self._saved_memory else MEMORY.dump_json(state.memory),
        )
        if store.save(row, point, [EVENT.dump_json(event) for event in events], history):
            self._saved_memory = state.memory
        self.report = report  # only now, so that no gauge shows what a crash could take back
        for event in events:
            fields = {
                key: value for key, value in vars(event).items() if value is not None and key not in ("kind", "detail")
            }
            say = log.warning if event.kind in ("drift", "restart", "unreliable") else log.info
            say(event.kind, service=self.name, message=describe(event), **fields)


def _point(report: Report) -> bytes:
    """What the charts need of a report, to five digits."""

    def short(*numbers: float | None) -> list[float | None]:
        return [number and float(f"{number:.5g}") for number in numbers]

    point = {
        "time": report.time,
        "parameters": {a: short(p.value, p.low, p.high, p.baseline) for a, p in report.parameters.items()},
        "signals": {a: short(value, report.predicted.get(a)) for a, value in report.measured.items()},
        "headroom": short(report.headroom)[0],
        "recalibrated": report.recalibrated,
    }
    return json.dumps(point, separators=(",", ":")).encode()
