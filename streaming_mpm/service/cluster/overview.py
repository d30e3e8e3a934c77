"""The shards' updates, shown as one service."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, cast

from streaming_mpm.dispatch.dispatcher import Dispatcher
from streaming_mpm.dispatch.records import Assignment
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.service.cluster.updates import ShardUpdate
from streaming_mpm.service.feed.messages import Outgoing
from streaming_mpm.service.shard_map import shard_of
from streaming_mpm.service.store.base import Store, StoreError
from streaming_mpm.service.views import BrokerHealth, FeedView, Health, Histogram, Result

_FETCH_SECONDS = 5.0
_WATCH_SECONDS = 10.0
"""A feed's last matching is fetched for this long after someone has asked for the feed."""


@dataclass
class ShardView:
    """A shard's last known state. It is kept while the shard is down, so no metric vanishes."""

    cursor: str = ""
    is_up: bool = False
    call: Callable[..., Awaitable[Any]] | None = None
    """This is the `Actor.call` of the shard."""
    health: Health | None = None
    feeds: dict[str, FeedView] = field(default_factory=dict)
    with_latest: Collection[str] = ()
    """These feeds' views hold their last matching."""
    asked: dict[str, float] = field(default_factory=dict)
    """The time until which each feed's last matching is wanted."""

    def watched(self) -> set[str]:
        now = time.monotonic()
        self.asked = {feed: until for feed, until in self.asked.items() if until > now}
        return set(self.asked)


class Overview:
    """Shows the shards to the HTTP routes as one `Served`."""

    def __init__(self, shards: int, store: Store, limits: Limits = DEFAULT_LIMITS) -> None:
        self.shards = [ShardView() for _ in range(shards)]
        self.store, self.limits = store, limits
        self.stopping = asyncio.Event()
        self.store_failure: str | None = None
        """The error from the driver's own last use of the store, if it failed."""

    def take(self, shard: int, update: ShardUpdate) -> None:
        for record in update.records:
            record["fields"] = {"shard": shard, **record["fields"]}
            logging.getLogger(record["name"]).handle(logging.makeLogRecord(record))
        view = self.shards[shard]
        view.is_up = update.health is not None
        if not view.is_up:
            return
        view.cursor, view.health, view.with_latest = update.cursor, update.health, update.watched
        if update.is_full:
            view.feeds.clear()
        view.feeds.update((feed.name, feed) for feed in update.changed)
        for name in update.removed:
            del view.feeds[name]

    def health(self) -> Health:
        known = [view.health for view in self.shards if view.health]
        up = [view.health for view in self.shards if view.health and view.is_up]
        failures = [self.store_failure, *(health.store_failure for health in up)]
        return Health(
            connected=bool(up) and all(health.connected for health in up),
            store_failure=next(filter(None, failures), None),
            stopping=self.stopping.is_set(),
            backlog_bytes=sum(health.backlog_bytes for health in known),
            unsent=sum(health.unsent for health in known),
            rejected=dict(sum((Counter(health.rejected) for health in known), Counter())),
            store_seconds=sum((health.store_seconds for health in known), Histogram()),
            shards=len(self.shards),
            shards_up=len(up),
            broker=reduce(BrokerHealth.plus, (health.broker for health in known), BrokerHealth()),
            device_messages={k: n for health in known for k, n in health.device_messages.items()},
        )

    def feeds(self) -> list[FeedView]:
        return [feed for view in self.shards for feed in view.feeds.values()]

    async def feed(self, name: str) -> FeedView | None:
        """Return a feed with its `latest`, unless its shard is down or slow to send that."""
        view = self.shards[shard_of(name, len(self.shards))]
        if name in view.feeds:
            view.asked[name] = time.monotonic() + _WATCH_SECONDS
            deadline = time.monotonic() + _FETCH_SECONDS
            while view.is_up and name not in view.with_latest and time.monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(0.02)
        return view.feeds.get(name)

    async def inspect(self, feed: str, read: Callable[[Dispatcher], Result]) -> Result:
        return cast(Result, await self._call("inspect", feed, read))

    async def assignments(self, feed: str) -> list[Assignment]:
        return cast(list[Assignment], await self._call("assignments", feed))

    async def write(self, feed: str, leaf: str, payload: bytes) -> list[Outgoing]:
        return cast(list[Outgoing], await self._call("write", feed, leaf, payload))

    async def _call(self, method: str, feed: str, *arguments: object) -> Any:
        """Call the method of that name of the service that owns the feed."""
        view = self.shards[shard_of(feed, len(self.shards))]
        if view.call is None or not view.is_up:
            raise StoreError("the feed's shard is not running")
        return await view.call(method, feed, *arguments)
