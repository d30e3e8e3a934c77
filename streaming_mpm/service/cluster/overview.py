"""The shards' reports, shown as one service."""

import asyncio
import logging
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from streaming_mpm.service.cluster.reports import Report
from streaming_mpm.service.lane import FeedView
from streaming_mpm.service.layout import shard_of
from streaming_mpm.service.metrics import Health, Timings
from streaming_mpm.service.store.base import Store
from streaming_mpm.service.store.packing import unpack

_WATCH_SECONDS = 10.0
"""A feed's last matching is fetched for this long after someone has asked for the feed."""


@dataclass
class Heard:
    """The last word of one shard. It stands while the shard is down, so no series vanishes."""

    mark: str = ""
    is_up: bool = False
    health: Health | None = None
    feeds: dict[str, FeedView] = field(default_factory=dict)
    _asked: dict[str, float] = field(default_factory=dict)

    def watch(self, feed: str) -> None:
        self._asked[feed] = time.monotonic() + _WATCH_SECONDS

    def watched(self) -> set[str]:
        now = time.monotonic()
        self._asked = {feed: until for feed, until in self._asked.items() if until > now}
        return set(self._asked)


class Overview:
    """A `web.Observed`."""

    def __init__(self, shards: int, store: Store) -> None:
        self.shards = [Heard() for _ in range(shards)]
        self._store = store
        self.stopping = False
        self.store_failure: str | None = None
        """As the driver finds it."""

    def take(self, shard: int, report: Report) -> None:
        for record in report.records:
            record["fields"] = {"shard": shard, **record["fields"]}
            logging.getLogger(record["name"]).handle(logging.makeLogRecord(record))
        heard = self.shards[shard]
        heard.is_up = report.health is not None
        if not heard.is_up:
            return
        heard.mark, heard.health = report.mark, report.health
        if report.is_whole:
            heard.feeds.clear()
        heard.feeds.update((feed.name, feed) for feed in report.changed)
        for name in report.removed:
            del heard.feeds[name]

    def health(self) -> Health:
        known = [heard.health for heard in self.shards if heard.health]
        up = [heard.health for heard in self.shards if heard.health and heard.is_up]
        failures = [self.store_failure, *(health.store_failure for health in up)]
        return Health(
            connected=bool(up) and all(health.connected for health in up),
            store_failure=next(filter(None, failures), None),
            stopping=self.stopping,
            backlog_bytes=sum(health.backlog_bytes for health in known),
            unsent=sum(health.unsent for health in known),
            turned_away=dict(sum((Counter(health.turned_away) for health in known), Counter())),
            store_seconds=sum((health.store_seconds for health in known), Timings()),
            shards=len(self.shards),
            shards_up=len(up),
        )

    def feeds(self) -> list[FeedView]:
        return [feed for heard in self.shards for feed in heard.feeds.values()]

    def feed(self, name: str) -> FeedView | None:
        """Its `latest` comes with the shard's next report."""
        heard = self.shards[shard_of(name, len(self.shards))]
        if name in heard.feeds:
            heard.watch(name)
        return heard.feeds.get(name)

    async def history(self, feed: str) -> list[dict[str, Any]]:
        answered = await asyncio.to_thread(self._store.history, feed)
        return [unpack(stage.figures) for stage in answered]
