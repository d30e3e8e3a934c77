"""The state file: its tables, and the checks that it must pass before it is written to."""

import secrets
import sqlite3
from contextlib import closing
from pathlib import Path

from xxhash import xxh3_64_digest

from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import FORMAT_VERSION, StoreError

_APPLICATION_ID = int.from_bytes(b"smpm")
_CHECKED_BODY = "checksum BLOB NOT NULL, body BLOB NOT NULL"
"""SQLite does not notice damage inside a value, so each body is stored with its checksum."""
_TABLES = {
    "feeds": f"feed TEXT PRIMARY KEY, seq INTEGER NOT NULL, {_CHECKED_BODY}",
    "checkpoints": f"feed TEXT PRIMARY KEY, {_CHECKED_BODY}",
    "journal": f"feed TEXT, seq INTEGER, {_CHECKED_BODY}, PRIMARY KEY (feed, seq)",
    "outbox": f"feed TEXT, seq INTEGER, {_CHECKED_BODY}, PRIMARY KEY (feed, seq)",
    "inbox": "feed TEXT, seq INTEGER, kind TEXT NOT NULL, received REAL NOT NULL, "
    "packet_id INTEGER NOT NULL, redelivered INTEGER NOT NULL, retained INTEGER NOT NULL, "
    f"attempts INTEGER NOT NULL, {_CHECKED_BODY}, PRIMARY KEY (feed, seq)",
    "history": "feed TEXT, position INTEGER, place BLOB NOT NULL, content BLOB NOT NULL, "
    f"{_CHECKED_BODY}, PRIMARY KEY (feed, position)",
    "fleets": f"feed TEXT, seq INTEGER, {_CHECKED_BODY}, PRIMARY KEY (feed, seq)",
}
_ADDED_IN_FORMAT = {"fleets": 2}
_ADVICE = "It was left untouched: restore a copy, or name another file with --state"


def with_checksum(body: bytes) -> tuple[bytes, bytes]:
    """Return the last two columns of a row of any table."""
    return xxh3_64_digest(body), body


def count_feeds(database: sqlite3.Connection) -> int:
    """Count the feeds that have a state or a waiting input."""
    query = "SELECT count(*) FROM (SELECT feed FROM feeds UNION SELECT feed FROM inbox)"
    return int(database.execute(query).fetchone()[0])


def open_file(path: Path | None, fsync: bool) -> sqlite3.Connection:
    """Open the file, and hold its lock until it is closed. None opens a database in memory."""
    try:
        if path is not None:
            check_file(path)
        return _connect(path, fsync)
    except OSError as error:
        raise StoreError(f"cannot open the state file {path}: {error.strerror}") from None
    except sqlite3.Error as error:
        name = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
        if name.startswith("SQLITE_BUSY"):
            raise StoreError(
                f"the state file {path} is in use by another service or a backup; stop that, or "
                "give this service its own file with --state"
            ) from None
        if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            raise StoreError(f"the state file {path} is damaged ({error}). {_ADVICE}") from None
        raise StoreError(f"cannot open the state file {path}: {error}") from None


def check_file(path: Path) -> None:
    """Check a state file without changing it, or make an empty one if there is none."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)
    elif path.is_dir():
        raise StoreError(f"the state file {path} is a folder; name a file inside it")
    elif path.stat().st_size:
        # A read-only connection leaves files behind unless it is told that there is no log to read.
        logged = Path(f"{path.resolve()}-wal").exists()
        address = f"{path.resolve().as_uri()}?{'mode=ro' if logged else 'immutable=1'}"
        with closing(sqlite3.connect(address, uri=True, timeout=1)) as database:
            _inspect(database, path)


def _inspect(database: sqlite3.Connection, path: Path) -> None:
    if _is_blank(database):
        cause = f"it was copied without {path.name}-wal, or its first start was cut short"
        log.warning("empty_state", state=str(path), cause=cause)
        return
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise StoreError(f"{path} is a database of some other program. {_ADVICE}")
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > FORMAT_VERSION:
        raise StoreError(
            f"the state file {path} has format {version}, which is newer than this release's "
            f"({FORMAT_VERSION}). It was left untouched: upgrade streaming-mpm"
        )
    (outcome,) = database.execute("PRAGMA integrity_check(1)").fetchone()
    if outcome != "ok":
        raise sqlite3.DatabaseError(" ".join(outcome.split()))
    if database.execute("SELECT identity FROM store").fetchone() is None:
        raise sqlite3.DatabaseError("it has no identity")
    database.create_function("checksum_of", 1, xxh3_64_digest)
    for table in _tables_of(version):
        if database.execute(
            f"SELECT 1 FROM {table} WHERE checksum != checksum_of(body)"
        ).fetchone():
            raise sqlite3.DatabaseError(f"a row of {table} does not match its checksum")


def _tables_of(version: int) -> list[str]:
    return [table for table in _TABLES if _ADDED_IN_FORMAT.get(table, 0) <= version]


def _is_blank(database: sqlite3.Connection) -> bool:
    return database.execute("SELECT 1 FROM sqlite_master").fetchone() is None


def _connect(path: Path | None, fsync: bool) -> sqlite3.Connection:
    database = sqlite3.connect(path or ":memory:", timeout=1, check_same_thread=False)
    try:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA synchronous = {'FULL' if fsync else 'NORMAL'}")
        database.execute(f"PRAGMA fullfsync = {int(fsync)}")  # macOS's fsync skips the drive.
        database.execute("PRAGMA secure_delete = OFF")
        # In WAL mode every connection holds a shared lock on the file from its first read on. So
        # one exclusive lock proves that no other service has it open, and keeps a later one out.
        _is_blank(database)
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        with database:
            database.execute("BEGIN EXCLUSIVE")
            if _is_blank(database):
                _create(database)
            _upgrade(database)
        database.execute("PRAGMA locking_mode = NORMAL")  # Now `backup` can read it.
        with database:
            database.execute("BEGIN IMMEDIATE")  # The lock is lowered as a transaction ends.
    except sqlite3.Error:
        database.close()
        raise
    return database


def _create(database: sqlite3.Connection) -> None:
    for table in _tables_of(1):
        _create_table(database, table)
    database.execute("CREATE TABLE store (identity TEXT NOT NULL)")
    database.execute("INSERT INTO store VALUES (?)", (secrets.token_hex(8),))
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.execute("PRAGMA user_version = 1")


def _upgrade(database: sqlite3.Connection) -> None:
    """Bring an older file to the present format. Its rows stay as they are."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version < FORMAT_VERSION:
        for table in sorted(_TABLES.keys() - _tables_of(version)):
            _create_table(database, table)
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _create_table(database: sqlite3.Connection, table: str) -> None:
    small_rows = " WITHOUT ROWID" if table == "history" else ""
    database.execute(f"CREATE TABLE {table} ({_TABLES[table]}){small_rows}")
