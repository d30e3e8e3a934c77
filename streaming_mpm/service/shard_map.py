"""Assigns feeds to shards, each of which has a session of its own at the broker."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from streaming_mpm.service.config import ServiceConfig


class ShardMap(NamedTuple):
    shards: int
    """The number of shards is 0 for a single service."""
    listed: bool = False
    """Whether each shard subscribes to its own feeds by name, rather than to all."""

    def __str__(self) -> str:
        if not self.shards:
            return "without --ray"
        return (
            f"with --ray and --shards {self.shards}, {'and' if self.listed else 'no'} --feed-list"
        )

    def configs(
        self, whole: ServiceConfig, identity: str, feeds: Sequence[str] = ()
    ) -> list[ServiceConfig]:
        """Return each shard's config. No two shard maps share a client id, or so a queue."""
        name = whole.session_name(identity)
        if not self.shards:
            return [replace(whole, client_id=name)]
        assigned: list[list[str]] = [[] for _ in range(self.shards)]
        for feed in dict.fromkeys([*feeds, *(source.feed for source in whole.sources)]):
            assigned[shard_of(feed, self.shards)].append(feed)
        return [
            replace(
                whole,
                client_id=f"{name}-{shard}of{self.shards}{'-listed' * self.listed}",
                owns=partial(_belongs, shard, self.shards),
                subscribed_feeds=tuple(own) if self.listed else whole.subscribed_feeds,
                announces=False,
            )
            for shard, own in enumerate(assigned)
        ]


SINGLE = ShardMap(0)


def shard_of(feed: str, shards: int) -> int:
    """This hash is part of the stored format: the queues at the broker depend on it."""
    return xxh3_64_intdigest(feed.encode()) % shards


def _belongs(shard: int, shards: int, feed: str) -> bool:
    return shard_of(feed, shards) == shard
