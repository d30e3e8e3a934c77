"""The service as a process: its store, ports, broker and signals."""

import asyncio
import logging
import os
import signal
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, closing
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from streaming_mpm.protocol.mqtt.address import Access, Address, Broker, check_listener
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.http.access import HttpAccess
from streaming_mpm.service.http.server import listening
from streaming_mpm.service.logs import log
from streaming_mpm.service.process import prepare_process
from streaming_mpm.service.resharding import begin_term
from streaming_mpm.service.service import Service
from streaming_mpm.service.shard_map import SINGLE
from streaming_mpm.service.store import is_postgres, open_store

if TYPE_CHECKING:
    from streaming_mpm.service.store.postgres.store import PostgresStore


class Embedded(NamedTuple):
    """Describes a broker that is to be started in the process."""

    listen: Address
    access: Access


class Site(NamedTuple):
    """Names the broker, the HTTP address and the store of a service."""

    broker: Broker | Embedded
    http: Address
    state: str
    fsync: bool = False
    http_access: HttpAccess = HttpAccess()


Companion = Callable[[Broker, Address], Coroutine[Any, Any, None]]
"""This runs once the service is ready, given its broker and HTTP address. Its end stops both."""


def serve(config: ServiceConfig, site: Site, companion: Companion | None = None) -> None:
    """Run until SIGTERM or Ctrl-C. A second signal ends it at once, which loses nothing."""
    if isinstance(site.broker, Embedded):
        check_listener(*site.broker)
    asyncio.run(_serve(config, site, companion))


async def _serve(config: ServiceConfig, site: Site, companion: Companion | None) -> None:
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(open_store(site.state, site.fsync)))
        service = Service(config, store)
        http = await stack.enter_async_context(listening(service, site.http, site.http_access))
        on_signals(partial(os._exit, 0))  # Nothing has been taken yet.
        service.is_compiling = True
        await asyncio.to_thread(prepare_process)
        service.is_compiling = False
        broker = site.broker
        if is_postgres(site.state):  # A cluster may have been the last to use the database.
            outside = broker if isinstance(broker, Broker) else None
            await begin_term(cast("PostgresStore", store), outside, config, SINGLE)
        if isinstance(broker, Embedded):
            from streaming_mpm.protocol.mqtt.embedded import embedded_broker

            started = embedded_broker(*broker, service.client_id, service.subscribed)
            broker = await stack.enter_async_context(started)
        extras = [partial(_accompany, service, companion, broker, http)] if companion else []
        on_signals(partial(_stop, service))
        log.info("started", broker=str(broker), http=f"http://{http}", state=str(store))
        finished = await service.run(broker, *extras)
    log.info("stopped")
    if not finished:  # Python would wait for the solver threads, which cannot be interrupted.
        logging.shutdown()
        os._exit(0)


async def _accompany(service: Service, companion: Companion, broker: Broker, http: Address) -> None:
    await service.subscribed.wait()
    await companion(broker, http)
    service.stop()


def on_signals(act: Callable[[], None]) -> None:
    """Call `act` on the event loop at SIGTERM or Ctrl-C."""
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, act)
        except NotImplementedError:  # Windows' loops lack it, and wake up for a signal anyway.
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(act))


def _stop(service: Service) -> None:
    service.stop()
    on_signals(partial(os._exit, 1))
