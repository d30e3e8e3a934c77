"""The service: keeps a session with the broker, and hands each message to its feed."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from streaming_mpm.formats.codec import encode, refusal, sniff
from streaming_mpm.model.errors import SettingsError, StageError, show
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import (
    Connection,
    Delivery,
    MqttError,
    largest_packet,
    retry_delays,
)
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.messages import Outgoing
from streaming_mpm.service.feeds import Feeds
from streaming_mpm.service.logs import log
from streaming_mpm.service.metrics import Health
from streaming_mpm.service.pipeline.queues import FeedView
from streaming_mpm.service.store.base import Kind, Store
from streaming_mpm.service.store.packing import unpack

Handler = Callable[[str, str, Delivery], None]
"""Takes a feed's name, the rest of the topic and the message. It may raise StageError."""
INPUT_KINDS = (Kind.CONFIG, Kind.STAGE, Kind.COMMAND)
"""The topics of a feed whose messages are stored."""
_REFUSALS_QUEUED = 32


class Service:
    """Make it, add any `routes` and `background` work, and `run` it once. Use it on one loop."""

    def __init__(self, config: ServiceConfig, store: Store) -> None:
        self.config, self.store = config, store
        self.client_id = config.session_name(store.identity)
        self.routes: dict[str, Handler] = {}
        """Further topics to read, by their filter after the feed's name, such as "report/+/+".

        Their messages are acknowledged without being stored.
        """
        self.background: list[Callable[[], Coroutine[Any, Any, None]]] = []
        """Runs from the start until the service begins to stop."""
        self.subscribed = asyncio.Event()
        self._stopping = asyncio.Event()
        self._feeds = Feeds(config, store)
        self._link: Connection | None = None
        self._turned_away: Counter[str] = Counter()

    @property
    def has_started(self) -> bool:
        """Whether the feeds have been read from the store."""
        return self._feeds.started.is_set()

    def health(self) -> Health:
        feeds = self._feeds
        return Health(
            self.subscribed.is_set(),
            feeds.threads.store_failure,
            self._stopping.is_set(),
            feeds.intake.backlog,
            len(feeds.outbox),
            dict(self._turned_away),
            feeds.store_seconds.copy(),
        )

    def feeds(self) -> list[FeedView]:
        return [lane.view() for lane in self._feeds.lanes.values()]

    def feed(self, name: str) -> FeedView | None:
        lane = self._feeds.lanes.get(name)
        return None if lane is None else lane.view()

    async def history(self, feed: str) -> list[dict[str, Any]]:
        """The figures of the feed's last answers, oldest first."""
        answered = await asyncio.to_thread(self.store.history, feed)
        return [unpack(stage.figures) for stage in answered]

    def inject(self, feed: str, payload: bytes) -> None:
        """Take a stage message as if the broker had delivered it. May raise StageError."""
        self._feeds.add(self._feeds.lane(feed), Kind.STAGE, payload)

    def open_feed(self, name: str) -> FeedView:
        """The feed, which is made if the limits allow. May raise StageError."""
        return self._feeds.lane(name).view()

    def is_busy(self, feed: str) -> bool:
        return self._feeds.lanes[feed].is_busy

    def refuse(self, feed: str, error: StageError, encoding: str) -> None:
        """Put a refusal in the feed's books. Raises it instead if the feed cannot take it."""
        lane = self._feeds.lane(feed)
        if lane.depth >= _REFUSALS_QUEUED:
            raise error
        payload = encode({"reason": error.reason, "message": error.message}, encoding)
        self._feeds.add(lane, Kind.REFUSAL, payload)

    @property
    def is_stopping(self) -> bool:
        return self._stopping.is_set()

    def stop(self) -> None:
        self._stopping.set()

    async def run(self, broker: Broker) -> bool:
        """Until `stop`. Returns whether all the work was finished within the shutdown timeout."""
        try:
            async with asyncio.TaskGroup() as tasks:
                working = tasks.create_task(self._feeds.run())
                await self._feeds.started.wait()
                session = tasks.create_task(self._stay_connected(broker))
                extras = [tasks.create_task(work()) for work in self.background]
                await self._stopping.wait()
                for task in extras:
                    task.cancel()
                finished = await self._finish()
                session.cancel()
                await asyncio.wait([session])
                working.cancel()
        finally:
            self._feeds.threads.close()
        return finished

    async def _finish(self) -> bool:
        feeds = self._feeds
        log.info("stopping", waiting=sum(lane.depth for lane in feeds.lanes.values()))
        feeds.close()
        try:
            async with asyncio.timeout(self.config.shutdown_timeout):
                while not feeds.is_finished or (feeds.outbox and self._link):  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                await feeds.outbox.tidy(self.store, feeds.threads)
        except TimeoutError:
            log.warning("stopped_early", effect="the rest will be answered at the next start")
            return False
        return True

    async def _stay_connected(self, broker: Broker) -> None:
        delays, complaint = retry_delays(), None
        while True:
            await self._feeds.intake.has_room.wait()
            await self._feeds.threads.store(self.store.confirm)  # Or it would oust its successor.
            try:
                await self._session(broker)
            except (MqttError, SettingsError) as error:
                if self._link is not None:
                    delays, complaint = retry_delays(), None
                if str(error) != complaint:
                    complaint = str(error)
                    log.warning("disconnected", broker=str(broker), error=complaint)
            finally:
                self._use(None)
            await asyncio.sleep(next(delays))

    async def _session(self, broker: Broker) -> None:
        topics, announces = self.config.topics, self.config.announces
        will = (topics.status, b"offline") if announces else None
        largest = self.config.limits.message_bytes
        # In MQTT 3.1.1 a broker does not tell its limit; it hangs up on a message that is past it.
        limit = await largest_packet(broker) if self._feeds.outbox.is_stuck else None
        async with Connection(broker, self._receive, self.client_id, will, largest) as link:
            link.largest_packet = limit
            try:
                await link.subscribe(self.config.filters([*INPUT_KINDS, *self.routes]))
                if announces:
                    await link.publish(topics.status, b"online", retain=True)
                self._use(link)
                log.info("connected", broker=str(broker), client_id=self.client_id)
                await link.lost()
            finally:
                if announces and link.is_open:
                    with suppress(MqttError, TimeoutError):
                        async with asyncio.timeout(2):
                            await link.publish(topics.status, b"offline", retain=True)

    def _use(self, link: Connection | None) -> None:
        self._link = link
        self._feeds.outbox.connect(link)
        self._feeds.time_windows(link is not None)
        if link is None:
            self.subscribed.clear()
        else:
            self.subscribed.set()

    def _receive(self, delivery: Delivery) -> None:
        feed, leaf = self.config.topics.split(delivery.topic)
        is_ours = delivery.topic == self.config.topics.of(feed, leaf) and self.config.owns(feed)
        try:
            if is_ours and self._route(feed, leaf, delivery):
                return
        except StageError as error:
            self._turn_away(feed, error, delivery.payload)
        except Exception:  # Dropping the connection would only bring the message again.
            log.exception("fault", topic=delivery.topic)
        self._feeds.intake.drop(delivery)

    def _route(self, feed: str, leaf: str, delivery: Delivery) -> bool:
        """Whether the message has become an input, which the intake will acknowledge."""
        if leaf not in INPUT_KINDS:
            for name, handle in self.routes.items():
                if name.partition("/")[0] == leaf.partition("/")[0]:
                    handle(feed, leaf, delivery)
            return False
        kind, known = Kind(leaf), feed in self._feeds.lanes
        if not delivery.payload and self._feeds.has_cleared(feed, leaf):
            return False
        if kind is Kind.COMMAND and (delivery.retained or not delivery.payload):
            return False
        if kind is Kind.COMMAND and not known:
            raise StageError("unknown_feed", f"there is no feed {show(feed)}")
        if kind is Kind.CONFIG and not known and not delivery.payload:
            return False
        self._feeds.add(self._feeds.lane(feed), kind, delivery.payload, delivery)
        return True

    def _turn_away(self, feed: str, error: StageError, payload: bytes) -> None:
        self._turned_away[error.reason] += 1
        log.warning("refused", feed=feed[:300], reason=error.reason, message=error.message)
        if not self._feeds.outbox.is_full:
            answer = encode(refusal(feed, None, error), sniff(payload))
            self._feeds.outbox.add(feed, None, [Outgoing("error", answer)])
