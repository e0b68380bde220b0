"""One tracked thing, a service or a member of a fleet: its monitor, its counters, and saving both."""

import hashlib
import json
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from urllib.parse import quote

from pydantic import ConfigDict, TypeAdapter

from queuesight.calibration.problem import never
from queuesight.calibration.recalibration import OUTCOMES
from queuesight.capacity.outlook import Outlook
from queuesight.common.errors import RunError
from queuesight.common.events import Event, describe
from queuesight.common.logs import log
from queuesight.common.window import Window
from queuesight.config.schema import Config
from queuesight.diagnosis.compare.comparison import Comparison
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.report import REPORT, Report, with_outlook
from queuesight.monitor.state import NEVER, Model
from queuesight.quality.screening import CAUSES
from queuesight.runtime import saving
from queuesight.runtime.points import Point, pack, point_of, unpack
from queuesight.runtime.store import JOURNAL, Damaged, Row, Store
from queuesight.sources.sink import Labels

WINDOW_OUTCOMES = ("tracked", "idle", "overloaded", "empty", "held", "failed", "duplicate", "late", "future", "invalid")
EVENT = TypeAdapter(Event)


@dataclass(frozen=True, slots=True)
class Arrival:
    window: Window
    seen: float
    rewind: bool = False


ARRIVAL = TypeAdapter(list[Arrival], config=ConfigDict(ser_json_inf_nan="constants"))


class _Saved(NamedTuple):
    model: Model | None
    failures: int  # that the store had had

    def has_the_memory_of(self, model: Model | None) -> bool:
        if self.model is None or model is None:
            return self.model is model
        return self.model.history is model.history and self.model.baseline is model.baseline


class Canary(NamedTuple):
    time: float
    version: str
    baseline: str
    comparison: Comparison


def member_name(service: str, labels: Labels) -> str:
    return "/".join([service, *(value.replace("%", "%25").replace("/", quote("/", safe="")) for value in labels)])


def labels_of(row: Row) -> Labels:
    try:
        return tuple(json.loads(row.labels))
    except (ValueError, TypeError) as error:
        raise Damaged(type(error).__name__) from error


