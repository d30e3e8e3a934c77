"""The driver: the process that `serve --ray` starts. Its actors end when it does."""

import asyncio
import logging
import os
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import partial
from types import ModuleType
from typing import NamedTuple

from streaming_mpm.protocol.mqtt.address import Address, Broker
from streaming_mpm.service.cluster.actors import SHARD_CPUS, Actor, joined
from streaming_mpm.service.cluster.overview import Overview
from streaming_mpm.service.cluster.shard import ShardSpec
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.http.access import HttpAccess
from streaming_mpm.service.http.server import listening
from streaming_mpm.service.logs import log
from streaming_mpm.service.resharding import begin_term
from streaming_mpm.service.run import on_signals
from streaming_mpm.service.shard_map import ShardMap
from streaming_mpm.service.status import announce_cluster
from streaming_mpm.service.store.base import FencedError, StoreError
from streaming_mpm.service.store.postgres.store import PostgresStore, ShardTerm

_DEFAULT_MAX_SHARDS = 8
"""More shards gain little: unless feeds are listed, each of them receives every message."""
_POLL_SECONDS, _SILENCE_SECONDS, _TERM_SECONDS = 0.25, 10.0, 1.0
_GRACE_SECONDS = 5.0
"""The driver waits this much longer than the shards' own shutdown timeout."""


class Cluster(NamedTuple):
    """Where a cluster runs."""

    ray: str
    broker: Broker
    http: Address
    state: str
    shards: int | None = None
    """None keeps the last number, or else follows the cores."""
    feeds: Sequence[str] | None = None
    """None subscribes to every feed."""
    access: HttpAccess = HttpAccess()


def serve(config: ServiceConfig, cluster: Cluster) -> None:
    """Run until SIGTERM or Ctrl-C. A second signal ends it at once, which loses nothing."""
    with joined(cluster.ray) as ray, closing(PostgresStore(cluster.state)) as store:
        cores = int(ray.cluster_resources().get("CPU", 0))
        shards = cluster.shards or store.shard_map().shards or min(cores, _DEFAULT_MAX_SHARDS) or 1
        if shards * SHARD_CPUS > cores:
            effect = "some will not start until the cluster has more cores"
            log.warning("too_few_cores", shards=shards, cores=cores, effect=effect)
        shard_map = ShardMap(shards, listed=cluster.feeds is not None)
        asyncio.run(_Driver(config, cluster, shard_map, store).run(ray))


class _Driver:
    def __init__(
        self, config: ServiceConfig, cluster: Cluster, shard_map: ShardMap, store: PostgresStore
    ) -> None:
        self._config, self._cluster = config, cluster
        self._shard_map, self._store = shard_map, store
        self._overview = Overview(shard_map.shards, store, config.limits)
        self._term = 0

    async def run(self, ray: ModuleType) -> None:
        broker, feeds = self._cluster.broker, self._cluster.feeds or ()
        on_signals(partial(os._exit, 0))  # No input has been received yet.
        async with listening(self._overview, self._cluster.http, self._cluster.access) as http:
            self._term = await begin_term(self._store, broker, self._config, self._shard_map, feeds)
            actors = [Actor(ray, spec) for spec in self._specs(feeds)]
            on_signals(self._stop)
            where = {"broker": str(broker), "http": f"http://{http}", "state": str(self._store)}
            log.info("started", **where, ray=self._cluster.ray, shards=len(actors))
            await self._supervise(actors)
        log.info("stopped")

    def _specs(self, feeds: Sequence[str]) -> list[ShardSpec]:
        level = logging.getLogger("streaming_mpm").getEffectiveLevel()
        broker, state = self._cluster.broker, self._cluster.state
        configs = self._shard_map.configs(self._config, self._store.identity, feeds)
        return [
            ShardSpec(config, broker, state, ShardTerm(self._term, shard), level)
            for shard, config in enumerate(configs)
        ]

    def _stop(self) -> None:
        self._overview.stopping.set()
        on_signals(partial(os._exit, 1))

    async def _supervise(self, actors: list[Actor]) -> None:
        client_id = f"{self._config.session_name(self._store.identity)}-status"
        status = announce_cluster(
            self._cluster.broker, self._config.topics.status, client_id, self._is_ready
        )
        async with asyncio.TaskGroup() as tasks:
            running = [tasks.create_task(actor.run()) for actor in actors]
            following = [self._follow(shard, actor) for shard, actor in enumerate(actors)]
            background = list(map(tasks.create_task, [status, self._hold_term(), *following]))
            await self._overview.stopping.wait()
            for actor in actors:
                actor.stop()
            timeout = self._config.shutdown_timeout + _GRACE_SECONDS
            _, unfinished = await asyncio.wait(running, timeout=timeout)
            if unfinished:
                log.warning("stopped_early", effect="the rest will be answered at the next start")
            await asyncio.sleep(2 * _POLL_SECONDS)  # This fetches the last lines of their logs.
            for task in [*unfinished, *background]:
                task.cancel()

    async def _follow(self, shard: int, actor: Actor) -> None:
        """Keep the overview of one shard fresh."""
        view = self._overview.shards[shard]
        view.call = actor.call
        while True:
            was_up, began = view.is_up, time.monotonic()
            update = None
            with suppress(TimeoutError):
                async with asyncio.timeout(_SILENCE_SECONDS):
                    update = await actor.update(view.cursor, view.watched())
            if update is None:
                view.is_up = False
            else:
                self._overview.take(shard, update)
            if was_up and not view.is_up:
                log.warning("shard_down", shard=shard, effect="its stages wait at the broker")
            # A shard with very many feeds is slow to answer, and is asked less often.
            rest = 5 * (time.monotonic() - began) if was_up and view.is_up else 0
            await asyncio.sleep(min(max(rest, _POLL_SECONDS), _SILENCE_SECONDS))

    async def _hold_term(self) -> None:
        while True:
            await self._check_term()
            await asyncio.sleep(_TERM_SECONDS)

    async def _check_term(self) -> None:
        try:
            term = await asyncio.to_thread(self._store.term)
        except StoreError as error:
            self._overview.store_failure = str(error)
            return
        self._overview.store_failure = None
        if term != self._term:
            raise FencedError(f"another service has taken over the feeds in {self._store}")

    async def _is_ready(self) -> bool:
        await self._check_term()
        return self._overview.health().unready is None
