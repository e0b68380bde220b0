"""State in SQLite. Trouble with the disk is reported and survived: tracking matters more than saving."""

import fcntl
import itertools
import os
import shutil
import sqlite3
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from queuesight.common.errors import InputError, RunError
from queuesight.common.logs import log

VERSION = 3
FILE = "queuesight.db"
EVENTS_KEPT = 200  # for each member
JOURNAL = 32  # windows of a member, within which its whole state is saved again
# By version: the tables that it has, and what makes it from the version before.
_TABLES = {
    0: set(),
    1: {"members", "history", "events"},
    2: {"members", "history", "events", "memories", "journal", "subscriptions"},
    3: {"members", "history", "events", "memories", "journal", "subscriptions"},
}
_UPGRADES = {
    1: """
CREATE TABLE members (
    name TEXT PRIMARY KEY, service TEXT NOT NULL, labels TEXT NOT NULL, fingerprint TEXT NOT NULL, seen REAL NOT NULL,
    counts TEXT NOT NULL, report BLOB, state BLOB NOT NULL
);
CREATE TABLE history (member TEXT, number INTEGER, data BLOB NOT NULL, PRIMARY KEY (member, number)) WITHOUT ROWID;
CREATE TABLE events (member TEXT, number INTEGER, data BLOB NOT NULL, PRIMARY KEY (member, number)) WITHOUT ROWID;
""",
    2: """
ALTER TABLE members ADD COLUMN serial INTEGER NOT NULL DEFAULT 0;
CREATE TABLE journal (member TEXT, slot INTEGER, serial INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (member, slot));
CREATE TABLE memories (member TEXT PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE subscriptions (session TEXT PRIMARY KEY, topic TEXT NOT NULL);
""",
    3: "",  # only the blobs differ, and each is upgraded when its member is restored
}


class Row(NamedTuple):
    """One member. `labels`, `counts`, `report`, `state` and `memory` are JSON."""

    name: str
    service: str
    labels: str
    fingerprint: str  # of the configuration that produced the state
    seen: float
    counts: str
    report: bytes | None
    state: bytes
    serial: int = 0  # counts its windows, and other changes
    memory: bytes | None = None  # None when saving, if unchanged; when read, if the row is still that of version 1
    journal: tuple[bytes, ...] = ()  # when read: the windows that came after


class Damaged(Exception):
    pass


