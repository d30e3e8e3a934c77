"""One feed and its store, with no broker or event loop."""

from streaming_mpm.formats.codec import encode
from streaming_mpm.service.config import ServiceConfig, every_feed
from streaming_mpm.service.feed.batch import write
from streaming_mpm.service.feed.messages import unpack_messages
from streaming_mpm.service.feed.processor import Processor
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.store import open_store
from streaming_mpm.service.store.base import Input, Kind
from tests.support.service import read


class OfflineFeed:
    def __init__(self, state, defaults, feed="yard", **config):
        self.store, self.feed = open_store(str(state)), feed
        self._config, self._queued = config, []
        self.restart(defaults)

    def restart(self, defaults=None):
        """Forget all that is not in the store, as a crash would."""
        self._defaults = self._defaults if defaults is None else defaults
        feeds, _ = self.store.claim(every_feed)
        mine = next((feed for feed in feeds if feed.name == self.feed), None)
        config = ServiceConfig(self._defaults, **self._config)
        self.processor = Processor(
            self.feed, FeedState.unpack(mine and mine.state), self.store, config
        )
        self._seq = max((feed.last_seq for feed in feeds), default=0)

    def queue(self, message, kind=Kind.STAGE, received=0.0, **delivery):
        payload = message if isinstance(message, bytes) else encode(message, "json")
        self._seq += 1
        self._queued.append(Input(self.feed, self._seq, kind, payload, received, **delivery))
        return self._queued[-1]

    def work(self, *messages):
        """Process what is queued, and then `messages`."""
        for message in messages:
            self.queue(message)
        while self._queued:
            batch = self.processor.process(self._queued)
            write(self.store, [batch])
            self.processor.committed(batch)
            del self._queued[: len(batch.inputs)]
        self._records = self.store.claim(lambda feed: feed == self.feed)[1]

    def payloads(self, leaf):
        sent = [message for record in self._records for message in unpack_messages(record.body)]
        return [message.payload for message in sent if message.leaf == leaf and message.payload]

    def take(self, start):
        """The unsent messages on the leaves that start so. All then count as sent."""
        sent = [message for record in self._records for message in unpack_messages(record.body)]
        self.store.sent({self.feed: self._seq})
        return [read(m.payload) for m in sent if m.leaf.startswith(start) and m.payload]

    @property
    def state(self):
        return self.processor.state

    @property
    def totals(self):
        return [read(payload)["total"] for payload in self.payloads("matching")]

    @property
    def reasons(self):
        return [read(payload)["reason"] for payload in self.payloads("error")]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.store.close()
