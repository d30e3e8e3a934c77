"""The service's session with its broker: it connects again for ever, and says what is wrong."""

import asyncio
import time
from collections.abc import Callable, Sequence

from streaming_mpm.model.errors import SettingsError, StageError
from streaming_mpm.protocol.mqtt import connection as mqtt
from streaming_mpm.protocol.mqtt.address import Broker, Load
from streaming_mpm.protocol.topics import CHECK_FEED
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.echo import Echo
from streaming_mpm.service.logs import log
from streaming_mpm.service.pipeline.pipeline import Pipeline
from streaming_mpm.service.rabbitmq import RabbitMqAdapter, is_rabbitmq
from streaming_mpm.service.status import online
from streaming_mpm.service.store.base import Store
from streaming_mpm.service.views import BrokerHealth

_MAX_ECHO_BREAKS = 3
"""After so many connections in a row have ended at their first echo, one is made without it.
MQTT 3.1.1 can deny a message only by hanging up."""


class BrokerSession:
    """Hands `receive` each message from subscriptions to the feeds' `leaves` and sources."""

    def __init__(
        self,
        config: ServiceConfig,
        store: Store,
        pipeline: Pipeline,
        leaves: Sequence[str],
        receive: Callable[[mqtt.Delivery], None],
        reject: Callable[[str, StageError, bytes], None],
    ) -> None:
        self._config, self._store, self._pipeline = config, store, pipeline
        self._receive, self._reject = receive, reject
        self.client_id = config.session_name(store.identity)
        self.subscribed = asyncio.Event()
        self._root, self._checks = f"{config.topics.prefix}/", config.topics.of(CHECK_FEED, "")
        self._filters = config.filters(leaves)
        if "+" not in config.subscribed_feeds:
            self._filters.append(config.topics.of(CHECK_FEED, "report/#"))
        self._route: Callable[[mqtt.Delivery], None] = self._deliver
        self._is_rabbitmq: bool | None = None
        """Each connection tries to find this out, until one has."""
        self._echo: Echo | None = None
        self._echo_breaks = self._sessions_lost = 0
        self._has_connected = False
        self._refusal: str | None = None
        """This says why the broker turned down the last attempt to connect, if it did."""
        self._load = Load()

    def health(self) -> BrokerHealth:
        echo, outbox, now = self._echo, self._pipeline.outbox, time.monotonic()
        unread = now - min(self._load.behind_since.values(), default=now)
        return BrokerHealth(
            failure=(echo.failure if echo else self._refusal) or outbox.denial,
            lag_seconds=max(echo.lag if echo else 0.0, unread),
            unsent_seconds=outbox.age,
            sessions_lost=self._sessions_lost,
            dropped=self._load.dropped,
        )

    async def stay_connected(self, broker: Broker) -> None:
        if broker.embedded:
            self._load, self._is_rabbitmq = broker.embedded, False
        delays, last_error = mqtt.retry_delays(), None
        while True:
            await self._pipeline.acks.has_room.wait()
            # A service that has been replaced must not take the session from its successor.
            await self._pipeline.threads.store(self._store.confirm)
            began = time.monotonic()
            try:
                await self._connect(broker)
            except* (mqtt.MqttError, SettingsError) as errors:
                error = errors.exceptions[0]
                self._refusal = str(error) if isinstance(error, mqtt.DeniedError) else None
                # Only a connection that has lasted starts the delays again.
                if self.subscribed.is_set() and time.monotonic() - began > mqtt.LAST_RETRY_SECONDS:
                    delays = mqtt.retry_delays()
                if self.subscribed.is_set() or str(error) != last_error:
                    last_error = str(error)
                    log.warning("disconnected", broker=str(broker), error=last_error)
            finally:
                self._pipeline.connect(None)
                self.subscribed.clear()
                self._echo = None
            await asyncio.sleep(next(delays))

    async def _connect(self, broker: Broker) -> None:
        """Connect, subscribe and serve, until the connection is lost."""
        config, early = self._config, list[mqtt.Delivery]()
        status = config.topics.status if config.announces else None
        will = (status, b"offline") if status else None
        self._route, echo = early.append, Echo(config.topics)

        def receive(delivery: mqtt.Delivery) -> None:
            if not echo.has_heard and delivery.topic.startswith(self._root):
                echo.hear()
            self._route(delivery)

        largest = config.limits.message_bytes
        connection = mqtt.Connection(broker, receive, self.client_id, will, largest)
        async with connection, asyncio.TaskGroup() as tasks:
            self._check_grant(broker, connection)
            filters = await self._choose_route(broker, connection, tasks)
            self._echo = echo
            for delivery in early:
                self._route(delivery)
            early.clear()
            await connection.subscribe(filters)
            await self._start_echoes(echo, connection, tasks)
            tasks.create_task(connection.lost())
            await echo.is_settled.wait()
            async with online(connection, status):
                self._pipeline.connect(connection)
                self.subscribed.set()
                version = "5" if connection.grant.is_v5 else "3.1.1"
                log.info("connected", broker=str(broker), client_id=self.client_id, mqtt=version)
                await connection.lost()

    def _check_grant(self, broker: Broker, connection: mqtt.Connection) -> None:
        """Say what the broker's reply has shown to be lost or missing."""
        had_session = self._has_connected or (self._pipeline.queues and not broker.embedded)
        if had_session and not connection.grant.session_present:
            self._sessions_lost += 1
            effect = "what was published while the service was away has been lost"
            log.error("session_lost", broker=str(broker), client_id=self.client_id, effect=effect)
        if not (connection.grant.retains or self._has_connected):
            effect = "a client that connects later gets no last matching, task or status"
            log.warning("nothing_retained", broker=str(broker), effect=effect)
        self._has_connected = True

    async def _choose_route(
        self, broker: Broker, connection: mqtt.Connection, tasks: asyncio.TaskGroup
    ) -> list[str]:
        """Decide where this connection's messages go, and return the filters that it needs."""
        if self._is_rabbitmq is None:
            connection.pause()
            self._is_rabbitmq = await is_rabbitmq(broker, self._config.topics, self.client_id)
            connection.resume()
        if not self._is_rabbitmq:
            self._route = self._deliver
            return self._filters
        adapter = RabbitMqAdapter(self._config, self._pipeline, self._deliver, self._reject)
        tasks.create_task(adapter.run(connection))
        self._route = adapter.receive
        return self._filters + adapter.filters

    async def _start_echoes(
        self, echo: Echo, connection: mqtt.Connection, tasks: asyncio.TaskGroup
    ) -> None:
        self._echo_breaks += 1
        if self._echo_breaks > _MAX_ECHO_BREAKS:
            echo.deny(f"the broker hangs up on a message under {self._checks}")
        else:
            await echo.send(connection)
            tasks.create_task(echo.keep_sending(connection))
        self._echo_breaks = 0

    def _deliver(self, delivery: mqtt.Delivery) -> None:
        if not delivery.topic.startswith(self._checks):
            self._receive(delivery)
            return
        if self._echo:
            self._echo.receive(delivery.topic)
        self._pipeline.acks.ignore(delivery)
