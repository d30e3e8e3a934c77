"""Copies a state file into PostgreSQL."""

import sqlite3
from contextlib import closing
from pathlib import Path

from streaming_mpm.service.store.base import StoreError
from streaming_mpm.service.store.postgres.database import Connection, Database
from streaming_mpm.service.store.sqlite_file import count_feeds, open_file

_TABLES = {
    "feeds": "feed text, seq int8, body bytea",
    "checkpoints": "feed text, body bytea",
    "journal": "feed text, seq int8, body bytea",
    "outbox": "feed text, seq int8, body bytea",
    "inbox": "feed text, seq int8, kind text, body bytea, received float8, packet_id int4, "
    "redelivered bool, retained bool, attempts int4",
    "history": "feed text, position int8, place bytea, content bytea, body bytea",
    "fleets": "feed text, seq int8, body bytea",
}


def migrate(path: Path, url: str) -> int:
    """Copy a state file, in one transaction, into an empty database. Return the number of feeds.

    The identity goes too, so the service resumes its session at the broker and with it the
    stages that were published meanwhile.
    """
    with closing(Database(url)) as database, closing(open_file(path, fsync=False)) as source:
        database.prepare()
        if database.is_shared():
            raise StoreError(f"a service is using {database}; stop it first")
        with database.connection() as target, target.transaction():
            target.execute("SELECT mpm.hold(-1, true)")
            if any(target.execute(f"SELECT FROM mpm.{name} LIMIT 1").rowcount for name in _TABLES):
                raise StoreError(
                    f"{database} already holds feeds, and was left untouched; name an empty one"
                )
            for table in _TABLES:
                _copy(source, target, table)
            target.execute("DELETE FROM mpm.owners")
            target.execute(
                "UPDATE mpm.store SET identity = %s, term = term + 1, shards = 0, listed = false",
                source.execute("SELECT identity FROM store").fetchone(),
            )
        return count_feeds(source)


def _copy(source: sqlite3.Connection, target: Connection, table: str) -> None:
    types = dict(map(str.split, _TABLES[table].split(",")))
    columns = ", ".join(types)
    with target.cursor().copy(f"COPY mpm.{table} ({columns}) FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(list(types.values()))
        for row in source.execute(f"SELECT {columns} FROM {table}"):
            cells = zip(row, types.values(), strict=True)
            copy.write_row([bool(cell) if kind == "bool" else cell for cell, kind in cells])
