"""What a shard tells the driver: its health, the feeds that have changed, and its log."""

import logging
import secrets
from collections import deque
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from streaming_mpm.service.metrics import Health
from streaming_mpm.service.pipeline.queues import FeedView

_RECORDS_KEPT = 10_000


class Report(NamedTuple):
    mark: str
    """Given with the next request, it shows that this report arrived."""
    is_whole: bool
    """Whether `changed` holds every feed of the shard."""
    changed: list[FeedView]
    removed: list[str]
    watched: Collection[str]
    """The feeds whose `latest` is kept up to date."""
    health: Health | None
    """None until the shard has claimed its feeds."""
    records: list[dict[str, Any]]
    """For `logging.makeLogRecord`."""


class Reporter(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._records: deque[dict[str, Any]] = deque(maxlen=_RECORDS_KEPT)
        self._mark: str | None = None
        self._told: dict[str, FeedView] = {}

    def emit(self, record: logging.LogRecord) -> None:
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["traceback"] = logging.Formatter().formatException(record.exc_info)
        kept = {key: getattr(record, key) for key in ("name", "levelno", "levelname", "created")}
        self._records.append(kept | {"msg": record.getMessage(), "fields": fields})

    def report(
        self, mark: str, health: Health | None, feeds: Iterable[FeedView], watched: Collection[str]
    ) -> Report:
        """Only a `watched` feed has its last matching sent, since that may be large."""
        is_whole = mark != self._mark
        told = {} if is_whole else self._told
        self._told = {f.name: f if f.name in watched else f._replace(latest=None) for f in feeds}
        self._mark = secrets.token_hex(8)
        return Report(
            self._mark,
            is_whole,
            [feed for name, feed in self._told.items() if not _is_same(feed, told.get(name))],
            [name for name in told if name not in self._told],
            watched,
            health,
            [self._records.popleft() for _ in range(len(self._records))],
        )


def _is_same(feed: FeedView, before: FeedView | None) -> bool:
    """Each commit replaces the books."""
    return (
        before is not None
        and feed.books is before.books
        and feed.latest is before.latest
        and feed.queue_depth == before.queue_depth
        and feed.latency_seconds == before.latency_seconds
    )
