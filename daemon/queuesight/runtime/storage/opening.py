"""Open a state file: check it, bring it to this version, or read it without disturbing whoever writes it."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path

from queuesight.common.errors import InputError, RunError
from queuesight.common.logs import log
from queuesight.runtime.storage.tables import FILE, SEALED, UPGRADES, VERSION, Damaged, Row, opened, row_of

# Any other error says that the file is at fault, and not the disk.
_OF_THE_DISK = ("SQLITE_CANTOPEN", "SQLITE_IOERR", "SQLITE_FULL", "SQLITE_PERM", "SQLITE_BUSY", "SQLITE_READONLY")
_LOG_HEADER, _FRAME_HEADER = 32, 24  # bytes
_WRITE_VERSION = 18  # its place in the file


def connect(name: str, *, uri: bool = False) -> sqlite3.Connection:
    db = sqlite3.connect(name, check_same_thread=False, timeout=1.0, uri=uri)
    db.text_factory = lambda text: text.decode(errors="surrogateescape")  # a bad byte spoils only its own record
    return db


def in_memory() -> sqlite3.Connection:
    return prepare(connect(":memory:"))


def prepare(db: sqlite3.Connection, path: Path | None = None) -> sqlite3.Connection:
    """Bring it to this version. The file at `path` is first copied, for going back to the release that wrote it."""
    try:
        version = version_of(db)
        _check(db, version)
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
            db.executescript(f"BEGIN; {UPGRADES[step]} PRAGMA user_version = {step}; COMMIT;")
    except BaseException as error:
        db.close()
        of_the_disk = getattr(error, "sqlite_errorname", "").startswith(_OF_THE_DISK)
        if isinstance(error, UnicodeError | MemoryError | sqlite3.Error) and not of_the_disk:
            raise Damaged(str(error)) from None
        raise
    return db


def check_header(path: Path) -> None:
    """For what SQLite would put up with: it starts an empty file afresh, and opens one of a later format read-only."""
    with path.open("rb") as file:
        header = file.read(_WRITE_VERSION + 1)
    if not header:
        raise Damaged("the file is empty")
    if header[_WRITE_VERSION:] > b"\2":
        raise Damaged("its header forbids writing")


def has_a_spoiled_log(path: Path) -> bool:
    """SQLite takes its log as far as the checksums hold, and silently drops whatever was committed after that."""
    if not (wal := Path(f"{path}-wal")).exists():
        return False
    with path.open("rb") as file:
        frame, frames = _FRAME_HEADER + int.from_bytes(file.read(18)[16:]), wal.read_bytes()
    headers = [frames[at : at + _FRAME_HEADER] for at in range(_LOG_HEADER, len(frames) - frame + 1, frame)]
    salts = frames[16:24], frames[_LOG_HEADER + 8 : _LOG_HEADER + 16]  # frames with another are of an earlier round
    commits = (number for number, header in enumerate(headers, 1) if any(header[4:8]) and header[8:16] in salts)
    with suppress(sqlite3.Error, UnicodeError, MemoryError), closing(connect(str(path))) as db:
        return bool(max(db.execute("PRAGMA wal_checkpoint").fetchone()[1], 0) < max(commits, default=0))
    return False


def read_row(folder: Path, name: str) -> Row | None:
    """One member's state, from a daemon that may be running. Looks in each shard's folder too."""
    paths = [path for path in (folder / FILE, *sorted(folder.glob(f"shard-*/{FILE}"))) if path.exists()]
    if not paths:
        raise InputError(f"there is no state in {folder}; has `queuesight run` been started with this configuration?")
    rows = []
    for path in paths:
        try:
            with reading(path) as db:
                db.execute("BEGIN")  # the journal must go with the state
                rows.append(row_of(db, name, version_of(db)))
        except (OSError, sqlite3.Error, Damaged) as error:
            raise InputError(f"can't read {path}: {reason_of(error)}") from None
    return max(filter(None, rows), key=lambda row: row.seen, default=None)


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Even to read, SQLite makes an index beside the log. Where it can't, a copy of file and log is read."""
    with closing(connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
        try:
            db.execute("PRAGMA user_version")
        except sqlite3.OperationalError:
            pass
        else:
            yield db
            return
    if not (wal := Path(f"{path}-wal")).exists():
        with closing(connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as db:
            yield db
        return
    with tempfile.TemporaryDirectory() as folder:
        for file in (path, wal):
            shutil.copyfile(file, Path(folder, file.name))
        with closing(connect(str(Path(folder, path.name)))) as db:
            yield db


def reason_of(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def version_of(db: sqlite3.Connection) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version < 0 or (version > VERSION and (version ^ VERSION).bit_count() == 1 and _layout(db) == _due(VERSION)):
        raise Damaged("a bit of its version has flipped")
    if version > VERSION:
        raise RunError(
            f"the state has schema version {version}, newer than this release's {VERSION}; "
            "upgrade Queuesight, or point `state` at another folder"
        )
    return version


def _check(db: sqlite3.Connection, version: int) -> None:
    if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise Damaged(ascii(verdict))
    if (layout := _layout(db)) != _due(version):
        raise Damaged("it doesn't hold Queuesight's tables")
    for table in SEALED.keys() & layout.keys():
        if not all(opened(table, record) for record in db.execute(f"SELECT * FROM {table}")):
            raise Damaged(f"a record in {table} isn't as it was written")


def _layout(db: sqlite3.Connection) -> dict[str, list[object]]:
    """By table, its columns."""
    tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    return {name: db.execute("SELECT * FROM pragma_table_info(?)", (name,)).fetchall() for name in tables}


@cache
def _due(version: int) -> dict[str, list[object]]:
    with closing(connect(":memory:")) as db:
        db.executescript("".join(UPGRADES[step] for step in range(1, version + 1)))
        return _layout(db)
