"""A client's session with a broker, which connects again whenever its connection is lost."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

from streaming_mpm.model.errors import SettingsError
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import (
    Connection,
    Delivery,
    DeniedError,
    MqttError,
    retry_delays,
)
from streaming_mpm.protocol.mqtt.handshake import random_client_id

_SESSION_EXPIRY_SECONDS = 300
"""The broker queues this long for a client that has gone without disconnecting."""
_MAX_SENDS = 3
"""A message is sent at most this often, since it may itself be what ends the connection."""


class Session:
    """Use it once, in `async with`. Trouble with the broker is raised as ConnectionError.

    A call waits for a lost connection until `timeout` seconds after the loss. The broker queues
    meanwhile if it speaks MQTT 5. In 3.1.1 a queue cannot be made to expire, and one left by a
    client that crashed would grow for ever, so there the client catches up on what is retained.
    """

    def __init__(
        self,
        broker: Broker,
        filters: Sequence[str],
        timeout: float = 0,
        client_id: str | None = None,
    ) -> None:
        self.on_change: Callable[[bool], None] = lambda _: None
        """It is called with True when a connection is made, and with False when one is lost."""
        self._broker, self._filters, self._timeout = broker, filters, timeout
        self._client_id = client_id or random_client_id()
        self._connection: Connection | None = None
        self._times_connected = 0
        self._lost_at, self._last_failure = -math.inf, "the connection was lost"
        self._changed = asyncio.Event()
        self._deliveries: asyncio.Queue[Delivery] = asyncio.Queue()
        self._digests: dict[int, int] = {}
        """By packet id, the hash of its last message, which tells a redelivery from a new one."""

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._stay_connected())
        try:
            while not self._times_connected:
                if self._task.done():
                    self._task.result()
                    raise self._error()
                await self._changed.wait()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    async def get(self) -> Delivery:
        """The next message, acknowledged as it is taken, so that a slow reader pushes back.

        Only those that were retained before the session began are marked as `retained`.
        """
        while self._deliveries.empty():
            await self._wait_for_change()
        delivery = self._deliveries.get_nowait()
        delivery.acknowledge()
        return delivery

    async def publish(
        self,
        topic: str,
        payload: bytes,
        retain: bool = False,
        may_repeat: Callable[[], bool] = lambda: False,
    ) -> None:
        """Publish, and wait until the broker has taken it. Raises ValueError if it is too long.

        If the connection is lost on the way, it is sent again only if `may_repeat` says so.
        """
        for _ in range(_MAX_SENDS):
            while not ((connection := self._connection) and connection.can_send()):
                await self._wait_for_change()
            try:
                return await connection.publish(topic, payload, retain)
            except DeniedError as error:
                raise ConnectionError(str(error)) from None
            except MqttError:
                if not may_repeat():
                    break
            finally:
                self._notify()
        raise self._error("the connection was lost, and the message may or may not have arrived")

    async def _wait_for_change(self) -> None:
        left = math.inf if self._connection else self._lost_at + self._timeout - time.monotonic()
        if left <= 0 or self._task.done():
            raise self._error()
        with suppress(TimeoutError):
            async with asyncio.timeout(None if left == math.inf else left):
                await self._changed.wait()

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _error(self, cause: str | None = None) -> ConnectionError:
        return self._broker.unreachable(cause or self._last_failure)

    async def _stay_connected(self) -> None:
        try:
            await self._connect()
            while self._times_connected:
                for delay in retry_delays():
                    await asyncio.sleep(delay)
                    if await self._connect():
                        break
        finally:
            self._notify()

    async def _connect(self) -> bool:
        """Connect, and wait until the connection ends. Returns whether there was one."""
        before = self._times_connected
        expiry = _SESSION_EXPIRY_SECONDS if self._filters else 0
        fresh = not (expiry and before)
        try:
            async with Connection(
                self._broker, self._receive, self._client_id, fresh=fresh, expiry=expiry
            ) as connection:
                await self._use(connection)
        except (MqttError, SettingsError) as error:
            self._last_failure = str(error)
        return self._times_connected > before

    async def _use(self, connection: Connection) -> None:
        await connection.subscribe(self._filters)
        self._connection, self._times_connected = connection, self._times_connected + 1
        self._notify()
        self.on_change(True)
        try:
            await connection.lost()
        except MqttError:
            self.on_change(False)
            raise
        finally:
            self._connection, self._lost_at = None, time.monotonic()
            self._notify()
            connection.end_session_on_exit()

    def _receive(self, delivery: Delivery) -> None:
        digest = hash((delivery.topic, delivery.payload))
        if delivery.redelivered and self._digests.get(delivery.packet_id) == digest:
            delivery.acknowledge()
            return
        self._digests[delivery.packet_id] = digest
        is_old = delivery.retained and self._lost_at == -math.inf
        self._deliveries.put_nowait(delivery._replace(retained=is_old))
        self._notify()
