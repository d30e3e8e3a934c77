"""The embedded broker's buffers for one client, in and out. Each is bounded."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable

from streaming_mpm.protocol.mqtt.address import Load
from streaming_mpm.protocol.mqtt.packets import publish_head

_CHUNK_BYTES = 2**14
"""A socket is read this much at a time. A read that gets less shows that nothing more waited."""
_MAX_QUEUED_MESSAGES, _MAX_QUEUED_BYTES = 1000, 16 * 2**20
"""An absent subscriber's oldest messages are dropped past either limit."""
_MAX_UNREAD_BYTES = 64 * 2**20
"""A subscriber that leaves more than this unread is disconnected."""
_logger = logging.getLogger("streaming_mpm.broker")


class Inbound:
    """Reads a client's socket, and notes in `load` since when it has been behind."""

    def __init__(self, stream: asyncio.StreamReader, load: Load) -> None:
        self._stream, self._behind_since = stream, load.behind_since
        self._buffer = bytearray()
        self.wait_for_room: Callable[[], Awaitable[None]] | None = None
        """This is awaited before each payload, so that TCP slows down a sender."""

    async def peek(self, count: int) -> bytes:
        await self._fill(count)
        return bytes(self._buffer[:count])

    async def read(self, count: int) -> bytes:
        # The keepalive's timeout can cancel the read of a header, which takes single bytes.
        if count > 2 and self.wait_for_room:
            await self.wait_for_room()
        await self._fill(count)
        taken = bytes(memoryview(self._buffer)[:count])
        del self._buffer[:count]
        return taken

    def caught_up(self) -> None:
        self._behind_since.pop(self, None)

    async def _fill(self, count: int) -> None:
        while len(self._buffer) < count:
            await asyncio.sleep(0)  # The messages read so far are passed on before any end is seen.
            if_it_waits = asyncio.get_running_loop().call_soon(self.caught_up)
            chunk = await self._stream.read(max(count - len(self._buffer), _CHUNK_BYTES))
            if_it_waits.cancel()
            if len(chunk) < _CHUNK_BYTES:
                self.caught_up()
            else:
                self._behind_since.setdefault(self, time.monotonic())
            if not chunk:
                raise asyncio.IncompleteReadError(b"", count)
            self._buffer += chunk


class Outbound:
    """Writes a session's messages to its socket, or queues them while it has none.

    A message is written once. Nothing is dropped for a session that `is_service`, since senders
    wait for that one.
    """

    def __init__(self, client_id: str, is_service: bool, load: Load) -> None:
        self._client_id, self._is_service, self._load = client_id, is_service, load
        self.stream: asyncio.StreamWriter | None = None
        self._queue: deque[tuple[str, bytes]] = deque()
        self._queued_bytes = self._packet_id = 0
        self._has_warned = False

    def attach(self, stream: asyncio.StreamWriter) -> None:
        self.stream, self._has_warned, self._queued_bytes = stream, False, 0
        while self._queue:
            self._write(stream, *self._queue.popleft(), 1, False)

    def send(self, topic: str, payload: bytes, qos: int, retain: bool, persists: bool) -> None:
        stream = self.stream
        if stream and not stream.is_closing():
            if self._is_service or stream.transport.get_write_buffer_size() <= _MAX_UNREAD_BYTES:
                self._write(stream, topic, payload, qos, retain)
                return
            stream.transport.abort()
            self._drop("it reads too slowly, and has been disconnected")
        if qos and persists:
            self._enqueue(topic, payload)

    def _write(
        self, stream: asyncio.StreamWriter, topic: str, payload: bytes, qos: int, retain: bool
    ) -> None:
        self._packet_id = self._packet_id % (2**16 - 1) + 1
        # The service's acknowledgements would change nothing, and take as long to read as messages.
        packet_id = self._packet_id if qos and not self._is_service else 0
        stream.write(publish_head(topic, len(payload), packet_id, retain, False) + payload)

    def _enqueue(self, topic: str, payload: bytes) -> None:
        queue = self._queue
        queue.append((topic, payload))
        self._queued_bytes += len(topic) + len(payload)
        while not self._is_service and (
            len(queue) > _MAX_QUEUED_MESSAGES or self._queued_bytes > _MAX_QUEUED_BYTES
        ):
            self._queued_bytes -= sum(map(len, queue.popleft()))
            self._drop("it is away, and its queue is full")

    def _drop(self, cause: str) -> None:
        self._load.dropped += 1
        if not self._has_warned:
            self._has_warned = True
            fields = {"client_id": self._client_id, "cause": cause}
            _logger.warning("subscriber_behind", extra={"fields": fields})
