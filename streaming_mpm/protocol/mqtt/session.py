"""A client's connection to a broker, made again whenever it is lost."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

from aiomqtt import MqttError

from streaming_mpm.model.errors import SettingsError
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.link import Delivery, Link, retry_delays

KEPT_SECONDS = 300
"""How long the broker queues for a client that has gone without a word."""
_SENDS = 3
"""It may be the message itself that ends the connection."""


class Session:
    """Use it once, in `async with`. Trouble with the broker is raised as ConnectionError.

    A call waits for a lost connection until `patience` seconds after the loss. The broker queues
    meanwhile if it speaks MQTT 5. In 3.1.1 a queue cannot be made to expire, and one left by a
    client that crashed would grow for ever, so there the client catches up on what is retained.
    """

    def __init__(self, broker: Broker, filters: Sequence[str], patience: float) -> None:
        self._broker, self._filters, self._patience = broker, filters, patience
        self._name, self._is_v5 = f"mpm{secrets.token_hex(10)}", True
        self._link: Link | None = None
        self._connections = 0
        self._lost_at, self._trouble = -math.inf, "the client has disconnected"
        self._changed = asyncio.Event()
        self._deliveries: asyncio.Queue[Delivery] = asyncio.Queue()
        self._marks: dict[int, int] = {}
        """By packet id, the hash of its last message."""

    async def __aenter__(self) -> Self:
        self._keeper = asyncio.create_task(self._keep())
        try:
            while not self._connections:
                if self._keeper.done():
                    self._keeper.result()
                    raise self._error()
                await self._changed.wait()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._keeper.cancel()
        await asyncio.wait([self._keeper])

    async def get(self) -> Delivery:
        """The next message, acknowledged as it is taken, so that a slow reader pushes back.

        Only those that were retained before the session began are marked as `retained`.
        """
        while self._deliveries.empty():
            await self._wait()
        delivery = self._deliveries.get_nowait()
        delivery.acknowledge()
        return delivery

    async def deliver(
        self, topic: str, payload: bytes, retain: bool, may_repeat: Callable[[], bool]
    ) -> None:
        """Publish, and wait until the broker has it. Raises ValueError if it is too long."""
        for _ in range(_SENDS):
            while not (self._link and self._link.can_send()):
                await self._wait()
            try:
                return await self._link.deliver(topic, payload, retain)
            except MqttError:
                if not may_repeat():
                    break
            finally:
                self._tell()
        raise self._error("the connection was lost, and the message may or may not have arrived")

    async def _wait(self) -> None:
        """Until something changes."""
        left = math.inf if self._link else self._lost_at + self._patience - time.monotonic()
        if left <= 0 or self._keeper.done():
            raise self._error()
        with suppress(TimeoutError):
            async with asyncio.timeout(None if left == math.inf else left):
                await self._changed.wait()

    def _tell(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _error(self, trouble: str | None = None) -> ConnectionError:
        cause = trouble or self._trouble
        return ConnectionError(f"cannot talk to the broker at {self._broker}: {cause}")

    async def _keep(self) -> None:
        try:
            await self._connect()
            if not self._connections:
                self._is_v5 = False
                await self._connect()
            while self._connections:
                for delay in retry_delays():
                    await asyncio.sleep(delay)
                    if await self._connect():
                        break
        finally:
            self._tell()

    async def _connect(self) -> bool:
        """Until the connection ends. Returns whether there was one."""
        before = self._connections
        expiry = (KEPT_SECONDS if self._filters else 0) if self._is_v5 else None
        fresh = not (expiry and before)
        try:
            link = Link(self._broker, self._receive, self._name, fresh=fresh, expiry=expiry)
            async with link:
                await self._use(link)
        except (MqttError, SettingsError) as error:
            self._trouble = str(error)
        return self._connections > before

    async def _use(self, link: Link) -> None:
        await link.listen(self._filters)
        self._link, self._connections = link, self._connections + 1
        self._tell()
        try:
            await link.lost()
        finally:
            self._link, self._lost_at = None, time.monotonic()
            self._tell()
            link.end_session_on_exit()

    def _receive(self, delivery: Delivery) -> None:
        mark = hash((delivery.topic, delivery.payload))
        if delivery.redelivered and self._marks.get(delivery.packet_id) == mark:
            delivery.acknowledge()
            return
        self._marks[delivery.packet_id] = mark
        is_old = delivery.retained and self._lost_at == -math.inf
        self._deliveries.put_nowait(delivery._replace(retained=is_old))
        self._tell()
