"""The store of a single service: one SQLite file."""

import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

from streaming_mpm.service.config import Owns
from streaming_mpm.service.store.base import (
    HISTORY_LENGTH,
    Commit,
    HistoryEntry,
    Input,
    Kind,
    OutboxRecord,
    Store,
    StoredFeed,
    StoreError,
)
from streaming_mpm.service.store.sqlite_file import open_file, with_checksum
from streaming_mpm.service.store.sqlite_log import checkpoint

_INPUTS = "SELECT feed, seq, kind, body, received, packet_id, redelivered, retained FROM inbox"
_FEEDS = """
    SELECT feed, max(state), max(seq), sum(waiting), sum(size) FROM (
        SELECT feed, body AS state, seq, 0 AS waiting, 0 AS size FROM feeds
        UNION ALL SELECT feed, NULL, seq, 1, length(body) FROM inbox
    ) GROUP BY feed
"""
_APPENDED_ROWS = 16
"""One statement adds this many inputs, since each statement takes the GIL from the solver several
times. The last is filled up with rows of NULLs, which the table rejects; more would cost time."""
_APPEND = f"""
    INSERT OR IGNORE INTO inbox
    WITH new (feed, seq, kind, received, packet_id, redelivered, retained, attempts, checksum, body)
    AS (VALUES {", ".join(["(?, ?, ?, ?, ?, ?, ?, 0, ?, ?)"] * _APPENDED_ROWS)})
    SELECT * FROM new
    WHERE NOT EXISTS (SELECT 1 FROM feeds WHERE feed = new.feed AND seq >= new.seq)
"""
_SAVE_STATE = """
    INSERT INTO feeds VALUES (?1, ?2, ?3, ?4)
    ON CONFLICT (feed) DO UPDATE SET seq = ?2, checksum = ?3, body = ?4
"""
_SAVE_CHECKPOINT = """
    INSERT INTO checkpoints VALUES (?1, ?2, ?3)
    ON CONFLICT (feed) DO UPDATE SET checksum = ?2, body = ?3
"""


