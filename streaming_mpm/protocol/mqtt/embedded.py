"""A broker inside the process, for running with nothing set up. It keeps everything in memory.

This is the only module that uses amqtt, which reads the packets and keeps the sessions. Its queues
have no bounds, so messages go through ours instead. That takes overriding private methods, so the
version is pinned, and the broker will not start if one of them is gone.
"""

import asyncio
import hmac
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import amqtt.adapters
import amqtt.broker

from streaming_mpm.protocol.mqtt.address import Access, Address, Broker, Load, check_listener
from streaming_mpm.protocol.mqtt.buffers import Inbound, Outbound

_DRAIN_SECONDS = 5
"""At shutdown, subscribers get this long to receive what has been published."""
_CONNECT_HEAD_BYTES = 12
"""No CONNECT is shorter, and each has named its version by then."""
_WRONG_VERSION, _NOT_AUTHORISED = b"\x20\x02\x00\x01", b"\x20\x02\x00\x05"
"""These CONNACKs refuse a version of the protocol, and a login."""
_SESSION_SECONDS = 24 * 3600
"""The session of a client that stays away this long is dropped, with its queue."""
_PRIVATE_METHODS = (
    "_authenticate",
    "_broadcast_message",
    "_del_all_subscriptions",
    "_get_handler",
    "_handle_client_session",
    "_matches",
    "_publish_retained_messages_for_subscription",
    "_publish_session_retained_messages",
    "_split_bindaddr_port",
)
_ANY_INTERFACE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@asynccontextmanager
async def embedded_broker(
    listen: Address, access: Access, service_id: str, subscribed: asyncio.Event
) -> AsyncIterator[Broker]:
    """Run the broker. Other clients wait until `service_id` has `subscribed`, to lose no stage."""
    check_listener(listen, access)
    if not all(hasattr(amqtt.broker.Broker, name) for name in _PRIVATE_METHODS):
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
        yield Broker(Address(host, broker.port), access=access, embedded=broker.load)
    finally:
        await broker.drain()
        await broker.shutdown()


class _Writer(amqtt.adapters.StreamWriterAdapter):  # type: ignore[misc]
    def __init__(self, stream: asyncio.StreamWriter) -> None:
        super().__init__(stream)
        self.stream = stream


class _PassOn(asyncio.Queue[Any]):
    """Takes the place of a session's queue of received messages, and always stays empty."""

    def __init__(self, take: Callable[[Any], None]) -> None:
        super().__init__()
        self._take = take

    def put_nowait(self, item: Any) -> None:
        self._take(item)


