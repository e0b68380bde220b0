"""One tracked thing, a service or a member of a fleet: its monitor, its counters, and saving both."""

import copy
import hashlib
import json
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote

from pydantic import ConfigDict, TypeAdapter

from queuesight.capacity.outlook import Outlook
from queuesight.common.budget import OverBudget, within
from queuesight.common.errors import RunError
from queuesight.common.events import Event, describe
from queuesight.common.logs import log
from queuesight.common.window import Window
from queuesight.config.schema import Config
from queuesight.diagnosis.compare.comparison import Comparison
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.report import REPORT, Report, with_outlook
from queuesight.monitor.state import NEVER, State
from queuesight.runtime import saving
from queuesight.runtime.backlog import Backlog
from queuesight.runtime.points import pack, point_of, unpack
from queuesight.runtime.standing import Standing
from queuesight.runtime.storage.store import EVENTS_KEPT, JOURNAL, Store, Transaction
from queuesight.runtime.storage.tables import Damaged, Row
from queuesight.runtime.tally import count, counts_from
from queuesight.sources.sink import Labels

SLOW = 0.1  # seconds of CPU; a member whose step takes more doesn't take turns with the quick ones
PATIENCE = 1.0  # seconds, for which those wait for a step that was expected to be quick
EVENT = TypeAdapter(Event)


@dataclass(frozen=True, slots=True)
class Arrival:
    window: Window
    seen: float
    rewind: bool = False


ARRIVAL = TypeAdapter(list[Arrival], config=ConfigDict(ser_json_inf_nan="constants"))


class Postponed(Exception):
    """The window wasn't taken, and is to be offered again."""


