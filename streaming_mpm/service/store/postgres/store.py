"""The store in PostgreSQL. Its writes, and the fence that guards them, are in schema.sql."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from streaming_mpm.service.config import Owns
from streaming_mpm.service.shard_map import SINGLE, ShardMap
from streaming_mpm.service.store.base import (
    HISTORY_LENGTH,
    Commit,
    HistoryEntry,
    Input,
    Kind,
    OutboxRecord,
    Store,
    StoredFeed,
)
from streaming_mpm.service.store.postgres.database import CONNECTIONS, Database

_INPUT = "feed, seq, kind, body, received, packet_id, redelivered, retained"
_NAMES = " UNION ".join(f"SELECT feed FROM mpm.{table}" for table in ("feeds", "inbox", "outbox"))
_FEEDS = """
    SELECT feed, body, greatest(seq, newest), coalesce(waiting, 0), coalesce(size, 0)
    FROM (SELECT * FROM mpm.feeds WHERE feed = ANY(%s)) AS committed FULL JOIN (
        SELECT feed, max(seq) AS newest, count(*) AS waiting, sum(length(body)) AS size
        FROM mpm.inbox WHERE feed = ANY(%s) GROUP BY feed
    ) AS queued USING (feed)
"""
_WAITING = f"""
    SELECT {_INPUT} FROM (
        SELECT *, sum(length(body)) OVER (ORDER BY seq) - length(body) AS before
        FROM mpm.inbox WHERE feed = %s AND seq <= %s ORDER BY seq LIMIT %s
    ) AS oldest WHERE before <= %s ORDER BY seq
"""
_ENGINE = """
    SELECT -1, body FROM mpm.checkpoints WHERE feed = %s
    UNION ALL SELECT seq, body FROM mpm.journal WHERE feed = %s ORDER BY 1
"""
_COMMITS = """
    SELECT count(mpm.commit(
        shard, claim, feed, seq, wipe, state, messages, checkpoint,
        (%b::bigint[])[j:last_j], (%b::bytea[])[j:last_j], (%b::bigint[])[h:last_h],
        (%b::bytea[])[h:last_h], (%b::bytea[])[h:last_h], (%b::bytea[])[h:last_h], oldest
    )), count(CASE WHEN entry IS NOT NULL OR truncates THEN
        mpm.log_fleet(shard, claim, feed, seq, entry, truncates) IS NULL
    END) FROM (VALUES (%b::integer, %b::bigint)) AS owner (shard, claim), unnest(
        %b::text[], %b::bigint[], %b::boolean[], %b::bytea[], %b::bytea[], %b::bytea[],
        %b::bytea[], %b::boolean[],
        %b::bigint[], %b::integer[], %b::integer[], %b::integer[], %b::integer[]
    ) AS each (
        feed, seq, wipe, state, messages, checkpoint, entry, truncates, oldest, j, h, last_j, last_h
    )
