"""An asyncio client for one feed of the service. It does not load the solver."""

from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Iterable, Mapping
from contextlib import aclosing, suppress
from datetime import datetime
from itertools import count
from typing import Any, Literal, Never, Self

from xxhash import xxh3_128_digest

from streaming_mpm.dispatch.lifecycle import ENDED
from streaming_mpm.dispatch.reports import REPORT_KEYS
from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.model.errors import SettingsError, StageError, show
from streaming_mpm.model.ids import Id
from streaming_mpm.model.stage import Stage
from streaming_mpm.protocol.mqtt.address import Access
from streaming_mpm.protocol.mqtt.session import Session
from streaming_mpm.protocol.remote import RemoteFeed
from streaming_mpm.protocol.reports import read_event
from streaming_mpm.protocol.settings import SETTING_KEYS, FeedSettings
from streaming_mpm.protocol.topics import DEFAULT_PREFIX, report_leaf, task_leaf, worker_leaf

__all__ = ["Access", "Client", "Message"]

Role = Literal["worker", "task"]
EventName = Literal["accept", "start", "complete", "decline", "cancel"]
Moment = float | str | datetime
_DEDUPLICATION_WINDOW = 256
"""So many answers are remembered, since after a crash the service sends its last few again."""


class Message(dict[str, Any]):
    """A message from the service. Its keys are also attributes."""

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(f"the message has no {key!r}")
        return self[key]