class Refit(NamedTuple):
    """A member under another configuration."""

    of: State
    monitor: Monitor
    report: Report | None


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
        self.standing, self.is_slow = Standing(self.name), False
        self.created, self.counts = time.time(), counts_from()
        self.inbox: deque[Arrival] = deque()
        self.times = deque[float](maxlen=32)  # of the latest windows that were taken in
        self._latest: Report | None = None
        self._uncounted: list[Report] = []
        self._serial = 0  # of the last thing saved
        self._backlog = Backlog()
        self._outlasted: list[float] = []  # the times of a history whose state was damaged
        self._saved: State | None = None  # None if the journal can't follow on from it
        self._gap_cause: str | None = "restart"  # of the windows that are missing before the next; None amid a sample
        self._lock = threading.Lock()

    @classmethod
    def restore(cls, config: Config, row: Row, fingerprint: str) -> "Member":
        """Raises `Damaged` if the row can't be read. After a defect it is left as it is, and nothing is tracked."""
        monitor = Monitor(row.name, config.services[row.service], config.window_of(row.service))
        same = row.fingerprint == fingerprint
        try:
            member = cls(row.service, labels_of(row), monitor, fingerprint)
            member.counts = counts_from(row.counts)
            report = REPORT.validate_json(row.report) if row.report else None
            resume = saving.parse(row, monitor, same_configuration=same)
            journal = [ARRIVAL.validate_json(entry)[0] for entry in row.journal]
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise Damaged(type(error).__name__) from error
        member.seen, member._serial, member._latest = row.seen, row.serial, report
        try:
            resume()
            if not same:
                member._latest = _restated(monitor, report)
            elif report and report.condition_since is None:  # an earlier release wrote it
                member._latest = monitor.rejudge(report)
            else:
                member._saved = monitor.state
            for arrival in journal:
                member._record(arrival, monitor.step(member._known_part(arrival.window)))
        except Exception as error:
            log.exception("restore_failed", service=row.name, action="its stored state is left as it is")
            member._latest, member.defect, member._backlog = None, _in_words(error), Backlog()
            return member
        member.times.extend([] if monitor.state.time == NEVER else [monitor.state.time])
        member.publish()
        return member

    def advance(self, arrival: Arrival, store: Store, history: int, stopping: Callable[[], bool]) -> Report | None:
        """Once the store has committed it, `publish` shows the result. It may raise `Postponed`."""
        with self._lock:
            if self.defect:
                self.counts["windows"]["failed"] += 1
                self.seen = arrival.seen  # or a fleet would take it for gone, and delete its state
                return None
            if arrival.rewind and self.monitor.state.time != NEVER:
                log.warning("clock_stepped_back", service=self.name)
                self.monitor.rewind()
            last, earlier = self.monitor.state.time, self._latest
            if (report := self._step(self._known_part(arrival.window), stopping)) is None:
                return None
            if earlier is None and last == NEVER:
                self._outlasted = [point["time"] for point in unpack(store.history(self.name), ())]
                last = self._outlasted[-1] if self._outlasted else NEVER
            self._record(arrival, report)
            has_lost = self._count_gap(arrival, last)
            _log_news(report, earlier)
            # By name, so that the members of a fleet take turns.
            is_due = (self._serial + zlib.crc32(self.name.encode())) % JOURNAL == 0
            repeatable = not (report.events or report.error or arrival.rewind or has_lost or self.is_slow)
            with self._backlog.settled(store, history):
                if is_due or not repeatable or self._saved is None or self._backlog.broken:
                    self._save(store, history)
                else:
                    entry = ARRIVAL.dump_json([arrival], exclude_defaults=True)
                    self._backlog.noted_in(store.note(self.name, self._serial, entry))
            return report

    def publish(self) -> None:
        with self._lock:
            count(self._uncounted, self.counts)
            self.report, self._uncounted = self._latest, []

    def accept(self, subjects: Collection[str], store: Store, history: int) -> list[Event]:
        """Raises `RunError`, with nothing changed, if a restart would undo it."""
        unsaved = RunError("the state can't be saved, so a restart would undo this; nothing was accepted")
        if not store.healthy:
            raise unsaved
        if self.defect:
            raise RunError(f"a defect kept the state of {self.name} from being restored: {self.defect}")
        with self._lock:
            earlier = self.monitor.state, self._latest
            events = self.monitor.accept(subjects)
            self._latest, self._serial = self._latest and self.monitor.restate(self._latest), self._serial + 1
            with self._backlog.settled(store, history):
                self._backlog.events += events
                transaction = self._save(store, history)
            store.commit()
            if transaction.lost:
                self.monitor.state, self._latest = earlier
                with self._backlog.settled(store, history):
                    self._backlog.events = [event for event in self._backlog.events if event not in events]
                raise unsaved
        _log_events(self.name, events)
        self.publish()
        return events

    def refit(self, config: Config) -> Refit:
        """It changes nothing, so that a reload can fail as a whole."""
        state, monitor = (
            self.monitor.state,
            Monitor(self.name, config.services[self.service], config.window_of(self.service)),
        )
        monitor.adopt(state)
        return Refit(state, monitor, _restated(monitor, self._latest))

    def switch(self, config: Config, fingerprint: str, refit: Refit | None) -> None:
        with self._lock:
            if refit is None:
                refit = self.refit(config)
            elif refit.of is not self.monitor.state:
                with suppress(Exception):  # it is too late to fail, so at worst the windows since then are unlearned
                    refit = self.refit(config)
            self.monitor, self.fingerprint, self._saved = refit.monitor, fingerprint, None
            self.report = self._latest = refit.report
            self.standing.clear()

    def close(self, store: Store, history: int) -> None:
        """Leave no journal, so that the next start is quick."""
        with self._lock, self._backlog.settled(store, history):
            if self._backlog.points or self._backlog.broken:
                self._save(store, history)

    def history(self, store: Store, length: int) -> list[dict[str, Any]]:
        with self._lock, self._backlog.settled(store, length):
            stored, later = store.history(self.name), list(self._backlog.points)
        return list(unpack(stored, later))[-length:]

    def events(self, store: Store, history: int) -> list[Event]:
        with self._lock, self._backlog.settled(store, history):
            return [*map(EVENT.validate_json, store.events(self.name)), *self._backlog.events][-EVENTS_KEPT:]

    def _known_part(self, window: Window) -> Window:
        """It may be from before a change of the configuration."""
        slots = self.monitor.network.slots
        if window.values.keys() <= slots.keys():
            return window
        return replace(window, values={a: value for a, value in window.values.items() if a in slots})

    def _step(self, window: Window, stopping: Callable[[], bool]) -> Report | None:
        """Whatever goes wrong, it costs neither the model nor the condition."""
        monitor, service = self.monitor, self.monitor.service
        if self.standing.is_resting():
            return monitor.pass_over(window, "suspended", self.standing.reason or "")
        fitting = service.recalibration.budget * monitor.recalibrates_next
        budget, shares_turns = service.budget + fitting, not (self.is_slow or fitting)
        trial, deadline = copy.copy(monitor), time.monotonic() + service.recalibration.budget
        try:
            step = partial(trial.step, window, lambda: time.monotonic() > deadline)
            report, cost = within(min(PATIENCE, budget) if shares_turns else budget, step, stopping)
        except OverBudget:
            self.is_slow = True
            if shares_turns or stopping():
                raise Postponed from None
            log.warning("window_overrun", service=self.name, window=window.time, budget=budget)
            self.standing.strike("overrun", reason := f"a window takes over its budget of {budget:g} s")
            return monitor.pass_over(window, "overrun", reason)
        except Exception as error:  # a defect
            if not (self._latest and self._latest.error == _in_words(error)):
                log.exception("window_failed", service=self.name, window=window.time)
            self.standing.strike("failed", f"a defect fails its windows: {_in_words(error)}")
            return monitor.pass_over(window, "failed", _in_words(error))
        monitor.state, self.is_slow = trial.state, cost > SLOW
        if report and report.outcome == "failed":
            self.standing.strike("failed", "its filter keeps losing its numerical health")
        elif cost > max(monitor.window, PATIENCE):
            self.standing.strike("overrun", f"a window takes {cost:.1f} s to track, so it falls ever further behind")
        else:
            self.standing.clear()
        return report

    def _record(self, arrival: Arrival, report: Report | None) -> None:
        if report is not None:
            self.seen = arrival.seen if report.outcome in ("tracked", "idle") or report.error else self.seen
            self._latest, self._serial = report, self._serial + 1
            self._uncounted.append(report)
            if not self._was_shown(arrival.window):
                self._backlog.points.append(point_of(report))
            self._backlog.events += report.events

    def _was_shown(self, window: Window) -> bool:
        """A member that begins afresh is sent, or fetches, windows that its history has already."""
        times = self._outlasted
        return bool(times) and (window.time in times or (window.sampled and window.time < times[-1]))

    def _count_gap(self, arrival: Arrival, last: float) -> bool:
        """Count the windows that never came. If the clock has also stepped back, they are at least one."""
        window, cause = arrival.window, self._gap_cause
        passed = 1 if last == NEVER else round((window.time - last) / self.monitor.window)
        missing = int(cause == "restart") if arrival.rewind or passed < 0 else passed - 1
        self._gap_cause = None if window.sampled else "source"
        if cause is None or window.sampled or missing <= 0:
            return False
        self.counts["lost_windows"][cause] += missing
        log.info("windows_lost", service=self.name, count=missing, before=window.time, cause=cause)
        return True

    def _save(self, store: Store, history: int) -> Transaction:
        state, backlog = self.monitor.state, self._backlog
        unchanged = self._saved and not backlog.broken and saving.share_the_slow_part(self._saved, state)
        row = Row(
            self.name,
            self.service,
            json.dumps(self.labels),
            self.fingerprint,
            self.seen,
            json.dumps(count(self._uncounted, {kind: dict(own) for kind, own in self.counts.items()})),
            REPORT.dump_json(self._latest) if self._latest else None,
            saving.quick_part(state),
            self._serial,
            None if unchanged else saving.slow_part(state),
        )
        points = pack(backlog.points), len(backlog.points)
        backlog.saved_in(transaction := store.save(row, points, list(map(EVENT.dump_json, backlog.events)), history))
        self._saved = state
        return transaction


def _restated(monitor: Monitor, report: Report | None) -> Report | None:
    """Estimates outlast a change of model; predictions don't."""
    return report and monitor.restate(with_outlook(replace(report, predicted={}, measured={}, mpard=None), Outlook()))


def _in_words(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"[:300]


def _log_news(report: Report, earlier: Report | None) -> None:
    for address, cause in report.rejected.items():
        if not earlier or earlier.rejected.get(address) != cause:
            log.warning("bad_reading", service=report.service, signal=address, cause=cause, window=report.time)
    _log_events(report.service, report.events)


def _log_events(service: str, events: list[Event]) -> None:
    for event in events:
        fields = {key: v for key, v in vars(event).items() if v is not None and key not in ("kind", "detail")}
        say = log.warning if event.kind in ("drift", "restart", "unreliable") else log.info
        say(event.kind, service=service, message=describe(event), **fields)
