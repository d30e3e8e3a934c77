"""The life of one connection to a broker: aiomqtt's client, made safe to cancel at any moment."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streaming_mpm.protocol.mqtt.address import Broker

Result = TypeVar("Result")
KEEPALIVE_SECONDS = 30
_log = logging.getLogger("streaming_mpm.mqtt")
_log.setLevel(logging.CRITICAL)  # Every failure also reaches the caller, as an MqttError.


class Connection(aiomqtt.Client):
    """Use it once, in `async with`. With a `client_id` the session outlives the connection,
    unless it is `fresh`, which also ends any earlier session of that id.

    It speaks MQTT 3.1.1, unless it is given the `expiry` of its session in seconds, which takes 5.
    """

    def __init__(
        self,
        broker: Broker,
        client_id: str | None,
        will: tuple[str, bytes] | None,
        fresh: bool,
        expiry: int | None,
    ) -> None:
        super().__init__(
            *broker.address,
            username=broker.access.username,
            password=broker.access.password,
            tls_context=broker.tls_context(),
            identifier=client_id,
            will=will and aiomqtt.Will(*will, qos=1, retain=True),
            keepalive=KEEPALIVE_SECONDS,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_log,
            **_session_options(fresh or client_id is None, expiry),
        )
        self._client.disable_logger()
        self._is_v5 = expiry is not None
        self._is_abandoned = False
        self.largest_packet: int | None = None
        self._most_unconfirmed = 2**16 - 1
        """What the broker takes. Only in MQTT 5 does it say."""

    async def __aenter__(self) -> Self:
        try:
            await super().__aenter__()
            if not self.is_open:
                raise aiomqtt.MqttError("the broker closed the connection")
        except BaseException:
            self._is_abandoned = True
            self._client._sock_close()
            raise
        return self

    async def __aexit__(self, *exception: Any) -> None:
        try:
            with suppress(aiomqtt.MqttError):  # It would take the place of a cancellation.
                await super().__aexit__(*exception)
        finally:
            self._client._sock_close()
            if self._disconnected.done():
                self._disconnected.exception()

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None and not self._disconnected.done()

    def end_session_on_exit(self) -> None:
        if self._is_v5:
            ending = partial(self._client.disconnect, None, _expiring(PacketTypes.DISCONNECT, 0))
            self._client.disconnect = ending  # type: ignore[method-assign]

    async def listen(self, filters: Sequence[str]) -> None:
        if not filters:
            return
        granted = await self.subscribe([(name, 1) for name in filters], timeout=60)
        for name, code in zip(filters, granted, strict=True):
            if code != 1:
                raise aiomqtt.MqttError(f"the broker refused a subscription to {name} at QoS 1")

    async def lost(self) -> None:
        """Raises MqttError when the connection ends."""
        await asyncio.wait([self._disconnected])
        raise aiomqtt.MqttError("the connection was lost")

    def when_lost(self, tell: Callable[[], None]) -> None:
        self._disconnected.add_done_callback(lambda _: tell())

    def _drive(self, step: Callable[[], object]) -> object:
        try:
            return step()
        except Exception as error:
            self._client._sock_close()
            self._fail(error)
            return None

    def _fail(self, error: Exception) -> None:
        """Before it is connected, aiomqtt would sit out its timeout."""
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError(str(error)))
        elif not self._disconnected.done():
            self._disconnected.set_exception(error)

    async def _wait_for(self, fut: Awaitable[Result], timeout: float | None) -> Result:  # noqa: ASYNC109
        """aiomqtt uses `asyncio.wait_for`, which in Python 3.11 swallows a cancellation that comes
        together with the reply."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await (asyncio.shield(fut) if asyncio.isfuture(fut) else fut)
        except TimeoutError:
            raise aiomqtt.MqttError("the broker did not reply in time") from None

    def _client_connect(self) -> None:
        """Runs on a thread, which a cancellation does not stop."""
        super()._client_connect()
        self._loop.call_soon_threadsafe(self._close_if_abandoned)

    def _close_if_abandoned(self) -> None:
        if self._is_abandoned:
            self._client._sock_close()

    def _on_connect(self, *arguments: Any, **keywords: Any) -> None:
        properties = arguments[-1]
        self.largest_packet = getattr(properties, "MaximumPacketSize", None)
        self._most_unconfirmed = getattr(properties, "ReceiveMaximum", self._most_unconfirmed)
        super()._on_connect(*arguments, **keywords)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        super()._on_disconnect(*arguments, **keywords)
        if not self._connected.done():
            self._fail(aiomqtt.MqttError("the broker closed the connection"))


def _expiring(kind: int, seconds: int) -> Properties:
    properties = Properties(kind)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = seconds
    return properties


def _session_options(is_clean: bool, expiry: int | None) -> dict[str, Any]:
    if expiry is None:
        return {"clean_session": is_clean}
    version, properties = aiomqtt.ProtocolVersion.V5, _expiring(PacketTypes.CONNECT, expiry)
    return {"protocol": version, "clean_start": is_clean, "properties": properties}
