"""The daemon's state file. Trouble with the disk is reported and survived: tracking matters more than saving."""

import fcntl
import os
import sqlite3
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from queuesight.common.errors import RunError
from queuesight.common.logs import log
from queuesight.runtime.storage.opening import check_header, connect, has_a_spoiled_log, in_memory, prepare, reason_of
from queuesight.runtime.storage.salvage import aside_of, replace_with, salvage
from queuesight.runtime.storage.tables import FILE, VERSION, Damaged, Record, Row, records_of, row_of, sealed

EVENTS_KEPT = 200  # for each member
JOURNAL = 32  # windows of a member, within which its whole state is saved again
_UPDATES = {
    "members": " ON CONFLICT (name) DO UPDATE SET "
    "(service, labels, fingerprint, seen, counts, report, state, serial) = (?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
    "memories": " ON CONFLICT (member) DO UPDATE SET data = ?2",
    "journal": " ON CONFLICT (member, slot) DO UPDATE SET (serial, data) = (?3, ?4)",
    "subscriptions": " ON CONFLICT (session) DO UPDATE SET topic = ?2",
}


@dataclass
class Transaction:
    """All that is written from one commit to the next. A failure takes all of it back."""

    committed: bool = False
    lost: bool = False


class Store:
    """Safe to use from any thread. With no folder, or one that can't be written, state is kept in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.path = None if folder is None else folder / FILE
        self.damaged = Counter[str]()  # records that were lost, by table
        self._durable, self._failing = True, False
        self._transaction = Transaction()
        self.lock = threading.RLock()  # while it is held, no other thread commits a transaction, or loses one
        self._claim: int | None = None
        try:
            self._db = in_memory() if self.path is None else self._open(self.path)
        except (OSError, sqlite3.OperationalError) as error:
            assert self.path
            log.error("state_unwritable", path=str(self.path), error=reason_of(error), action="tracking in memory only")
            self._durable, self._db = False, salvage(self.path)[0]

    @property
    def healthy(self) -> bool:
        return self._durable and not self._failing

    def close(self) -> None:
        self.commit()
        with self.lock:
            self._db.close()
        if self._claim is not None:
            os.close(self._claim)

    def rows(self) -> Iterator[Row]:
        with self.lock:
            names = [name for (name,) in self._db.execute("SELECT name FROM members")]
        for name in names:
            with self.lock:
                row = row_of(self._db, name, VERSION)
            if row:
                yield row

    def save(self, row: Row, points: tuple[bytes, int], events: Sequence[bytes], history: int) -> Transaction:
        """`points` are packed, with their count."""
        with self._writing() as transaction:
            self._put("members", row._replace(seen=float(row.seen))[:9])
            # Entries that were once cut off by a gap would follow on from a later state, and be taken for its own.
            self._db.execute("DELETE FROM journal WHERE member = ? AND serial > ?", (row.name, row.serial))
            if row.memory is not None:
                self._put("memories", (row.name, row.memory))
            self._append("history", row.name, [points] if points[1] else [], history)
            self._append("events", row.name, [(event, 1) for event in events], EVENTS_KEPT)
        return transaction

    def note(self, name: str, serial: int, window: bytes) -> Transaction:
        """The journal is a ring, so its old entries need no deleting."""
        with self._writing() as transaction:
            self._put("journal", (name, serial % JOURNAL, serial, window))
        return transaction

    def commit(self) -> None:
        """A crash leaves all that was written since the last, or none of it."""
        with self._writing() as transaction:
            if self._db.in_transaction:
                self._db.commit()
                if self._durable and self._failing:
                    log.info("state_writable_again", path=str(self.path))
                transaction.committed, self._transaction, self._failing = True, Transaction(), False

    def forget(self, name: str, tables: Sequence[str] = ("memories", "journal", "history", "events")) -> None:
        with self._writing():
            self._db.execute("DELETE FROM members WHERE name = ?", (name,))
            for table in tables:
                self._db.execute(f"DELETE FROM {table} WHERE member = ?", (name,))
        self.commit()

    def history(self, name: str) -> list[bytes]:
        return self._log("history", name)

    def events(self, name: str) -> list[bytes]:
        return self._log("events", name)

    def recall(self, key: str) -> str | None:
        with self.lock, suppress(sqlite3.Error):
            for (text,) in self._db.execute("SELECT topic FROM subscriptions WHERE session = ?", (key,)):
                return str(text)
        return None

    def remember(self, key: str, text: str) -> None:
        with self._writing():
            self._put("subscriptions", (key, text))
        self.commit()

    def keep_copy(self) -> Path | None:
        """Before part of the state is overwritten because it can't be read."""
        if self.path is None:
            return None
        aside = aside_of(self.path)
        self.commit()
        try:
            if not aside.exists():  # or this start has just set the whole file aside
                with self.lock, closing(sqlite3.connect(aside)) as copy:
                    self._db.backup(copy)
        except sqlite3.Error:
            return None
        return aside

    def _open(self, path: Path) -> sqlite3.Connection:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._claim = os.open(path.parent / "lock", os.O_CREAT | os.O_RDWR, 0o644)
        try:
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._claim)
            raise RunError(f"another daemon is already using {path.parent}; give each its own `state` folder") from None
        try:
            if path.exists():
                check_header(path)
                if has_a_spoiled_log(path):
                    self.damaged["log"] += 1
                    raise Damaged("the end of its log is spoiled")
            return prepare(connect(str(path)), path)
        except Damaged as error:
            whole, lost = salvage(path)
            self.damaged += lost
            with closing(whole):
                aside, kept = replace_with(path, whole), whole.execute("SELECT count(*) FROM members").fetchone()[0]
            action = f"going on with what is whole, which is the state of {kept} services"
            log.error("state_damaged", error=str(error), set_aside=str(aside), lost=dict(self.damaged), action=action)
            return prepare(connect(str(path)))

    @contextmanager
    def _writing(self) -> Iterator[Transaction]:
        with self.lock:
            try:
                yield self._transaction
            except sqlite3.Error as error:
                if self.healthy:
                    log.error("state_write_failed", path=str(self.path), error=str(error), action="tracking goes on")
                self._transaction.lost = self._failing = True
                self._transaction = Transaction()
                with suppress(sqlite3.Error):
                    self._db.rollback()

    def _put(self, table: str, record: Record) -> None:
        """An update in place, where there is a record with its key, spares the index."""
        statement = f"INSERT INTO {table} VALUES ({', '.join('?' * len(record))})"
        self._db.execute(statement + _UPDATES.get(table, ""), sealed(table, record))

    def _append(self, table: str, name: str, items: Sequence[tuple[bytes, int]], kept: int) -> None:
        """Each item comes with how many it holds, and is numbered by the last of those."""
        if items:
            last = self._db.execute(f"SELECT max(number) FROM {table} WHERE member = ?", (name,)).fetchone()[0] or 0
            for data, count in items:
                self._put(table, (name, last := last + count, data))
            self._db.execute(f"DELETE FROM {table} WHERE member = ? AND number <= ?", (name, last - kept))

    def _log(self, table: str, name: str) -> list[bytes]:
        with self.lock, suppress(sqlite3.Error):
            return [data for _, _, data in records_of(self._db, table, name)]
        return []
