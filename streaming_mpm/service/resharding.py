"""Changes the shard map, but only if that leaves no message behind at the broker.

The new sessions are subscribed first, so they get all that is published from then on. If the old
ones then prove to hold nothing, no message is in either alone, and the old ones can be ended.
"""

import asyncio
import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.protocol.device_formats.sources import source_of
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery, MqttError
from streaming_mpm.protocol.reports import decode_small, profile_of
from streaming_mpm.protocol.topics import CHECK_FEED
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.logs import log
from streaming_mpm.service.service import INPUT_FILTERS
from streaming_mpm.service.shard_map import ShardMap
from streaming_mpm.service.store.base import StoreError

if TYPE_CHECKING:
    from streaming_mpm.service.store.postgres.store import PostgresStore

_LEAVING_SECONDS, _SILENCE_SECONDS = 2.0, 30.0


async def begin_term(
    store: "PostgresStore",
    broker: Broker | None,
    config: ServiceConfig,
    shard_map: ShardMap,
    feeds: Sequence[str] = (),
) -> int:
    """Take the store over. Without a `broker`, as when it is embedded, nothing can be queued."""
    old = store.shard_map()
    if old == shard_map:
        return store.begin_term(old, shard_map)
    await _check_stopped(store, old)
    if broker is None:
        return store.begin_term(old, shard_map)
    leaving = old.configs(config, store.identity)
    coming = shard_map.configs(config, store.identity, feeds)
    try:
        await _end(broker, coming)  # An attempt that crashed may have left them.
        for shard in coming:
            async with Connection(broker, _keep_queued, shard.client_id) as connection:
                await connection.subscribe(shard.filters(INPUT_FILTERS))
        waiting = [await _first_waiting(broker, shard) for shard in leaving]
        if stranded := next(filter(None, waiting), None):
            await _end(broker, coming)
            raise StoreError(
                f"the service last ran {old}, and messages wait for it at the broker (the first "
                f"for the feed {show(stranded)}), which a new shard map would lose. Nothing was "
                "changed: start it as before, pause the publishers, stop it, and try again"
            )
        term = store.begin_term(old, shard_map)
        await _end(broker, leaving)
    except (MqttError, TimeoutError) as error:
        cause = str(error) or "no answer"
        raise OSError(f"a change of shard map needs the broker {broker}: {cause}") from None
    log.info("layout_changed", shards=shard_map.shards, listed=shard_map.listed, before=old.shards)
    return term


async def _check_stopped(store: "PostgresStore", old: ShardMap) -> None:
    """Refuse if a service uses the store, after a wait for the connections of one just ended."""
    for _ in range(20):
        if not store.database.is_shared():
            return
        await asyncio.sleep(_LEAVING_SECONDS / 20)
    raise StoreError(f"a service is using {store} {old}; stop it before you change that")


def _keep_queued(delivery: Delivery) -> None:
    """Send no acknowledgement, so that the message stays in its session."""


async def _end(broker: Broker, shards: Sequence[ServiceConfig]) -> None:
    for shard in shards:
        async with Connection(broker, _keep_queued, shard.client_id, fresh=True):
            pass


def _would_be_missed(leaf: str, payload: bytes) -> bool:
    """Tell an input from a worker's bare position, which the worker will send again."""
    if leaf.startswith("report/worker/") and payload:
        with suppress(StageError):
            return bool(profile_of(decode_small(payload)[0]))
        return False
    return leaf in INPUT_FILTERS or leaf.startswith("report/")


def _feed_that_needs(delivery: Delivery, shard: ServiceConfig) -> str | None:
    """A worker in its own format repeats all that it says, and a task may be sent only once."""
    if source := source_of(delivery.topic, shard.own_sources):
        return source.feed if source.format.role == "task" and not delivery.retained else None
    feed, leaf = shard.topics.split(delivery.topic)
    is_ours = shard.topics.holds(delivery.topic) and feed != CHECK_FEED and shard.owns(feed)
    return feed if is_ours and _would_be_missed(leaf, delivery.payload) else None


async def _first_waiting(broker: Broker, shard: ServiceConfig) -> str | None:
    """The feed of the first input in the shard's queue, whose end is found by adding a marker."""
    topic, marker = f"{shard.topics.status}/{shard.client_id}", secrets.token_bytes(16)
    deliveries: asyncio.Queue[Delivery] = asyncio.Queue()
    async with Connection(broker, deliveries.put_nowait, shard.client_id) as connection:
        await connection.subscribe([topic])
        await connection.publish(topic, marker)
        await connection.unsubscribe(topic)
        while True:
            delivery = await asyncio.wait_for(deliveries.get(), _SILENCE_SECONDS)
            if feed := _feed_that_needs(delivery, shard):
                return feed
            delivery.acknowledge()
            if delivery.payload == marker:
                return None
