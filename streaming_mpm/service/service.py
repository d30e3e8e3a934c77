"""The service: it routes each message from its session with the broker to its feed."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import Any

from streaming_mpm.formats.codec import encode, refusal, sniff
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.protocol.mqtt import connection as mqtt
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.devices import DeviceTicker
from streaming_mpm.service.feed.messages import Outgoing
from streaming_mpm.service.logs import log
from streaming_mpm.service.pipeline.pipeline import Pipeline
from streaming_mpm.service.session import BrokerSession
from streaming_mpm.service.store.base import Kind, Store
from streaming_mpm.service.views import FeedView, Health

INPUT_KINDS = (Kind.CONFIG, Kind.STAGE, Kind.COMMAND)
"""Messages on these topics of a feed become inputs, and are stored before they are acknowledged."""


class Service:
    """Use it on one event loop, and `run` it once."""

    def __init__(self, config: ServiceConfig, store: Store) -> None:
        self.config, self.store = config, store
        self.pipeline = Pipeline(config, store)
        leaves = [*INPUT_KINDS, "report/#"]
        self._session = BrokerSession(
            config, store, self.pipeline, leaves, self._receive, self._reject
        )
        self.client_id, self.subscribed = self._session.client_id, self._session.subscribed
        self.is_compiling = False
        """Whoever prepares the process sets this meanwhile, so that the dashboard can say so."""
        self._stopping = asyncio.Event()
        self._devices = DeviceTicker(self.pipeline, config.limits)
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
        )

    def feeds(self) -> list[FeedView]:
        return [queue.view() for queue in self.pipeline.queues.values()]

    async def feed(self, name: str) -> FeedView | None:
        queue = self.pipeline.queues.get(name)
        return None if queue is None else queue.view()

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
        try:
            async with asyncio.timeout(self.config.shutdown_timeout):
                await self.pipeline.drain()
        except TimeoutError:
            log.warning("stopped_early", effect="the rest will be answered at the next start")
            return False
        return True

    def _receive(self, delivery: mqtt.Delivery) -> None:
        """Take one message from the connection. Each is acknowledged through the pipeline."""
        feed, leaf = self.config.topics.split(delivery.topic)
        is_ours = self.config.owns(feed)
        try:
            if is_ours and leaf in INPUT_KINDS and self._is_input(feed, Kind(leaf), delivery):
                self.pipeline.submit(feed, Kind(leaf), delivery.payload, delivery)
                return
            if is_ours and leaf.partition("/")[0] == "report":
                self._devices.receive(feed, leaf, delivery)
        except StageError as error:
            self._reject(feed, error, delivery.payload)
        except Exception:  # Dropping the connection would only bring the message again.
            log.exception("fault", topic=delivery.topic)
        self.pipeline.acks.ignore(delivery)

    def _is_input(self, feed: str, kind: Kind, delivery: mqtt.Delivery) -> bool:
        """Rule out retained commands, and the empty messages that only clear a retained topic."""
        is_known = feed in self.pipeline.queues
        if not delivery.payload and (feed, kind) in self.pipeline.cleared:
            self.pipeline.cleared.remove((feed, kind))
            return False
        if kind is Kind.COMMAND and (delivery.retained or not delivery.payload):
            return False
        if kind is Kind.COMMAND and not is_known:
            raise StageError("unknown_feed", f"there is no feed {show(feed)}")
        return kind is not Kind.CONFIG or is_known or bool(delivery.payload)

    def _reject(self, feed: str, error: StageError, payload: bytes) -> None:
        """Refuse a message that no feed can record. This refusal is not stored."""
        self._rejected[error.reason] += 1
        log.warning("refused", feed=feed[:300], reason=error.reason, message=error.message)
        if not self.pipeline.outbox.is_full:
            answer = encode(refusal(feed, None, error), sniff(payload))
            self.pipeline.outbox.add(feed, None, [Outgoing("error", answer)])