def fingerprint_of(config: Config, service: str) -> str:
    """Changes whenever a stored state might no longer fit."""
    text = config.services[service].model_dump_json(exclude_defaults=True) + str(config.window_of(service))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Member:
    """The methods that take a store do numeric work or I/O, and belong off the event loop.

    Its whole state is saved now and then, and whenever anything happens. In between only its windows are, in a journal:
    a step is pure, so taking them again gives the same state.
    """

    def __init__(self, service: str, labels: Labels, monitor: Monitor, fingerprint: str) -> None:
        self.name, self.service, self.labels = monitor.name, service, labels
        self.monitor, self.fingerprint = monitor, fingerprint
        self.report: Report | None = None  # the latest that a crash couldn't take back
        self.canaries: dict[str, Canary] = {}  # by processor
        self.seen = 0.0  # the wall-clock time of the last window that showed the service alive
        self.defect: str | None = None  # that kept its stored state from being restored
        self.created = time.time()
        self.counts = {
            "windows": dict.fromkeys(WINDOW_OUTCOMES, 0),
            "recalibrations": dict.fromkeys(OUTCOMES, 0),
            "bad_readings": dict.fromkeys(CAUSES, 0),
        }
        self.inbox: deque[Arrival] = deque()
        self.times = deque[float](maxlen=32)  # of the latest windows that were taken in
        self._latest: Report | None = None
        self._uncounted: list[Report] = []
        self._serial = 0  # of the last thing saved
        self._points: list[Point] = []  # since the whole state was
        self._events: list[Event] = []
        self._saved: _Saved | None = None  # None if the journal can't follow on from it
        self._lock = threading.Lock()

    @classmethod
    def restore(cls, config: Config, row: Row, fingerprint: str) -> "Member":
        """Raises `Damaged` if the row can't be read. After a defect it is left as it is, and nothing is tracked."""
        monitor = Monitor(row.name, config.services[row.service], config.window_of(row.service))
        same = row.fingerprint == fingerprint
        try:
            member = cls(row.service, labels_of(row), monitor, fingerprint)
            for kind, counts in json.loads(row.counts).items():
                member.counts[kind] |= counts
            report = REPORT.validate_json(row.report) if row.report else None
            resume = saving.parse(row, monitor, same_configuration=same)
            journal = [ARRIVAL.validate_json(entry)[0] for entry in row.journal]
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise Damaged(type(error).__name__) from error
        member.seen, member._serial, member._latest = row.seen, row.serial, report
        try:
            resume()
            if not same:
                member._refresh_report()
            elif report and report.condition_since is None:  # an earlier release wrote it
                member._latest = monitor.rejudge(report)
            else:
                member._saved = _Saved(monitor.state.model, 0)
        except Exception as error:
            log.exception("restore_failed", service=row.name, action="its stored state is left as it is")
            member._latest, member.defect = None, _in_words(error)
            return member
        for arrival in journal:
            member._take(arrival, never)
        member.times.extend([] if monitor.state.time == NEVER else [monitor.state.time])
        member.publish()
        return member

    def advance(self, arrival: Arrival, store: Store, history: int, stopping: threading.Event) -> Report | None:
        """Once the store has committed it, `publish` shows the result."""
        with self._lock:
            if self.defect:
                self.counts["windows"]["failed"] += 1
                return None
            if arrival.rewind:
                log.warning("clock_stepped_back", service=self.name)
                self.monitor.rewind()
            before = self._latest.rejected if self._latest else {}
            deadline = time.monotonic() + self.monitor.service.recalibration.budget
            report = self._take(arrival, lambda: stopping.is_set() or time.monotonic() > deadline)
            if report is None:
                return None
            for address, cause in report.rejected.items():
                if before.get(address) != cause:
                    log.warning("bad_reading", service=self.name, signal=address, cause=cause, window=report.time)
            # By name, so that the members of a fleet take turns.
            is_due = (self._serial + zlib.crc32(self.name.encode())) % JOURNAL == 0
            if (
                is_due
                or self._events
                or arrival.rewind
                or self._saved is None
                or self._saved.failures != store.failures
            ):
                self._save(store, history)
            else:
                store.note(self.name, self._serial, ARRIVAL.dump_json([arrival], exclude_defaults=True))
            return report

    def publish(self) -> None:
        with self._lock:
            _count(self._uncounted, self.counts)
            self.report, self._uncounted = self._latest, []

    def accept(self, subjects: Collection[str], store: Store, history: int) -> list[Event]:
        """Raises `RunError`, with nothing changed, if a restart would undo it."""
        unsaved = RunError("the state can't be saved, so a restart would undo this; nothing was accepted")
        if not store.healthy:
            raise unsaved
        with self._lock:
            earlier = self.monitor.state, self._latest
            events = self.monitor.accept(subjects)
            self._latest, self._serial = self._latest and self.monitor.restate(self._latest), self._serial + 1
            self._events += events
            failures = store.failures
            self._save(store, history)
            store.commit()
            if store.failures != failures:
                (self.monitor.state, self._latest), self._saved = earlier, None
                raise unsaved
        self.publish()
        return events

    def reconfigure(self, config: Config, fingerprint: str) -> None:
        with self._lock:
            if fingerprint != self.fingerprint and not self.defect:
                monitor = Monitor(self.name, config.services[self.service], config.window_of(self.service))
                monitor.adopt(self.monitor.state)
                self.monitor, self.fingerprint, self._saved = monitor, fingerprint, None
                self._refresh_report()
                self.report = self._latest

    def close(self, store: Store, history: int) -> None:
        """Leave no journal, so that the next start is quick."""
        with self._lock:
            if self._points:
                self._save(store, history)

    def history(self, store: Store, length: int) -> list[dict[str, Any]]:
        with self._lock:
            stored, later = store.history(self.name), list(self._points)
        return list(unpack(stored, later))[-length:]

    def _take(self, arrival: Arrival, expired: Callable[[], bool]) -> Report | None:
        window, slots = arrival.window, self.monitor.network.slots
        if not window.values.keys() <= slots.keys():  # from before a change of the configuration
            window = replace(window, values={a: v for a, v in window.values.items() if a in slots})
        try:
            report = self.monitor.step(window, expired)
        except Exception as error:  # a defect. It must cost neither the model nor the condition
            if not (self._latest and self._latest.error == _in_words(error)):
                log.exception("window_failed", service=self.name, window=window.time)
            report = self.monitor.pass_over(window, _in_words(error))
        if report is not None:
            self.seen = arrival.seen if report.outcome in ("tracked", "idle") or report.error else self.seen
            self._latest, self._serial = report, self._serial + 1
            self._uncounted.append(report)
            self._points.append(point_of(report))
            self._events += report.events
        return report

    def _refresh_report(self) -> None:
        """Estimates outlast a change of model; predictions don't."""
        if self._latest:
            bare = with_outlook(replace(self._latest, predicted={}, measured={}, mpard=None), Outlook())
            self._latest = self.monitor.restate(bare)

    def _save(self, store: Store, history: int) -> None:
        state, saved = self.monitor.state, _Saved(self.monitor.state.model, store.failures)
        unchanged = (
            self._saved and self._saved.has_the_memory_of(state.model) and self._saved.failures == saved.failures
        )
        _count(self._uncounted, counts := {kind: dict(own) for kind, own in self.counts.items()})
        row = Row(
            self.name,
            self.service,
            json.dumps(self.labels),
            self.fingerprint,
            self.seen,
            json.dumps(counts),
            REPORT.dump_json(self._latest) if self._latest else None,
            saving.quick_part(state),
            self._serial,
            None if unchanged else saving.slow_part(state),
        )
        points = pack(self._points), len(self._points)
        store.save(row, points, [EVENT.dump_json(event) for event in self._events], history)
        for event in self._events:
            fields = {key: v for key, v in vars(event).items() if v is not None and key not in ("kind", "detail")}
            say = log.warning if event.kind in ("drift", "restart", "unreliable") else log.info
            say(event.kind, service=self.name, message=describe(event), **fields)
        self._saved, self._points, self._events = saved, [], []


def _in_words(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"[:300]


def _count(reports: list[Report], counts: dict[str, dict[str, int]]) -> None:
    for report in reports:
        counts["windows"][report.outcome] += 1
        for cause in report.rejected.values():
            counts["bad_readings"][cause] += 1
        for outcome in filter(None, (event.outcome for event in report.events)):
            counts["recalibrations"][outcome] += 1