class Store:
    """Safe to use from any thread. With no folder, or one that can't be written, state is kept in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.path = None if folder is None else folder / FILE
        self._durable, self._failing = True, False
        self.failures = 0  # each may have taken back what any member wrote since the last commit
        self._lock = threading.Lock()
        self._claim: int | None = None
        try:
            self._db = _prepare(_connect(":memory:")) if self.path is None else self._open(self.path)
        except (OSError, sqlite3.OperationalError) as error:
            log.error("state_unwritable", path=str(self.path), error=_reason(error), action="tracking in memory only")
            self._durable = False
            self._db = _copy_to_memory(self.path)

    @property
    def healthy(self) -> bool:
        return self._durable and not self._failing

    def close(self) -> None:
        self.commit()
        with self._lock:
            self._db.close()
        if self._claim is not None:
            os.close(self._claim)

    def rows(self) -> Iterator[Row]:
        with self._lock:
            names = [name for (name,) in self._db.execute("SELECT name FROM members")]
        for name in names:
            with self._lock:
                rows = _select(self._db, name, VERSION)
            yield from rows

    def save(self, row: Row, points: tuple[bytes, int], events: Sequence[bytes], history: int) -> None:
        """`points` are packed, with their count. Like `note`, this lasts only once it is committed."""
        with self._writing():
            self._db.execute(
                "INSERT INTO members VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (name) DO UPDATE SET "
                "(service, labels, fingerprint, seen, counts, report, state, serial) = "
                "(?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
                row[:9],
            )
            if row.memory is not None:
                self._db.execute(
                    "INSERT INTO memories VALUES (?, ?) ON CONFLICT (member) DO UPDATE SET data = ?2",
                    (row.name, row.memory),
                )
            self._append("history", row.name, [points] if points[1] else [], history)
            self._append("events", row.name, [(event, 1) for event in events], EVENTS_KEPT)

    def note(self, name: str, serial: int, window: bytes) -> None:
        """The journal is a ring, so nothing is ever deleted from it."""
        with self._writing():
            self._db.execute(
                "INSERT INTO journal VALUES (?, ?, ?, ?) "
                "ON CONFLICT (member, slot) DO UPDATE SET (serial, data) = (?3, ?4)",
                (name, serial % JOURNAL, serial, window),
            )

    def commit(self) -> None:
        """A crash leaves all that was written since the last, or none of it."""
        with self._writing():
            if self._db.in_transaction:
                self._db.commit()
                if self._durable and self._failing:
                    log.info("state_writable_again", path=str(self.path))
                self._failing = False

    def forget(self, name: str) -> None:
        with self._writing():
            for table in _TABLES[VERSION] - {"subscriptions"}:
                column = "name" if table == "members" else "member"
                self._db.execute(f"DELETE FROM {table} WHERE {column} = ?", (name,))
        self.commit()

    def history(self, name: str) -> list[bytes]:
        return self._log("history", name)

    def events(self, name: str) -> list[bytes]:
        return self._log("events", name)

    def subscription(self, session: str) -> str | None:
        with self._lock, suppress(sqlite3.Error):
            for (topic,) in self._db.execute("SELECT topic FROM subscriptions WHERE session = ?", (session,)):
                return str(topic)
        return None

    def note_subscription(self, session: str, topic: str) -> None:
        with self._writing():
            self._db.execute("INSERT OR REPLACE INTO subscriptions VALUES (?, ?)", (session, topic))
        self.commit()

    def keep_copy(self) -> Path | None:
        """Before part of the state is overwritten because it can't be read."""
        if self.path is None:
            return None
        aside = _aside(self.path)
        self.commit()
        try:
            with self._lock, closing(sqlite3.connect(aside)) as copy:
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
            return _prepare(_connect(str(path)), path)
        except Damaged as error:
            aside = _aside(path)
            for suffix in ("-wal", "-shm", ""):
                if Path(f"{path}{suffix}").exists():
                    Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
            log.error("state_damaged", error=str(error), set_aside=str(aside), action="starting afresh")
            return _prepare(_connect(str(path)))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                if self.healthy:
                    log.error("state_write_failed", path=str(self.path), error=str(error), action="tracking goes on")
                self._failing, self.failures = True, self.failures + 1
                with suppress(sqlite3.Error):
                    self._db.rollback()

    def _append(self, table: str, name: str, items: Sequence[tuple[bytes, int]], kept: int) -> None:
        """Each item comes with how many it holds, and is numbered by the last of those."""
        if items:
            last = self._db.execute(f"SELECT max(number) FROM {table} WHERE member = ?", (name,)).fetchone()[0] or 0
            for data, count in items:
                self._db.execute(f"INSERT INTO {table} VALUES (?, ?, ?)", (name, last := last + count, data))
            self._db.execute(f"DELETE FROM {table} WHERE member = ? AND number <= ?", (name, last - kept))

    def _log(self, table: str, name: str) -> list[bytes]:
        with self._lock:
            try:
                return [
                    data
                    for (data,) in self._db.execute(
                        f"SELECT data FROM {table} WHERE member = ? ORDER BY number", (name,)
                    )
                ]
            except sqlite3.Error:
                return []