class SqliteStore(Store):
    """The file's lock keeps other services out, so no feed is ever fenced."""

    def __init__(self, path: Path | None, fsync: bool = False) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._database = open_file(path, fsync)
        with self._transaction() as database:
            (self.identity,) = database.execute("SELECT identity FROM store").fetchone()
        self.maintain()

    def __str__(self) -> str:
        return str(self._path or "in memory")

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            self.maintain()  # On a full disk this may free the room that the next try needs.
            raise StoreError(f"cannot use the state file {self._path}: {error}") from None

    def maintain(self) -> None:
        """Checkpoint the log. A failure loses nothing, and shows at the next commit if it lasts."""
        if self._path is not None:
            with self._lock, suppress(sqlite3.Error, OSError):
                checkpoint(self._database, self._path)

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._transaction() as database:
            return database.execute(query, values).fetchall()

    def claim(self, owns: Owns) -> tuple[list[StoredFeed], list[OutboxRecord]]:
        unsent = self._rows("SELECT feed, seq, body FROM outbox ORDER BY seq")
        return (
            [StoredFeed(*row) for row in self._rows(_FEEDS) if owns(row[0])],
            [OutboxRecord(*row) for row in unsent if owns(row[0])],
        )

    def append(self, inputs: Sequence[Input]) -> None:
        rows = [
            (feed, seq, kind.value, *delivery, *with_checksum(payload))
            for feed, seq, kind, payload, *delivery in inputs
        ]
        groups = zip_longest(*[iter(rows)] * _APPENDED_ROWS, fillvalue=[None] * 9)
        with self._transaction() as database:
            database.executemany(_APPEND, [list(chain(*group)) for group in groups])

    def waiting(self, feed: str, until: int, count: int, size: int) -> list[Input]:
        query = f"{_INPUTS} WHERE feed = ? AND seq <= ? ORDER BY seq LIMIT ?"
        inputs = []
        with (
            self._transaction() as database,
            closing(database.execute(query, (feed, until, count))) as rows,
        ):
            for row in rows:
                inputs.append(Input.from_row(row))
                size -= len(inputs[-1].payload)
                if size < 0:
                    break
        return inputs

    def newest_stage(self, feed: str) -> Input | None:
        query = f"{_INPUTS} WHERE feed = ? AND kind = ? ORDER BY seq DESC LIMIT 1"
        return next(map(Input.from_row, self._rows(query, feed, Kind.STAGE.value)), None)

    def attempt(self, feed: str, seq: int) -> int:
        row = "WHERE feed = ? AND seq = ?"
        with self._transaction() as database:
            database.execute(f"UPDATE inbox SET attempts = attempts + 1 {row}", (feed, seq))
            return int(
                database.execute(f"SELECT attempts FROM inbox {row}", (feed, seq)).fetchone()[0]
            )

    def commit(self, *commits: Commit) -> None:
        with self._transaction() as database:
            for commit in commits:
                _apply(database, commit)

    def sent(self, until: Mapping[str, int]) -> None:
        with self._transaction() as database:
            database.executemany("DELETE FROM outbox WHERE feed = ? AND seq <= ?", until.items())

    def engine(self, feed: str) -> tuple[bytes | None, list[bytes]]:
        checkpoints = self._rows("SELECT body FROM checkpoints WHERE feed = ?", feed)
        journal = self._rows("SELECT body FROM journal WHERE feed = ? ORDER BY seq", feed)
        return checkpoints[0][0] if checkpoints else None, [body for (body,) in journal]

    def fleet(self, feed: str) -> list[bytes]:
        rows = self._rows("SELECT body FROM fleets WHERE feed = ? ORDER BY seq", feed)
        return [body for (body,) in rows]

    def history(self, feed: str) -> list[HistoryEntry]:
        query = (
            "SELECT position, place, content, body FROM history WHERE feed = ? ORDER BY position"
        )
        return [HistoryEntry(*row) for row in self._rows(query, feed)]

    def find_digest(self, feed: str, stage_key: bytes) -> bytes | None:
        query = "SELECT content FROM history WHERE feed = ? AND place = ? ORDER BY position DESC"
        return next((row[0] for row in self._rows(f"{query} LIMIT 1", feed, stage_key)), None)

    def close(self) -> None:
        with self._lock:
            self._database.close()


def _put(database: sqlite3.Connection, table: str, *row: object) -> None:
    database.execute(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def _apply(database: sqlite3.Connection, commit: Commit) -> None:
    database.execute("DELETE FROM inbox WHERE feed = ? AND seq <= ?", commit[:2])
    if commit.wipe:
        for table in ("feeds", "checkpoints", "journal", "history"):
            database.execute(f"DELETE FROM {table} WHERE feed = ?", (commit.feed,))
    if commit.state is not None:
        database.execute(_SAVE_STATE, (commit.feed, commit.seq, *with_checksum(commit.state)))
    if commit.messages is not None:
        _put(database, "outbox", commit.feed, commit.seq, *with_checksum(commit.messages))
    if commit.truncates_fleet:
        database.execute("DELETE FROM fleets WHERE feed = ?", (commit.feed,))
    if commit.fleet_entry is not None:
        _put(database, "fleets", commit.feed, commit.seq, *with_checksum(commit.fleet_entry))
    _save_engine(database, commit)
    _save_history(database, commit.feed, commit.history)


def _save_engine(database: sqlite3.Connection, commit: Commit) -> None:
    if commit.checkpoint is not None:
        database.execute(_SAVE_CHECKPOINT, (commit.feed, *with_checksum(commit.checkpoint)))
        database.execute("DELETE FROM journal WHERE feed = ?", (commit.feed,))
    for seq, payload in commit.journal:
        _put(database, "journal", commit.feed, seq, *with_checksum(payload))


def _save_history(database: sqlite3.Connection, feed: str, history: Sequence[HistoryEntry]) -> None:
    for position, stage_key, digest, figures in history:
        _put(database, "history", feed, position, stage_key, digest, *with_checksum(figures))
    if history and history[-1].position > HISTORY_LENGTH:
        oldest = history[-1].position - HISTORY_LENGTH
        database.execute("DELETE FROM history WHERE feed = ? AND position <= ?", (feed, oldest))