"""
"""Each commit has a slice of the journal entries, and one of the history."""
_PARAMETERS = {
    "fence": "",
    "append": "text[] bigint[] text[] bytea[] float8[] integer[] boolean[] boolean[]",
    "attempt": "text bigint",
    "sent": "text[] bigint[]",
}
"""These are the parameter types of each fenced function, after the shard and the claim."""
_CALLS = {
    name: f"SELECT mpm.{name}({', '.join(f'%b::{t}' for t in f'integer bigint {types}'.split())})"
    for name, types in _PARAMETERS.items()
}


class ShardTerm(NamedTuple):
    """Names a shard in one term, which is one run of a cluster."""

    term: int
    shard: int


class PostgresStore(Store):
    """Without `shard_term` it serves a single service, whose claim begins a new term."""

    writers = CONNECTIONS
    longest_name = 2048  # An entry of an index has to fit in a third of a page.

    def __init__(self, url: str, shard_term: ShardTerm | None = None) -> None:
        self.database, self._shard_term = Database(url), shard_term
        self.identity = self.database.prepare()
        self._claim = (0, 0)
        """The shard, and the number of its claim."""

    def __str__(self) -> str:
        return str(self.database)

    def term(self) -> int:
        return int(self.database.rows("SELECT term FROM mpm.store")[0][0])

    def shard_map(self) -> ShardMap:
        """Return the shard map of the last term."""
        return ShardMap(*self.database.rows("SELECT shards, listed FROM mpm.store")[0])

    def begin_term(self, old: ShardMap, new: ShardMap) -> int:
        """Fence every owner, unless the shard map has meanwhile become a third one."""
        return int(self.database.rows("SELECT mpm.begin_term(%s, %s, %s, %s)", *old, *new)[0][0])

    def claim(self, owns: Owns) -> tuple[list[StoredFeed], list[OutboxRecord]]:
        rows = self.database.rows
        term, shard = self._shard_term or ShardTerm(self.begin_term(SINGLE, SINGLE), 0)
        self._claim = shard, rows("SELECT mpm.claim(%s, %s)", shard, term)[0][0]
        names = [name for (name,) in rows(_NAMES) if owns(name)]
        unsent = rows("SELECT feed, seq, body FROM mpm.outbox WHERE feed = ANY(%s)", names)
        return (
            [StoredFeed(*row) for row in rows(_FEEDS, names, names)],
            sorted((OutboxRecord(*row) for row in unsent), key=lambda record: record.seq),
        )

    def confirm(self) -> None:
        self._call("fence")

    def append(self, inputs: Sequence[Input]) -> None:
        rows = [item._replace(kind=item.kind.value) for item in inputs]  # type: ignore[arg-type]
        self._call("append", *_columns(rows, len(Input._fields)))

    def waiting(self, feed: str, until: int, count: int, size: int) -> list[Input]:
        rows = self.database.rows(_WAITING, feed, until, count, size)
        if not rows:  # A new owner may have dealt with them.
            self.confirm()
        return [Input.from_row(row) for row in rows]

    def newest_stage(self, feed: str) -> Input | None:
        query = f"SELECT {_INPUT} FROM mpm.inbox WHERE feed = %s AND kind = %s ORDER BY seq DESC"
        rows = self.database.rows(f"{query} LIMIT 1", feed, Kind.STAGE.value)
        return Input.from_row(rows[0]) if rows else None

    def attempt(self, feed: str, seq: int) -> int:
        return int(self._call("attempt", feed, seq))

    def commit(self, *commits: Commit) -> None:
        rows: list[tuple[Any, ...]] = []
        journal: list[tuple[int, bytes]] = []
        history: list[HistoryEntry] = []
        for commit in commits:
            starts = len(journal) + 1, len(history) + 1
            journal += commit.journal
            history += commit.history
            oldest = commit.history[-1].position - HISTORY_LENGTH if commit.history else 0
            bodies = commit.state, commit.messages, commit.checkpoint
            fleet = commit.fleet_entry, commit.truncates_fleet
            slices = *starts, len(journal), len(history)
            rows.append((commit.feed, commit.seq, commit.wipe, *bodies, *fleet, oldest, *slices))
        shared = *_columns(journal, 2), *_columns(history, len(HistoryEntry._fields))
        self.database.rows(_COMMITS, *shared, *self._claim, *_columns(rows, len(rows[0])))

    def sent(self, until: Mapping[str, int]) -> None:
        if until:
            self._call("sent", *_columns(list(until.items()), 2))

    def engine(self, feed: str) -> tuple[bytes | None, list[bytes]]:
        bodies = dict(self.database.rows(_ENGINE, feed, feed))
        return bodies.pop(-1, None), list(bodies.values())

    def fleet(self, feed: str) -> list[bytes]:
        query = "SELECT body FROM mpm.fleets WHERE feed = %s ORDER BY seq"
        return [body for (body,) in self.database.rows(query, feed)]

    def history(self, feed: str) -> list[HistoryEntry]:
        query = "SELECT position, place, content, body FROM mpm.history WHERE feed = %s ORDER BY 1"
        return [HistoryEntry(*row) for row in self.database.rows(query, feed)]

    def find_digest(self, feed: str, stage_key: bytes) -> bytes | None:
        query = "SELECT content FROM mpm.history WHERE feed = %s AND place = %s"
        rows = self.database.rows(f"{query} ORDER BY position DESC LIMIT 1", feed, stage_key)
        return rows[0][0] if rows else None

    def close(self) -> None:
        self.database.close()

    def _call(self, function: str, *arguments: object) -> Any:
        return self.database.rows(_CALLS[function], *self._claim, *arguments)[0][0]


def _columns(rows: Sequence[Sequence[Any]], count: int) -> list[list[Any] | None]:
    """None stands for an array with no values, whose type the driver cannot tell."""
    columns = ([row[k] for row in rows] for k in range(count))
    return [column if column.count(None) < len(column) else None for column in columns]
