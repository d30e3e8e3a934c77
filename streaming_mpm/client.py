"""An asyncio client for one feed of the service. It does not load the solver.

async with Client("yard") as client:
    await client.configure(penalty=2)
    await client.publish({"costs": [[1, 4], [3, 2]]})
    async for matching in client.matchings():
        print(matching.pairs)
"""

from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, suppress
from typing import Any, Literal, Self

from xxhash import xxh3_128_digest

from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.model.errors import SettingsError, StageError, show
from streaming_mpm.model.ids import Id
from streaming_mpm.model.stage import Stage
from streaming_mpm.protocol.mqtt.address import Access, Broker
from streaming_mpm.protocol.mqtt.session import Session
from streaming_mpm.protocol.remote import RemoteFeed
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.protocol.topics import (
    DEFAULT_PREFIX,
    Topics,
    check_feed,
    check_prefix,
    escape,
    worker_leaf,
)

__all__ = ["Access", "Client", "Message"]

Role = Literal["worker", "task"]
_REPEATS_KNOWN = 256
"""After a crash the service sends its last few answers again."""


class Message(dict[str, Any]):
    """A message from the service. Its keys are also attributes."""

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(f"the message has no {key!r}")
        return self[key]


class Client:
    """Connected inside `async with`. Trouble with the broker is raised as ConnectionError.

    A lost connection is made again, and calls wait for that until `reconnect` seconds after the
    loss. Answers wait until they are read, so a client that only sends should pass `listen=False`.
    """

    def __init__(
        self,
        feed: str,
        broker: str = "mqtt://127.0.0.1:1883",
        *,
        access: Access | None = None,
        prefix: str = DEFAULT_PREFIX,
        listen: bool = True,
        reconnect: float = 30.0,
    ) -> None:
        if not reconnect >= 0:
            raise SettingsError(f"reconnect must be a number of seconds ≥ 0, not {show(reconnect)}")
        address = Broker.parse(broker, access or Access())
        self._remote = RemoteFeed(address, Topics(check_prefix(prefix)), check_feed(feed))
        self._leaves = ("matching", "error") if listen else ()
        self._stack = AsyncExitStack()
        self._reconnect = reconnect
        self._session: Session | None = None
        self._seen: deque[bytes] = deque(maxlen=_REPEATS_KNOWN)

    async def __aenter__(self) -> Self:
        if self._session is not None:
            raise RuntimeError("the client is already connected")
        self._session = await self._stack.enter_async_context(self._hearing(*self._leaves))
        return self

    async def __aexit__(self, *_: object) -> None:
        self._session = None
        await self._stack.aclose()

    async def configure(self, **settings: Any) -> None:
        """Replace the feed's config. A bad setting raises SettingsError, and nothing is sent."""
        FeedSettings.layered(settings)
        await self._send("config", encode(settings, "json"), retain=True)

    async def publish(self, stage: Stage | Mapping[str, Any] | bytes) -> None:
        """Returns once the broker has the stage. Bytes go as they are, the rest as MessagePack.

        If the connection is lost on the way, a numbered stage is sent again. One with no number
        could then be applied twice, so it raises ConnectionError instead.
        """
        message = stage.to_dict() if isinstance(stage, Stage) else stage
        payload = message if isinstance(message, bytes) else encode(message, "msgpack")
        await self._send("stage", payload)

    async def report(self, role: Role, device: Id, **report: Any) -> None:
        """A position: `lat` and `lon`, `x` and `y`, or `point`. A `fixed` one is retained."""
        if "point" in report:
            report["point"] = list(report["point"])
        payload = encode(report, "json")
        await self._send(_report_leaf(role, device), payload, retain=bool(report.get("fixed")))

    async def leave(self, role: Role, device: Id) -> None:
        """Take a device out of the feed's next stage."""
        await self._send(_report_leaf(role, device), b"", retain=True)

    async def matchings(
        self, *, latest: bool = False, on_refusal: Callable[[Message], None] | None = None
    ) -> AsyncIterator[Message]:
        """The feed's matchings since the client connected; with `latest`, also the one before.

        A refusal goes to `on_refusal`, or is raised as StageError. Call again to carry on.
        """
        if not self._leaves:
            raise RuntimeError("a client with listen=False hears no matchings")
        while True:
            delivery = await self._connection().get()
            if delivery.topic == self._remote.topic("error"):
                (on_refusal or _raise)(_read(delivery.payload))
            elif self._is_new(delivery.payload) and (latest or not delivery.retained):
                yield _read(delivery.payload)

    async def assignments(self, worker: Id) -> AsyncIterator[Message]:
        """A worker's present task, then each change. The feed needs `worker_topics`.

        It makes a connection of its own, so it needs no `async with`.
        """
        async with self._hearing(worker_leaf(worker)) as session:
            payload = b""
            while True:
                last, payload = payload, (await session.get()).payload
                if payload and payload != last:
                    yield _read(payload)

    def _hearing(self, *leaves: str) -> Session:
        filters = [self._remote.topic(leaf) for leaf in leaves]
        return Session(self._remote.broker, filters, self._reconnect)

    def _is_new(self, payload: bytes) -> bool:
        if not payload:  # The feed was reset, and may give the same answers again.
            self._seen.clear()
            return False
        digest = xxh3_128_digest(payload)
        if digest in self._seen:
            return False
        self._seen.append(digest)
        return True

    async def _send(self, leaf: str, payload: bytes, retain: bool = False) -> None:
        session, topic = self._connection(), self._remote.topic(leaf)
        try:
            await session.publish(
                topic, payload, retain, lambda: leaf != "stage" or _is_numbered(payload)
            )
        except ValueError as error:
            raise StageError("too_large", str(error)) from None

    def _connection(self) -> Session:
        if self._session is None:
            raise RuntimeError("the client is not connected; use it in `async with`")
        return self._session


def _is_numbered(stage: bytes) -> bool:
    with suppress(StageError):
        return decode(stage)[0].get("stage") is not None
    return False


def _report_leaf(role: Role, device: Id) -> str:
    return f"report/{role}/{escape(str(device))}"


def _read(payload: bytes) -> Message:
    return Message(decode(payload)[0])


def _raise(refusal: Message) -> None:
    raise StageError(refusal.reason, refusal.message)
