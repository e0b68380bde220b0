"""Holds the members, and runs their windows off the event loop, each member's in order."""

import asyncio
import gc
import itertools
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from queuesight.common.errors import RunError
from queuesight.common.logs import log
from queuesight.common.window import Window
from queuesight.config.schema import Config
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.report import Report
from queuesight.runtime.health import Health
from queuesight.runtime.member import Arrival, Member, Postponed, Refit, fingerprint_of, labels_of, member_name
from queuesight.runtime.shards import Shard
from queuesight.runtime.storage.store import Store
from queuesight.runtime.storage.tables import Damaged
from queuesight.runtime.warm_up import warm_up
from queuesight.sources.sink import Labels

MAX_QUEUED = 20_000  # windows; sources wait for room
BATCH = 64  # windows in one turn of the thread, and one transaction
SLICE = 0.1  # seconds of a turn, after which a member's further windows wait for the next
CLOSING = 4.0  # seconds for saving whole states at the end; the journal has the rest
MAX_NAME = 500  # characters in the name of a member
ORPHAN_LIFE = 7 * 86_400  # seconds that the state of a service outlives its configuration


class Engine:
    """The `Sink` of every source."""

    def __init__(self, config: Config, store: Store, shard: Shard) -> None:
        self.config, self.store, self.shard = config, store, shard
        self.members: dict[str, Member] = {}
        self.health = Health()
        self.refused: Counter[str] = Counter()  # windows of members past the cap, by service
        self.ready, self.reloaded, self.url = False, True, ""
        self.token_hint: str | None = None  # shown on the page; only the demo has one
        self.on_report: Callable[[Report], None] = lambda _: None
        self.on_publish: Callable[[Member], object] = lambda _: None  # on the thread that tracked or restored it
        self._fingerprints: dict[str, str] = {}
        self._due: deque[Member] = deque()  # those with windows, for which no thread is at work
        self._workers: set[asyncio.Task[None]] = set()
        self._pumping = False
        self._room = asyncio.Semaphore(MAX_QUEUED)
        self._stopping = threading.Event()
        # Slow members and recalibrations get threads of their own, so that no other member's window waits for one.
        self._steps, self._slow_steps = ThreadPoolExecutor(1, "step"), ThreadPoolExecutor(1, "slow")
        self._recalibrations = ThreadPoolExecutor(8, "recalibrate")

    def load(self) -> None:
        """Bring back what was stored, and compile the solver. This blocks."""
        self._fingerprints = {name: fingerprint_of(self.config, name) for name in self.config.services}
        self.members = self._restored(self.config, self._fingerprints, {})
        warm_up(self.config)
        self.members = self._completed(self.config, self._fingerprints, self.members)
        for member in self.members.values():
            self._announce(member)

    async def reconfigure(self, config: Config) -> None:
        """All or nothing: whatever can fail is done before anything is changed."""

        def changed(members: dict[str, Member]) -> list[Member]:
            fitting = (m for m in members.values() if _fits(config, m.service, len(m.labels)) and not m.defect)
            return [member for member in fitting if member.fingerprint != fingerprints[member.service]]

        def prepare() -> tuple[dict[Member, Refit], dict[str, Member]]:
            fingerprints.update({name: fingerprint_of(config, name) for name in config.services})
            warm_up(config)
            refits = {member: _refit(member, config) for member in changed(present)}
            return refits, self._completed(config, fingerprints, self._restored(config, fingerprints, present))

        present, fingerprints = dict(self.members), dict[str, str]()
        refits, members = await asyncio.to_thread(prepare)
        # Members may have joined a fleet meanwhile.
        members |= {name: m for name, m in self.members.items() if _fits(config, m.service, len(m.labels))}
        self.members = {name: m for name, m in members.items() if _fits(config, m.service, len(m.labels))}
        self.config, self._fingerprints = config, fingerprints
        for member in changed(self.members):
            await asyncio.to_thread(member.switch, config, fingerprints[member.service], refits.get(member))

    async def deliver(self, service: str, labels: Labels, window: Window, seen: float) -> None:
        member = self._member(service, labels)
        if member is None:
            return
        rewind = time.time() < member.seen - 2 * member.monitor.window and not member.inbox
        if member.times and window.time <= member.times[-1] and not rewind:
            member.counts["windows"]["duplicate" if window.time in member.times else "late"] += 1
            return
        await self._room.acquire()
        member.seen = min(member.seen, time.time()) if rewind else member.seen
        member.times.append(window.time)
        member.inbox.append(Arrival(window, seen, rewind))
        if len(member.inbox) == 1:
            self._schedule(member)
        if len(self._due) % BATCH == 0:
            await asyncio.sleep(0)  # a fleet's windows come all at once, and must not hold up the loop

    def last_time(self, service: str, labels: Labels) -> float | None:
        member = self.members.get(member_name(service, labels))
        return member.times[-1] if member and member.times else None

    def resume_time(self, service: str) -> float | None:
        return min((m.times[-1] for m in self.members.values() if m.service == service and m.times), default=None)

    def count(self, service: str, labels: Labels, outcome: str) -> None:
        if member := self.members.get(member_name(service, labels)):
            member.counts["windows"][outcome] += 1

    async def recall(self, key: str) -> str | None:
        return await asyncio.to_thread(self.store.recall, key)

    async def remember(self, key: str, text: str) -> None:
        await asyncio.to_thread(self.store.remember, key, text)

    def is_stale(self, member: Member) -> bool:
        limit = self.config.stale_limit(member.service) if member.service in self.config.services else 0.0
        return time.time() - member.seen > limit

    async def expire(self) -> None:
        """Drop fleet members that have gone quiet. While their source or queries fail, nobody can tell."""
        life = self.config.fleet.expire_after
        for member in [m for m in self.members.values() if m.labels and not m.inbox]:
            if (
                self._heard_for(member.service) > life
                and not member.inbox
                and time.time() - max(member.seen, member.created) > life
            ):
                self.members.pop(member.name, None)
                log.info("member_expired", service=member.name)
                await asyncio.get_running_loop().run_in_executor(self._steps, self.store.forget, member.name)

    async def idle(self) -> None:
        """Wait until every queued window is done."""
        while self._workers:
            await asyncio.wait(list(self._workers))

    def close(self) -> None:
        self._stopping.set()
        for worker in self._workers:
            worker.cancel()
        for threads in (self._steps, self._slow_steps, self._recalibrations):
            threads.shutdown(cancel_futures=True)
        deadline = time.monotonic() + CLOSING
        for member in itertools.takewhile(lambda _: time.monotonic() < deadline, self.members.values()):
            member.close(self.store, self.config.history)

    def _heard_for(self, service: str) -> float:
        """For how long the service's source has been up, and its queries have worked."""
        source = self.config.source_of(service) if service in self.config.services else None
        return min(self.health.up_for(source), self.health.answered_for(service))

    def _member(self, service: str, labels: Labels) -> Member | None:
        name = member_name(service, labels)
        if name in self.members:
            return self.members[name]
        if not _fits(self.config, service, len(labels)) or not self.shard.owns(name):
            return None
        if len(self.members) >= self.config.fleet.max_members or len(name) > MAX_NAME or not name.isprintable():
            self.refused[service] += 1
            if self.health.worth_saying(f"{service} is full"):
                problem = "fleet.max_members is reached, or its labels are too long or not printable"
                log.warning("member_refused", service=service, member=name[:MAX_NAME], error=problem)
            return None
        member = self.members[name] = _new_member(self.config, service, labels, self._fingerprints[service])
        return member

    def _schedule(self, member: Member) -> None:
        if (fits := member.monitor.recalibrates_next) or member.is_slow:
            self._start(self._turn(self._recalibrations if fits else self._slow_steps, [member], 1))
            return
        self._due.append(member)
        if not self._pumping:
            self._pumping = True
            self._start(self._pump())

    def _start(self, work: Coroutine[None, None, None]) -> None:
        self._workers.add(task := asyncio.create_task(work))
        task.add_done_callback(self._workers.discard)

    async def _pump(self) -> None:
        try:
            while self._due:
                members = [self._due.popleft() for _ in range(min(len(self._due), BATCH))]
                await self._turn(self._steps, members, BATCH // len(members))
        finally:
            self._pumping = False

    async def _turn(self, threads: ThreadPoolExecutor, members: list[Member], each: int) -> None:
        """Up to so many windows of each member."""
        jobs = [(member, list(itertools.islice(member.inbox, each))) for member in members]
        outcomes = await asyncio.get_running_loop().run_in_executor(threads, self._advance, jobs)
        for member, reports in zip(members, outcomes, strict=True):
            for report in reports:
                member.inbox.popleft()
                self._room.release()
                if report:
                    self.on_report(report)
            if member.inbox:
                self._schedule(member)

    def _advance(self, jobs: list[tuple[Member, list[Arrival]]]) -> list[list[Report | None]]:
        """By member, what came of each window that was taken."""
        outcomes = [list(self._steps_of(member, arrivals)) for member, arrivals in jobs]
        self.store.commit()
        for member, _ in jobs:
            member.publish()
            self._announce(member)
        gc.collect(1)  # what is new replaces as much that is old, so no count would ever call for this
        return outcomes

    def _announce(self, member: Member) -> None:
        with suppress(Exception):  # it only works ahead: whoever needs the result meets the same error
            self.on_publish(member)

    def _steps_of(self, member: Member, arrivals: list[Arrival]) -> Iterator[Report | None]:
        deadline = time.monotonic() + SLICE
        for arrival in itertools.takewhile(lambda _: not self._stopping.is_set(), arrivals):
            try:
                is_gone = self.members.get(member.name) is not member
                yield (
                    None if is_gone else member.advance(arrival, self.store, self.config.history, self._stopping.is_set)
                )
            except Postponed:
                return
            except Exception:  # a defect that one service's data brings out must not stop the others
                member.counts["windows"]["failed"] += 1
                if self.health.worth_saying(f"{member.name} failed"):
                    log.exception("window_failed", service=member.name)
                yield None
            if member.is_slow or member.monitor.recalibrates_next or time.monotonic() > deadline:
                return

    def _restored(self, config: Config, fingerprints: dict[str, str], present: dict[str, Member]) -> dict[str, Member]:
        members, copy = dict(present), None
        for row in self.store.rows():
            try:
                if not _fits(config, row.service, len(labels_of(row))) or not self.shard.owns(row.name):
                    if row.name not in present and time.time() - row.seen > ORPHAN_LIFE:
                        self.store.forget(row.name)
                elif row.name not in members:
                    members[row.name] = Member.restore(config, row, fingerprints[row.service])
            except Damaged as error:
                copy = copy or self.store.keep_copy()
                if copy:
                    self.store.forget(row.name, ("memories", "journal"))
                self.store.damaged["members"] += 1
                log.error(
                    "state_damaged",
                    service=row.name,
                    error=str(error),
                    set_aside=str(copy),
                    action="starting afresh",
                )
        return members

    def _completed(self, config: Config, fingerprints: dict[str, str], members: dict[str, Member]) -> dict[str, Member]:
        plain = (name for name, service in config.services.items() if not service.each and self.shard.owns(name))
        return {
            name: _new_member(config, name, (), fingerprints[name]) for name in plain if name not in members
        } | members


def _fits(config: Config, service: str, labels: int) -> bool:
    return service in config.services and len(config.services[service].each) == labels


def _refit(member: Member, config: Config) -> Refit:
    try:
        return member.refit(config)
    except Exception as error:
        raise RunError(f"the state of {member.name} can't be carried over: {type(error).__name__}: {error}") from error


def _new_member(config: Config, service: str, labels: Labels, fingerprint: str) -> Member:
    monitor = Monitor(member_name(service, labels), config.services[service], config.window_of(service))
    return Member(service, labels, monitor, fingerprint)
