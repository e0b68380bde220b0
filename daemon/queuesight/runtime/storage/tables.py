"""The tables of each version, and the checksum that each record carries. SQLite itself has none."""

import itertools
import json
import sqlite3
import zlib
from typing import Any, NamedTuple

VERSION = 3
FILE = "queuesight.db"
# By version: what makes it from the version before.
UPGRADES = {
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
# By table: the column whose blob begins with the checksum of the whole record. Before version 3 there was none.
SEALED = {"members": 7, "memories": 1, "journal": 3, "history": 2, "events": 2, "subscriptions": None}
_MARK = b"\1"

Record = tuple[Any, ...]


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


def sealed(table: str, record: Record) -> Record:
    if (column := SEALED[table]) is None:
        return record
    return (*record[:column], _MARK + _checksum(record) + record[column], *record[column + 1 :])


def opened(table: str, record: Record) -> Record | None:
    """The record as it was written, or None if it isn't any more."""
    column = SEALED[table]
    if column is None:
        return record if _is_text(*record) and len(record) == 2 else None
    if len(record) <= column or not isinstance(blob := record[column], bytes):
        return None
    if not blob.startswith(_MARK):
        return record if _is_text(*(record[:4] if table == "members" else record[:1])) and _parses(blob) else None
    plain = (*record[:column], blob[5:], *record[column + 1 :])
    return plain if blob[1:5] == _checksum(plain) else None


def records_of(db: sqlite3.Connection, table: str, name: str) -> list[Record]:
    """Those of one member that are whole, in the order of their second column."""
    found = db.execute(
        f"SELECT * FROM {table} WHERE {'name' if table == 'members' else 'member'} = ? ORDER BY 2", (name,)
    )
    return [whole for record in found if (whole := opened(table, record))]


def row_of(db: sqlite3.Connection, name: str, version: int) -> Row | None:
    row = next((Row(*record) for record in records_of(db, "members", name)), None)
    if row is None or version == 1:
        return row
    noted = {serial: data for _, _, serial, data in records_of(db, "journal", name)}
    serials = itertools.takewhile(noted.__contains__, itertools.count(row.serial + 1))
    memory = next((data for _, data in records_of(db, "memories", name)), None)
    return row._replace(memory=memory, journal=tuple(noted[serial] for serial in serials))


def _checksum(record: Record) -> bytes:
    total = 0
    for cell in record:
        total = zlib.crc32(cell if isinstance(cell, bytes) else ascii(cell).encode(), total)
    return total.to_bytes(4)


def _is_text(*cells: object) -> bool:
    return all(isinstance(cell, str) and cell.isprintable() for cell in cells)


def _parses(blob: bytes) -> bool:
    try:
        json.loads(zlib.decompress(blob) if blob.startswith(b"x") else blob)
    except (ValueError, zlib.error):
        return False
    return True
