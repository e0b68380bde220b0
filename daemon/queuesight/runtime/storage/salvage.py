"""Keep what is whole of a damaged state file. The file itself is set aside, and never deleted."""

import os
import sqlite3
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

from queuesight.runtime.storage.opening import in_memory, reading, version_of
from queuesight.runtime.storage.tables import SEALED, Damaged, opened

_UNREADABLE = (sqlite3.Error, UnicodeError, MemoryError, OSError)


def salvage(path: Path) -> tuple[sqlite3.Connection, Counter[str]]:
    """The whole records, in memory; and by table, how many were lost. An unreadable stretch counts as one."""
    memory, lost = in_memory(), Counter[str]()
    try:
        with reading(path) as db:
            with suppress(Damaged):
                version_of(db)  # a newer release's is refused
            db.execute("PRAGMA writable_schema = ON")  # so that one table's spoiled definition spares the others
            for table in SEALED:
                lost[table] += _copy(db, memory, table)
    except _UNREADABLE:
        lost["file"] += 1
    for table in ("memories", "journal"):
        memory.execute(f"DELETE FROM {table} WHERE member NOT IN (SELECT name FROM members)")
    memory.commit()
    return memory, +lost


def replace_with(path: Path, memory: sqlite3.Connection) -> Path:
    """Returns where the damaged file now is."""
    mended, aside = Path(f"{path}.mended"), aside_of(path)
    mended.unlink(missing_ok=True)
    with closing(sqlite3.connect(mended)) as copy:
        memory.backup(copy)
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    mended.rename(path)
    return aside


def aside_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.damaged-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{os.getpid()}")


def _copy(db: sqlite3.Connection, into: sqlite3.Connection, table: str) -> int:
    """From the front, and if that breaks off, from the back. Returns how many records were lost."""
    lost = 0
    columns = [name for _, name, *_ in into.execute(f"PRAGMA table_info({table})")]
    for order in ("", " ORDER BY 1 DESC, 2 DESC" if table in ("history", "events") else " ORDER BY rowid DESC"):
        try:
            for record in db.execute(f"SELECT * FROM {table} NOT INDEXED{order}"):
                if opened(table, record):
                    names, marks = ", ".join(columns[: len(record)]), ", ".join("?" * len(record))
                    into.execute(f"INSERT OR IGNORE INTO {table} ({names}) VALUES ({marks})", record)
                else:
                    lost += 1
        except _UNREADABLE:
            lost += not order
        else:
            break
    return lost