class Client:
    """Sends stages, reports and events to one feed, and hears back. Use it in `async with`.

    Parameters
    ----------
    feed : str
        The feed's name: printable text without `/`, `+` or `#`.
    broker : str
        The broker's address, as `mqtt://host:port`, or `mqtts://host:port` for TLS.
    access : Access, optional
        The user, password and certificates, if the broker asks for them.
    prefix : str
        The first level of every topic. It must be the service's `--prefix`.
    listen : bool
        Whether to receive matchings. They wait until they are read, so a client that only sends
        should pass False.
    reconnect : float
        A lost connection is made again. Calls wait for it until this many seconds after the loss.
    strict_topics : bool
        Percent-encode unusual characters in topics. It must be the service's `--strict-topics`.
    client_id : str, optional
        The MQTT client id, for a broker that knows its clients by id. By default it is random.
        Further connections add `-1`, `-2` and so on. Never give the service's own.

    Raises
    ------
    SettingsError
        If an argument is not valid, or a certificate cannot be read.
    ConnectionError
        From `async with` and from any method, if the broker cannot be reached, or denies the
        login or a message.

    Examples
    --------
    >>> import asyncio
    >>> async def first_pairs(broker):
    ...     async with Client("yard", broker) as client:
    ...         await client.configure(penalty=2)
    ...         await client.publish({"costs": [[1, 4], [3, 2]]})
    ...         async for matching in client.matchings():
    ...             return matching.pairs
    >>> asyncio.run(first_pairs(broker))  # A service must be running at this broker.
    [[0, 0], [1, 1]]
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
        strict_topics: bool = False,
        client_id: str | None = None,
    ) -> None:
        if not reconnect >= 0:
            raise SettingsError(f"reconnect must be a number of seconds ≥ 0, not {show(reconnect)}")
        self._remote = RemoteFeed.parse(
            broker, access or Access(), prefix, feed, strict_topics, client_id
        )
        self._leaves = ("matching", "error") if listen else ()
        self._reconnect, self._session_numbers = reconnect, count(1)
        self._session: Session | None = None
        self._seen: deque[bytes] = deque(maxlen=_DEDUPLICATION_WINDOW)

    async def __aenter__(self) -> Self:
        if self._session is not None:
            raise RuntimeError("the client is already connected")
        session = self._remote.session(*self._leaves, timeout=self._reconnect)
        self._session = await session.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        session, self._session = self._open_session(), None
        await session.__aexit__()

    async def configure(
        self,
        *,
        penalty: float | None = None,
        objective: str | None = None,
        coverage: str | None = None,
        mode: str | None = None,
        window: int | None = None,
        bound: bool | None = None,
        charge: str | None = None,
        max_changes: int | None = None,
        pair_costs: bool | None = None,
        rolling: bool | None = None,
        forecasts: str | None = None,
        window_timeout: float | None = None,
        expire_after: float | None = None,
        expire_workers: bool | None = None,
        newest_only: bool | None = None,
        worker_topics: bool | None = None,
        task_topics: bool | None = None,
        changes_only: bool | None = None,
        tick: float | None = None,
        stale: float | None = None,
        distance: str | None = None,
        max_distance: float | None = None,
        speed: float | None = None,
        max_speed: float | None = None,
        offer_timeout: float | None = None,
        decline_for: float | None = None,
        keep_ended: float | None = None,
        max_open_tasks: int | None = None,
        **misspelt: Never,
    ) -> None:
        """Replace the feed's whole config. A setting that is left out takes the service's default.

        Parameters
        ----------
        penalty, objective, coverage, mode, window, bound, charge, max_changes, pair_costs
            The engine's settings, as in `Engine`.
        rolling, forecasts
            Likewise.
        window_timeout : float
            Seconds after which a part-filled window is answered.
        expire_after : float
            Seconds without a message after which the feed is deleted.
        expire_workers : bool
            Clear the retained topic of a worker who has left.
        newest_only : bool
            Answer only the newest of the stages that are waiting.
        worker_topics : bool
            Tell each worker its task on its own topic, for `assignments`.
        task_topics : bool
            Say where each task stands on its own topic, for `progress`.
        changes_only : bool
            Leave `pairs` and `unmatched` out of the matchings.
        tick, stale : float
            Seconds between the stages made from reports, and until a silent device is dropped.
        distance : str
            How reported points are measured. Latitude and longitude always take haversine.
        max_distance : float
            Forbid pairs of reported points that are further apart.
        speed, max_speed, offer_timeout, decline_for, keep_ended, max_open_tasks
            The dispatcher's settings, as in `Dispatcher`.

        Raises
        ------
        SettingsError
            If a setting is unknown or not valid. Nothing is sent then.
        """
        settings = _given(locals(), SETTING_KEYS) | misspelt
        FeedSettings.layered(settings)
        await self._send("config", encode(settings, "json"), retain=True)

    async def publish(self, stage: Stage | Mapping[str, Any] | bytes) -> None:
        """Send a stage, and wait until the broker has it. All but bytes go as MessagePack.

        If the connection is lost on the way, a numbered stage is sent again. One with no number
        could then be applied twice, so it raises ConnectionError instead. A stage that is too long
        for the broker raises StageError.
        """
        message = stage.to_dict() if isinstance(stage, Stage) else stage
        payload = message if isinstance(message, bytes) else encode(message, "msgpack")
        await self._send("stage", payload)

    async def report(
        self,
        role: Role,
        device: Id,
        *,
        lat: float | None = None,
        lon: float | None = None,
        x: float | None = None,
        y: float | None = None,
        point: Iterable[float] | None = None,
        fixed: bool | None = None,
        time: Any = None,
        meta: Any = None,
        skills: Iterable[str] | None = None,
        map: str | int | None = None,
        speed: float | None = None,
        available: bool | None = None,
        until: Moment | None = None,
        ready_at: Moment | None = None,
        service: float | None = None,
        to: Mapping[str, Any] | None = None,
        to_service: float | None = None,
        due: Moment | None = None,
        priority: float | None = None,
        expires_at: Moment | None = None,
    ) -> None:
        """Report a worker or a task. What is left out stays as it was, `fixed` aside.

        Parameters
        ----------
        role : {"worker", "task"}
            The side that the device is on.
        device : str or int
            Its id.
        lat, lon, x, y, point
            One position: `lat` and `lon` in degrees, `x` and `y`, or a `point` of 1 to 3 numbers.
        fixed : bool
            Whether it stays there without reporting again. The broker then retains the report.
        time : float, str or datetime
            When the position was taken. A report that is older than the last is dropped.
        meta
            Your own data. A task's is passed on to its worker.
        skills : iterable of str
            What a worker can do, or a task needs.
        map : str or int
            The floor or site that its position is on. No task goes to a worker on another.
        speed, available, until
            A worker's own speed, whether it takes new offers, and the end of its shift.
        ready_at, service, to, to_service, due, priority, expires_at
            A task's times, destination and priority, as in `Dispatcher.report_task`. A time is
            seconds since 1970, ISO 8601 or a datetime, which is in UTC if it names no zone.
        """
        point = None if point is None else list(point)
        skills = skills if skills is None or isinstance(skills, str) else sorted(skills)
        payload = encode(_given(locals(), REPORT_KEYS["worker"] | REPORT_KEYS["task"]), "json")
        await self._send(report_leaf(role, device), payload, retain=bool(fixed))

    async def leave(self, role: Role, device: Id) -> None:
        """Take a device out of the feed's next stage. With a `speed`, that cancels a task."""
        await self._send(report_leaf(role, device), b"", retain=True)

    async def event(self, event: EventName, task: Id, worker: Id | None = None) -> None:
        """Say what has happened to a task, and wait until the broker has the message.

        The outcome comes on `assignments` and `progress`, and a refusal on `refusals`.

        Parameters
        ----------
        event : {"accept", "start", "complete", "decline", "cancel"}
        task : str or int
        worker : str or int, optional
            Who did it. It is needed while the task is only offered, except to cancel.

        Raises
        ------
        StageError
            If the event is malformed. Nothing is sent then.
        """
        checked = read_event({"event": event, "task": task, "worker": worker})
        await self._send("event", encode(checked._asdict(), "json"))

    async def matchings(
        self, *, latest: bool = False, on_refusal: Callable[[Message], None] | None = None
    ) -> AsyncIterator[Message]:
        """The feed's matchings since the client connected; with `latest`, also the one before.

        A refusal goes to `on_refusal`, or is raised as StageError. Call again to carry on.
        """
        if not self._leaves:
            raise RuntimeError("a client with listen=False hears no matchings")
        while True:
            delivery = await self._open_session().get()
            if delivery.topic.endswith("/error"):
                (on_refusal or _raise)(_read(delivery.payload))
            elif _is_new(delivery.payload, self._seen) and (latest or not delivery.retained):
                yield _read(delivery.payload)

    async def assignments(self, worker: Id) -> AsyncIterator[Message]:
        """A worker's present task, then each change. The feed needs `worker_topics`.

        It makes a connection of its own, so it needs no `async with`.
        """
        async with aclosing(self._changes(worker_leaf(worker))) as messages:
            async for message in messages:
                yield message

    async def progress(self, task: Id) -> AsyncIterator[Message]:
        """Where a task stands, then each change until it ends. The feed needs `task_topics`.

        It makes a connection of its own, and yields nothing for a task that has already ended.
        """
        async with aclosing(self._changes(task_leaf(task))) as messages:
            async for message in messages:
                yield message
                if message.state in ENDED:
                    return

    async def refusals(self) -> AsyncIterator[Message]:
        """The feed's refusals from now on. It makes a connection of its own."""
        async with self._session_for("error") as session:
            while True:
                yield _read((await session.get()).payload)

    async def _changes(self, leaf: str) -> AsyncGenerator[Message, None]:
        async with self._session_for(leaf) as session:
            seen: deque[bytes] = deque(maxlen=_DEDUPLICATION_WINDOW)
            while True:
                if _is_new(payload := (await session.get()).payload, seen):
                    yield _read(payload)

    def _session_for(self, *leaves: str) -> Session:
        """Make a further session, whose id must differ from that of every other."""
        if given := self._remote.client_id:
            given += f"-{next(self._session_numbers)}"
        return self._remote._replace(client_id=given).session(*leaves, timeout=self._reconnect)

    async def _send(self, leaf: str, payload: bytes, retain: bool = False) -> None:
        session, topic = self._open_session(), self._remote.topic(leaf)
        try:
            await session.publish(
                topic, payload, retain, lambda: leaf != "stage" or _is_numbered(payload)
            )
        except ValueError as error:
            raise StageError("too_large", str(error)) from None

    def _open_session(self) -> Session:
        if self._session is None:
            raise RuntimeError("the client is not connected; use it in `async with`")
        return self._session


def _given(arguments: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if key in keys and value is not None}


def _is_new(payload: bytes, seen: deque[bytes]) -> bool:
    if not payload:  # The feed was reset, and may give the same answers again.
        seen.clear()
        return False
    digest = xxh3_128_digest(payload)
    if digest in seen:
        return False
    seen.append(digest)
    return True


def _is_numbered(stage: bytes) -> bool:
    with suppress(StageError):
        return decode(stage)[0].get("stage") is not None
    return False


def _read(payload: bytes) -> Message:
    return Message(decode(payload)[0])


def _raise(refusal: Message) -> None:
    raise StageError(refusal.reason, refusal.message)