class _PatchedBroker(amqtt.broker.Broker):  # type: ignore[misc]
    """amqtt without its plugins, with one user, and with bounded buffers."""

    def __init__(
        self, listen: Address, access: Access, service_id: str, subscribed: asyncio.Event
    ) -> None:
        listeners = {"default": {"bind": str(listen)}}
        super().__init__(
            {"listeners": listeners, "plugins": {}, "session_expiry_interval": _SESSION_SECONDS}
        )
        self._listen, self._access = listen, access
        self._service_id, self._subscribed = service_id, subscribed
        self.load = Load()
        self._streams: set[asyncio.StreamWriter] = set()
        self._to_service: asyncio.StreamWriter | None = None
        self._wildcards: set[str] = set()
        """Only these filters are compared with each topic. The others are looked up."""

    @property
    def port(self) -> int:
        return int(self._servers["default"].instance.sockets[0].getsockname()[1])

    async def drain(self) -> None:
        """Wait until the subscribers have what has been published, and cut off those too slow."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_SECONDS):
                while self._unwritten():  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
        for stream in self._unwritten():
            stream.transport.abort()

    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        """amqtt would misread a CONNECT of MQTT 5, and wait for more instead of refusing it."""
        inbound = Inbound(reader, self.load)
        self._streams.add(writer)
        try:
            with suppress(asyncio.IncompleteReadError, ConnectionError):
                if b"\x00\x04MQTT\x05" in await inbound.peek(_CONNECT_HEAD_BYTES):
                    writer.write(_WRONG_VERSION)
                else:
                    await self.external_connected(inbound, _Writer(writer), listener_name)
        finally:
            inbound.caught_up()
            self._streams.remove(writer)
            writer.close()

    async def add_subscription(self, subscription: tuple[str, int], session: Any) -> int:
        name, qos = subscription
        if "+" in name or "#" in name:
            self._wildcards.add(name)
        return int(await super().add_subscription((name, min(qos, 1)), session))

    def _unwritten(self) -> list[asyncio.StreamWriter]:
        return [stream for stream in self._streams if stream.transport.get_write_buffer_size()]

    def _split_bindaddr_port(self, *_: object) -> Address:
        return self._listen

    async def _handle_client_session(
        self, reader: Inbound, writer: _Writer, session: Any, *rest: Any
    ) -> None:
        if not await self._authenticate(session, None):
            writer.write(_NOT_AUTHORISED)  # amqtt would keep the session for ever.
            return
        if session.parent and session.clean_session:  # amqtt resumes one that has just ended.
            await self._del_all_subscriptions(session)
            session.parent, session.clean_session = 0, False
        is_service = session.client_id == self._service_id
        if is_service:
            self._to_service = writer.stream
        else:
            await self._subscribed.wait()
            reader.wait_for_room = self._wait_for_service
        session.attributes.setdefault("out", Outbound(session.client_id, is_service, self.load))
        session.attributes["out"].stream = None  # Nothing may be written before the CONNACK.
        session.delivered_message_queue = _PassOn(partial(self._take, writer.stream))
        await super()._handle_client_session(reader, writer, session, *rest)

    async def _wait_for_service(self) -> None:
        await self._subscribed.wait()
        if self._to_service and self._to_service.transport.get_write_buffer_size():
            with suppress(ConnectionError):
                await self._to_service.drain()

    async def _authenticate(self, session: Any, _: object) -> bool:
        if self._access.password is None:
            return True
        offered = (session.password or "").encode()
        matches = hmac.compare_digest(offered, self._access.password.encode())
        return matches and session.username == self._access.username

    def _take(self, stream: asyncio.StreamWriter, message: Any) -> None:
        topic, payload = message.topic, bytes(message.data)
        if not topic or topic.startswith("$") or "+" in topic or "#" in topic:
            stream.transport.abort()
            return
        self._pass_on(topic, payload)
        if message.retain and payload:
            kept = amqtt.broker.RetainedApplicationMessage(None, topic, payload, message.qos)
            self._retained_messages[topic] = kept
        elif message.retain:
            self._retained_messages.pop(topic, None)

    def _pass_on(self, topic: str, payload: bytes) -> None:
        for name in [topic, *self._wildcards]:
            if not (subscribers := self._subscriptions.get(name)):
                self._wildcards.discard(name)
            elif self._matches(topic, name):
                for session, qos in subscribers:
                    _send(session, topic, payload, qos)

    async def _broadcast_message(self, _: object, topic: str, data: bytes, *__: object) -> None:
        """amqtt calls this with a client's will."""
        self._pass_on(topic, bytes(data))

    async def _publish_session_retained_messages(self, session: Any) -> None:
        """amqtt calls this once the CONNACK is sent."""
        session.attributes["out"].attach(self._get_handler(session).writer.stream)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """amqtt calls this for each new client with the subscriptions of all the others too."""
        (name, qos), retained = subscription, self._retained_messages
        if any(session is known for known, _ in self._subscriptions.get(name, ())):
            for topic in retained if name in self._wildcards else retained.keys() & {name}:
                if self._matches(topic, name):
                    _send(session, topic, retained[topic].data, qos, retain=True)


def _send(session: Any, topic: str, payload: bytes, qos: int, retain: bool = False) -> None:
    session.attributes["out"].send(topic, payload, qos, retain, not session.clean_session)
