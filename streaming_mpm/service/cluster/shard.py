"""The actor: one service, for one shard's feeds."""

import asyncio
import logging
import os
import socket
from collections.abc import Collection
from contextlib import closing
from typing import Any, NamedTuple

from streaming_mpm.model.errors import StageError
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.service.cluster.updates import ShardUpdate, UpdateCollector
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.logs import log
from streaming_mpm.service.process import prepare_process
from streaming_mpm.service.service import Service
from streaming_mpm.service.store.base import FencedError, StoreError
from streaming_mpm.service.store.postgres.store import PostgresStore, ShardTerm

_RETRY_SECONDS = 1.0
_LOG_FETCH_SECONDS = 1.0
"""A failed shard lives this long, so that the driver can fetch its log."""


class ShardSpec(NamedTuple):
    """The arguments of a shard. It reads everything else from the store."""

    config: ServiceConfig
    broker: Broker
    state: str
    shard_term: ShardTerm
    log_level: int


class Shard:
    """When its process dies, Ray makes another and calls `run` again."""

    def __init__(self) -> None:
        self._service: Service | None = None
        self._stopping = False
        self._collector = UpdateCollector()
        logging.getLogger("streaming_mpm").addHandler(self._collector)

    async def run(self, spec: ShardSpec) -> None:
        """Serve until `stop`. A failure ends the process, as only that stops the solver threads."""
        logging.getLogger("streaming_mpm").setLevel(spec.log_level)
        try:
            await self._serve(spec)
            return
        except* FencedError:
            log.warning("fenced", effect="another process has claimed this shard")
        except* Exception:
            log.exception("shard_failed")
        await asyncio.sleep(_LOG_FETCH_SECONDS)
        os._exit(1)

    async def stop(self) -> None:
        self._stopping = True
        if self._service is not None:
            self._service.stop()

    async def update(self, cursor: str, watched: Collection[str]) -> ShardUpdate:
        service = self._service
        if service is None or not service.pipeline.started.is_set():
            return self._collector.update(cursor, None, [], watched)
        return self._collector.update(cursor, service.health(), service.feeds(), watched)

    async def call(self, method: str, *arguments: object) -> Any:
        """Call a method of the service. A refusal is returned, since Ray would wrap it."""
        if self._service is None or not self._service.pipeline.started.is_set():
            return StoreError("the feed's shard is starting")
        try:
            return await getattr(self._service, method)(*arguments)
        except (StageError, StoreError) as error:
            return error

    async def _serve(self, spec: ShardSpec) -> None:
        await asyncio.to_thread(prepare_process)
        store = await self._open_store(spec)
        if store is None or self._stopping:
            return
        with closing(store):
            self._service = Service(spec.config, store)
            log.info("shard_started", host=socket.gethostname(), pid=os.getpid())
            await self._service.run(spec.broker)

    async def _open_store(self, spec: ShardSpec) -> PostgresStore | None:
        last_error = None
        while not self._stopping:
            try:
                return await asyncio.to_thread(PostgresStore, spec.state, spec.shard_term)
            except StoreError as error:
                if str(error) != last_error:
                    last_error = str(error)
                    log.error("store_failed", error=last_error, effect="the shard waits to start")
            await asyncio.sleep(_RETRY_SECONDS)
        return None
