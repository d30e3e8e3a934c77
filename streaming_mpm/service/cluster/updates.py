"""What a shard tells the driver: its health, the feeds that have changed, and its log."""

import logging
import secrets
from collections import deque
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from streaming_mpm.service.logs import fields_of
from streaming_mpm.service.views import FeedView, Health

_RECORDS_KEPT = 10_000


class ShardUpdate(NamedTuple):
    cursor: str
    """The driver sends this with its next request, to show that this update arrived."""
    is_full: bool
    """Whether `changed` holds every feed of the shard."""
    changed: list[FeedView]
    removed: list[str]
    watched: Collection[str]
    """The feeds whose `latest` is kept up to date."""
    health: Health | None
    """It is None until the shard has claimed its feeds."""
    records: list[dict[str, Any]]
    """The new log records, as `logging.makeLogRecord` takes them."""


class UpdateCollector(logging.Handler):
    """Keeps a shard's log records, and what the driver already knows, between updates."""

    def __init__(self) -> None:
        super().__init__()
        self._records: deque[dict[str, Any]] = deque(maxlen=_RECORDS_KEPT)
        self._cursor: str | None = None
        self._sent: dict[str, FeedView] = {}

    def emit(self, record: logging.LogRecord) -> None:
        kept = {key: getattr(record, key) for key in ("name", "levelno", "levelname", "created")}
        self._records.append(kept | {"msg": record.getMessage(), "fields": fields_of(record)})

    def update(
        self,
        cursor: str,
        health: Health | None,
        feeds: Iterable[FeedView],
        watched: Collection[str],
    ) -> ShardUpdate:
        """Only a `watched` feed has its last matching sent, since that may be large."""
        is_full = cursor != self._cursor
        sent = {} if is_full else self._sent
        self._sent = {f.name: f if f.name in watched else f._replace(latest=None) for f in feeds}
        self._cursor = secrets.token_hex(8)
        return ShardUpdate(
            self._cursor,
            is_full,
            [feed for name, feed in self._sent.items() if not _is_same(feed, sent.get(name))],
            [name for name in sent if name not in self._sent],
            watched,
            health,
            [self._records.popleft() for _ in range(len(self._records))],
        )


def _is_same(feed: FeedView, before: FeedView | None) -> bool:
    """Each commit replaces the feed's state, so comparing by identity is enough."""
    return (
        before is not None
        and feed.state is before.state
        and feed.latest is before.latest
        and feed.queue_depth == before.queue_depth
        and feed.latency_seconds == before.latency_seconds
    )
