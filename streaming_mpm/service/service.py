"""The service: it routes each message from its session with the broker to its feed."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import Any

from streaming_mpm.dispatch.dispatcher import Dispatcher
from streaming_mpm.dispatch.records import Assignment
from streaming_mpm.formats.codec import encode, refusal, sniff
from streaming_mpm.model.errors import SettingsError, StageError
from streaming_mpm.protocol.device_formats.sources import source_of
from streaming_mpm.protocol.mqtt import connection as mqtt
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.topics import CHECK_FEED, check_feed
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.devices import DeviceInputs
from streaming_mpm.service.feed.messages import Outgoing
from streaming_mpm.service.feed.processor import Processor
from streaming_mpm.service.logs import log
from streaming_mpm.service.pipeline.pipeline import Pipeline
from streaming_mpm.service.session import BrokerSession
from streaming_mpm.service.sources import SourceInputs
from streaming_mpm.service.store.base import Kind, Store
from streaming_mpm.service.views import FeedView, Health, Result

_PLAIN_KINDS = (Kind.CONFIG, Kind.STAGE, Kind.COMMAND)
"""A message on one of these topics of a feed becomes an input as it is."""
INPUT_FILTERS = (*_PLAIN_KINDS, Kind.EVENT, "report/#")


class Service:
    """Use it on one event loop, and `run` it once."""

    def __init__(self, config: ServiceConfig, store: Store) -> None:
        self.config, self.store, self.limits = config, store, config.limits
        self.pipeline = Pipeline(config, store)
        self._session = BrokerSession(
            config, store, self.pipeline, INPUT_FILTERS, self._receive, self._reject
        )
        self.client_id, self.subscribed = self._session.client_id, self._session.subscribed
        self.is_compiling = False
        """Whoever prepares the process sets this meanwhile, so that the dashboard can say so."""
        self._stopping = asyncio.Event()
        self.devices = DeviceInputs(self.pipeline, config.limits)
        self._sources = SourceInputs(config, self.devices)
        self._rejected: Counter[str] = Counter()

    def health(self) -> Health:
        return Health(
            connected=self.subscribed.is_set(),
            store_failure=self.pipeline.threads.store_failure,
            stopping=self._stopping.is_set(),
            backlog_bytes=self.pipeline.acks.backlog,
            unsent=len(self.pipeline.outbox),
            rejected=dict(self._rejected + Counter(unpublishable=self.pipeline.outbox.set_aside)),
            store_seconds=self.pipeline.store_seconds.copy(),
            compiling=self.is_compiling,
            broker=self._session.health(),
            device_messages=dict(self._sources.counts),
        )

    def feeds(self) -> list[FeedView]:
        return [queue.view() for queue in self.pipeline.queues.values()]

    async def feed(self, name: str) -> FeedView | None:
        queue = self.pipeline.queues.get(name)
        return None if queue is None else queue.view()

    async def inspect(self, feed: str, read: Callable[[Dispatcher], Result]) -> Result:
        return await self._read(feed, lambda processor: read(processor.dispatcher()))

    async def assignments(self, feed: str) -> list[Assignment]:
        return await self._read(feed, Processor.assignments)

    async def _read(self, feed: str, read: Callable[[Processor], Result]) -> Result:
        if not self.pipeline.started.is_set():
            raise StageError("unavailable", "the service is starting")
        return await self.pipeline.inspect(self.pipeline.known_queue(feed), read)

    async def write(self, feed: str, leaf: str, payload: bytes) -> list[Outgoing]:
        if hindrance := self._hindrance(feed):
            raise StageError("unavailable", f"{hindrance}; nothing was stored, so send it again")
        try:
            seq = self.take(_checked(feed), leaf, payload)
        except StageError as error:
            self._rejected[error.reason] += 1
            raise
        assert seq is not None
        return await self.pipeline.outcomes.of(seq, lambda: self.pipeline.threads.store_failure)

    def _hindrance(self, feed: str) -> str | None:
        """Say why an input cannot be taken now. No broker holds one for us that comes over HTTP."""
        pipeline = self.pipeline
        if self._stopping.is_set() or not pipeline.started.is_set():
            return "the service is starting or stopping"
        if pipeline.acks.is_backlog_full or not pipeline.acks.has_room.is_set():
            return "the service is overloaded"
        if pipeline.lacks_room(feed):
            return "too many answers wait for the broker"
        return pipeline.threads.store_failure

    def take(
        self, feed: str, leaf: str, payload: bytes, delivery: mqtt.Delivery | None = None
    ) -> int | None:
        """Take a message for one of a feed's own topics. Each of those enters here.

        Return the seq of the input that it became, or None if nothing of it needs storing. Raise
        StageError for a refusal that the feed does not record.
        """
        if leaf in _PLAIN_KINDS and self._is_input(feed, Kind(leaf), payload, delivery):
            self.devices.flush(feed)
            return self.pipeline.submit(feed, Kind(leaf), payload, delivery)
        if leaf == Kind.EVENT:
            return self.devices.event(feed, payload, delivery)
        if leaf.partition("/")[0] == "report":
            return self.devices.receive(feed, leaf, payload, delivery)
        return None

    def stop(self) -> None:
        self._stopping.set()

    async def run(self, broker: Broker, *extras: Callable[[], Coroutine[Any, Any, None]]) -> bool:
        """Serve until `stop`, and tell whether all work was finished within the shutdown timeout.

        The `extras` run beside the service until it begins to stop.
        """
        try:
            async with asyncio.TaskGroup() as tasks:
                working = tasks.create_task(self.pipeline.run())
                await self.pipeline.started.wait()
                self.devices.start()
                session = tasks.create_task(self._session.stay_connected(broker))
                running = [tasks.create_task(extra()) for extra in extras]
                await self._stopping.wait()
                for task in running:
                    task.cancel()
                finished = await self._finish()
                session.cancel()
                await asyncio.wait([session])
                working.cancel()
        finally:
            self.pipeline.threads.close()
        return finished

    async def _finish(self) -> bool:
        log.info("stopping", waiting=sum(queue.depth for queue in self.pipeline.queues.values()))
        for feed in self.pipeline.queues:
            self.devices.flush(feed)
        try:
            async with asyncio.timeout(self.config.shutdown_timeout):
                await self.pipeline.drain()
        except TimeoutError:
            log.warning("stopped_early", effect="the rest will be answered at the next start")
            return False
        return True

    def _receive(self, delivery: mqtt.Delivery) -> None:
        """Take one message from the connection. Each is acknowledged through the pipeline."""
        config, seq = self.config, None
        is_native = config.topics.holds(delivery.topic)
        source = None if is_native else source_of(delivery.topic, config.sources)
        feed, leaf = (source.feed, "") if source else config.topics.split(delivery.topic)
        try:
            if is_native and not delivery.payload and (feed, leaf) in self.pipeline.cleared:
                self.pipeline.cleared.remove((feed, leaf))
            elif is_native and config.owns(feed):
                seq = self.take(feed, leaf, delivery.payload, delivery)
            elif source and config.owns(feed):
                seq = self._sources.receive(source, delivery)
        except StageError as error:
            self._reject(feed, error, delivery.payload)
        except Exception:  # Dropping the connection would only bring the message again.
            log.exception("fault", topic=delivery.topic)
        if seq is None:
            self.pipeline.acks.ignore(delivery)

    def _is_input(
        self, feed: str, kind: Kind, payload: bytes, delivery: mqtt.Delivery | None
    ) -> bool:
        """Rule out retained commands, and the empty messages that only clear a retained topic."""
        if kind is Kind.COMMAND and ((delivery and delivery.retained) or not payload):
            return False
        if kind is Kind.COMMAND:
            self.pipeline.known_queue(feed)  # A command makes no feed.
        return kind is not Kind.CONFIG or feed in self.pipeline.queues or bool(payload)

    def _reject(self, feed: str, error: StageError, payload: bytes) -> None:
        """Refuse a message that no feed can record. This refusal is not stored."""
        self._rejected[error.reason] += 1
        log.warning("refused", feed=feed[:300], reason=error.reason, message=error.message)
        if not self.pipeline.outbox.is_full:
            answer = encode(refusal(feed, None, error), sniff(payload))
            self.pipeline.outbox.add(feed, None, [Outgoing("error", answer)])


def _checked(feed: str) -> str:
    """Refuse a name that did not come in a topic, and could not stand in one."""
    if feed == CHECK_FEED:
        raise StageError("bad_feed", f"the name {feed} is kept for testing the broker")
    try:
        return check_feed(feed)
    except SettingsError as error:
        raise StageError("bad_feed", str(error)) from None