def read_row(folder: Path, name: str) -> Row | None:
    """One member's state, without disturbing a daemon that is writing it. Looks in each shard's folder too."""
    paths = [path for path in (folder / FILE, *sorted(folder.glob(f"shard-*/{FILE}"))) if path.exists()]
    if not paths:
        raise InputError(f"there is no state in {folder}; has `queuesight run` been started with this configuration?")
    rows = []
    for path in paths:
        try:
            with _reading(path) as db:
                db.execute("BEGIN")  # the journal must go with the state
                rows += _select(db, name, _check_version(db))
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"can't read {path}: {_reason(error)}") from None
    return max(rows, key=lambda row: row.seen, default=None)


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Even to read, SQLite makes an index beside the log. Where it can't, a copy of file and log is read."""
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, timeout=1.0)) as db:
        try:
            _check_version(db)
        except sqlite3.OperationalError:
            pass
        else:
            yield db
            return
    if not (wal := Path(f"{path}-wal")).exists():
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as db:
            yield db
        return
    with tempfile.TemporaryDirectory() as folder:
        for file in (path, wal):
            shutil.copyfile(file, Path(folder, file.name))
        with closing(sqlite3.connect(Path(folder, path.name))) as db:
            yield db


def _select(db: sqlite3.Connection, name: str, version: int) -> list[Row]:
    if version == 1:
        return [Row(*row) for row in db.execute("SELECT * FROM members WHERE name = ?", (name,))]
    rows = []
    for found in db.execute(
        "SELECT *, (SELECT data FROM memories WHERE member = name) FROM members WHERE name = ?", (name,)
    ):
        row, noted = Row(*found), dict(db.execute("SELECT serial, data FROM journal WHERE member = ?", (name,)))
        serials = itertools.takewhile(noted.__contains__, itertools.count(row.serial + 1))
        rows.append(row._replace(journal=tuple(noted[serial] for serial in serials)))
    return rows


def _connect(name: str) -> sqlite3.Connection:
    return sqlite3.connect(name, check_same_thread=False, timeout=1.0)


def _check_version(db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise RunError(
            f"the state has schema version {version}, newer than this release's {VERSION}; "
            "upgrade Queuesight, or point `state` at another folder"
        )
    return version


def _prepare(db: sqlite3.Connection, path: Path | None = None) -> sqlite3.Connection:
    """Bring it to this version. The file at `path` is first copied, for going back to the release that wrote it."""
    try:
        version = _check_version(db)
        tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        verdict = db.execute("PRAGMA quick_check(1)").fetchone()[0]
        if verdict != "ok" or tables != _TABLES.get(version):
            raise Damaged("it doesn't hold Queuesight's tables" if verdict == "ok" else verdict)
        db.execute("PRAGMA page_size = 1024")  # of a new file; a window then costs a quarter of the usual page
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA wal_autocheckpoint = 4000")
        db.execute("PRAGMA synchronous = NORMAL")  # a crash loses nothing; a power cut, the last few windows
        db.execute("PRAGMA journal_size_limit = 8000000")
        if path and 0 < version < VERSION:
            with closing(sqlite3.connect(earlier := f"{path}.v{version}")) as copy:
                db.backup(copy)
            log.info("state_upgraded", version=VERSION, earlier_copy=earlier)
        for step in range(version + 1, VERSION + 1):
            db.executescript(f"BEGIN; {_UPGRADES[step]} PRAGMA user_version = {step}; COMMIT;")
    except BaseException as error:
        db.close()
        if isinstance(error, UnicodeError) or type(error) is sqlite3.DatabaseError:
            raise Damaged(str(error)) from None
        raise
    return db


def _copy_to_memory(path: Path | None) -> sqlite3.Connection:
    """Whatever can still be read of a file that can't be written."""
    if path:
        memory = _connect(":memory:")
        try:
            with _reading(path) as db:
                db.backup(memory)
            return _prepare(memory)
        except (OSError, sqlite3.Error, Damaged):
            memory.close()
    return _prepare(_connect(":memory:"))


def _aside(path: Path) -> Path:
    return path.with_name(f"{path.name}.damaged-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{os.getpid()}")


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
