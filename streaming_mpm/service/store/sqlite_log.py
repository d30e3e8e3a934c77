"""Keeps the state file's write-ahead log short."""

import shutil
import sqlite3
from pathlib import Path

_LONGEST, _SHORTEST = 32 * 2**20, 64 * 2**10
"""SQLite checkpoints once the log has this many bytes, with room to spare and on a full disk. Each
checkpoint waits for the disk, so a longer log gives more commits a second."""
_SHARE_OF_ROOM = 4
"""The log may take one part in this many of the free space. A checkpoint can make the file grow by
as much as the log, so a log that has filled the disk can never be emptied."""


def checkpoint(database: sqlite3.Connection, path: Path) -> None:
    """Copy the log into the file, and fit the log's length to the room that is left."""
    log = Path(f"{path.resolve()}-wal")
    room = shutil.disk_usage(log.parent).free + log.stat().st_size
    length = max(min(room // _SHARE_OF_ROOM, _LONGEST), _SHORTEST)
    (page_size,) = database.execute("PRAGMA page_size").fetchone()
    database.execute(f"PRAGMA wal_autocheckpoint = {length // page_size}")
    database.execute(f"PRAGMA journal_size_limit = {length}")
    # Only TRUNCATE frees disk space, but it also waits for a backup that is reading.
    is_too_long = length < _LONGEST and log.stat().st_size > length
    database.execute(
        f"PRAGMA wal_checkpoint({'TRUNCATE' if is_too_long else 'PASSIVE'})"
    ).fetchall()
