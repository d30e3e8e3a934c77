"""The actor: one service, for one shard's feeds."""

import asyncio
import logging
import os
import socket
from collections.abc import Collection
from typing import NamedTuple

from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.service.cluster.reports import Report, Reporter
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.devices.ticks import listen_to_devices
from streaming_mpm.service.logs import log
from streaming_mpm.service.process import prepare_process
from streaming_mpm.service.service import Service
from streaming_mpm.service.store.base import FencedError, StoreError
from streaming_mpm.service.store.postgres.store import PostgresStore, Seat

_RETRY_SECONDS = 1.0
_LAST_WORDS_SECONDS = 1.0
"""For the driver to fetch the log."""


class Charter(NamedTuple):
    """All that a shard is told. The rest it reads from the store."""

    config: ServiceConfig
    broker: Broker
    state: str
    seat: Seat
    log_level: int


class Shard:
    """When its process dies, Ray makes another and calls `run` again."""

    def __init__(self) -> None:
        self._service: Service | None = None
        self._stopping = False
        self._reporter = Reporter()
        logging.getLogger("streaming_mpm").addHandler(self._reporter)

    async def run(self, charter: Charter) -> None:
        """Until `stop`. After a failure the process ends: only that stops its solver threads."""
        logging.getLogger("streaming_mpm").setLevel(charter.log_level)
        try:
            await self._serve(charter)
            return
        except* FencedError:
            log.warning("fenced", effect="another process has claimed this shard")
        except* Exception:
            log.exception("shard_failed")
        await asyncio.sleep(_LAST_WORDS_SECONDS)
        os._exit(1)

    async def stop(self) -> None:
        self._stopping = True
        if self._service is not None:
            self._service.stop()

    async def report(self, mark: str, watched: Collection[str]) -> Report:
        service = self._service
        if service is None or not service.has_started:
            return self._reporter.report(mark, None, [], watched)
        return self._reporter.report(mark, service.health(), service.feeds(), watched)

    async def _serve(self, charter: Charter) -> None:
        await asyncio.to_thread(prepare_process)
        store = await self._open_store(charter)
        if store is None or self._stopping:
            return
        try:
            self._service = Service(charter.config, store)
            listen_to_devices(self._service)
            log.info("shard_started", host=socket.gethostname(), pid=os.getpid())
            await self._service.run(charter.broker)
        finally:
            store.close()

    async def _open_store(self, charter: Charter) -> PostgresStore | None:
        complaint = None
        while not self._stopping:
            try:
                return await asyncio.to_thread(PostgresStore, charter.state, charter.seat)
            except StoreError as error:
                if str(error) != complaint:
                    complaint = str(error)
                    log.error("store_failed", error=complaint, effect="the shard waits to start")
            await asyncio.sleep(_RETRY_SECONDS)
        return None
