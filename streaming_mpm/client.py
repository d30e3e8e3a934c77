"""An asyncio client for one feed of the service. It does not load the solver.

async with Client("yard") as client:
    await client.configure(penalty=2)
    await client.publish({"costs": [[1, 4], [3, 2]]})
    async for matching in client.matchings():
        print(matching.pairs)
"""

from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack
from typing import Any, Literal, Self

from aiomqtt import MqttError
from xxhash import xxh3_128_digest

from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.ids import Id
from streaming_mpm.model.stage import Stage
from streaming_mpm.service.config import FeedSettings
from streaming_mpm.service.mqtt.address import Access, Broker
from streaming_mpm.service.mqtt.link import Link
from streaming_mpm.service.remote import Inbox, Remote, connected
from streaming_mpm.service.topics import (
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

    Answers wait until they are read, so a client that only sends should pass `listen=False`.
    """

    def __init__(
        self,
        feed: str,
        broker: str = "mqtt://127.0.0.1:1883",
        *,
        access: Access | None = None,
        prefix: str = DEFAULT_PREFIX,
        listen: bool = True,
    ) -> None:
        address = Broker.parse(broker, access or Access())
        self._remote = Remote(address, Topics(check_prefix(prefix)), check_feed(feed))
        self._leaves = ("matching", "error") if listen else ()
        self._stack = AsyncExitStack()
        self._session: tuple[Link, Inbox] | None = None
        self._seen: deque[bytes] = deque(maxlen=_REPEATS_KNOWN)

    async def __aenter__(self) -> Self:
        if self._session is not None:
            raise RuntimeError("the client is already connected")
        filters = [self._remote.topic(leaf) for leaf in self._leaves]
        session = connected(self._remote.broker, filters)
        self._session = await self._stack.enter_async_context(session)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._session = None
        await self._stack.aclose()

    async def configure(self, **settings: Any) -> None:
        """Replace the feed's config. A bad setting raises SettingsError, and nothing is sent."""
        FeedSettings.layered(settings)
        await self._send("config", encode(settings, "json"), retain=True)

    async def publish(self, stage: Stage | Mapping[str, Any] | bytes) -> None:
        """Returns once the broker has the stage. Bytes go as they are, the rest as MessagePack."""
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
            try:
                delivery = await self._connection()[1].get()
            except MqttError as error:
                raise self._lost(error) from None
            if delivery.topic == self._remote.topic("error"):
                (on_refusal or _raise)(_read(delivery.payload))
            elif self._is_new(delivery.payload) and (latest or not delivery.retained):
                yield _read(delivery.payload)

    async def assignments(self, worker: Id) -> AsyncIterator[Message]:
        """A worker's present task, then each change. The feed needs `worker_topics`.

        It makes a connection of its own, so it needs no `async with`.
        """
        topic = self._remote.topic(worker_leaf(worker))
        async with connected(self._remote.broker, [topic]) as (_, inbox):
            while True:
                if payload := (await inbox.get()).payload:
                    yield _read(payload)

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
        try:
            await self._connection()[0].deliver(self._remote.topic(leaf), payload, retain)
        except MqttError as error:
            raise self._lost(error) from None

    def _connection(self) -> tuple[Link, Inbox]:
        if self._session is None:
            raise RuntimeError("the client is not connected; use it in `async with`")
        return self._session

    def _lost(self, error: MqttError) -> ConnectionError:
        return ConnectionError(f"cannot talk to the broker at {self._remote.broker}: {error}")


def _report_leaf(role: Role, device: Id) -> str:
    return f"report/{role}/{escape(str(device))}"


def _read(payload: bytes) -> Message:
    return Message(decode(payload)[0])


def _raise(refusal: Message) -> None:
    raise StageError(refusal.reason, refusal.message)
