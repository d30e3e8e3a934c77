"""A broker inside the process, for running with nothing set up. It keeps everything in memory.

This is the only module that uses amqtt. It overrides private methods to mend faults for which amqtt
has no public hook. So the version is pinned, and the broker will not start if one of them is gone.
"""

import asyncio
import hmac
import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import amqtt.broker

from streaming_mpm.protocol.mqtt.address import Access, Address, Broker, Load, check_listener

_DRAIN_SECONDS = 5
"""At shutdown, subscribers get this long to receive what has been published."""
_CONNECT_HEAD_BYTES = 12
"""No CONNECT is shorter, and each has named its version by then."""
_WRONG_VERSION = b"\x20\x02\x00\x01"
"""This is the CONNACK that refuses a version of the protocol."""
_ANY_INTERFACE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@asynccontextmanager
async def embedded_broker(
    listen: Address, access: Access, service_id: str, subscribed: asyncio.Event
) -> AsyncIterator[Broker]:
    """Run the broker. Other clients wait until `service_id` has `subscribed`, to lose no stage."""
    check_listener(listen, access)
    overridden = [name for name in vars(_PatchedBroker) if re.match("_[a-z]", name)]
    if not all(hasattr(amqtt.broker.Broker, name) for name in overridden):
        raise OSError("the embedded broker needs amqtt 0.12; install that, or give --broker")
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # Their records can hold passwords.
    broker = _PatchedBroker(listen, access, service_id, subscribed)
    try:
        await broker.start()
    except amqtt.broker.BrokerError as error:
        raise OSError(
            f"the embedded broker cannot listen on {listen} ({error.__cause__}); choose another "
            "address with --listen, or use a broker that is running with --broker"
        ) from None
    try:
        host = _ANY_INTERFACE.get(listen.host, listen.host)
        yield Broker(Address(host, broker.port), access=access, embedded=Load())
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.drain(), _DRAIN_SECONDS)
        await broker.shutdown()


class _RewoundReader:
    """A reader of amqtt's, with the bytes that were taken from it put back."""

    def __init__(self, head: bytes, reader: Any) -> None:
        self._head, self._reader = head, reader

    async def read(self, count: int) -> bytes:
        taken, self._head = self._head[:count], self._head[count:]
        rest: bytes = await self._reader.read(count - len(taken))
        return taken + rest


class _PatchedBroker(amqtt.broker.Broker):  # type: ignore[misc]
    """amqtt without its plugins, with one user, and with three of its faults mended."""

    def __init__(
        self, listen: Address, access: Access, service_id: str, subscribed: asyncio.Event
    ) -> None:
        super().__init__({"listeners": {"default": {"bind": str(listen)}}, "plugins": {}})
        self._listen, self._access = listen, access
        self._service_id, self._subscribed = service_id, subscribed

    @property
    def port(self) -> int:
        return int(self._servers["default"].instance.sockets[0].getsockname()[1])

    async def drain(self) -> None:
        """Wait until the subscribers have what has been published."""
        while True:
            await asyncio.sleep(0.02)
            if self._broadcast_queue.empty() and all(task.done() for task in self._tasks_queue):
                return

    def _split_bindaddr_port(self, *_: object) -> Address:
        return self._listen

    async def _initialize_client_session(self, reader: Any, writer: Any, *rest: Any) -> Any:
        """amqtt would misread a CONNECT of MQTT 5, and wait for more instead of refusing it."""
        head = await reader.read(_CONNECT_HEAD_BYTES)
        if b"\x00\x04MQTT\x05" in head:
            writer.write(_WRONG_VERSION)
            await writer.close()
            raise amqtt.broker.AMQTTError("MQTT 5")
        return await super()._initialize_client_session(_RewoundReader(head, reader), writer, *rest)

    async def _handle_client_session(
        self, reader: Any, writer: Any, session: Any, handler: Any, *rest: Any
    ) -> None:
        if session.client_id != self._service_id:
            await self._subscribed.wait()
        disconnected = handler.wait_disconnect

        async def drained() -> Any:
            """amqtt would drop the messages that it has acknowledged to a client that leaves."""
            packet = await disconnected()
            while not session.delivered_message_queue.empty():  # noqa: ASYNC110
                await asyncio.sleep(0)
            return packet

        handler.wait_disconnect = drained
        await super()._handle_client_session(reader, writer, session, handler, *rest)

    async def _authenticate(self, session: Any, _: object) -> bool:
        if self._access.password is None:
            return True
        offered = (session.password or "").encode()
        matches = hmac.compare_digest(offered, self._access.password.encode())
        return matches and session.username == self._access.username

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """amqtt would send each new client the retained messages of everyone's subscriptions."""
        if any(session is known for known, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)
