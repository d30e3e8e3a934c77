"""One feed on the event loop: the queue of its inputs, and the next piece of work on them."""

import asyncio
import sys
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice, takewhile

from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.batch import Batch, LastAnswer
from streaming_mpm.service.feed.processor import BATCH_SECONDS, Processor
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.pipeline.lifecycle import InputEvent, InputState, Lifecycle
from streaming_mpm.service.store.base import DEVICE_KINDS, Input, Kind, Store, StoredFeed
from streaming_mpm.service.views import FeedView, Histogram

NO_STOP = sys.maxsize
_BATCH_INPUTS, _BATCH_BYTES = 64, 2**20
"""A batch takes at most this many inputs, and reads about this much from the inbox. Larger batches
share a commit among more stages, and delay the first answer."""
_USUAL_DEPTH = 2
"""However slow a feed is, it is not behind with one input being solved and one waiting."""
_LIGHT_SECONDS = 0.002
"""A feed whose inputs each take less CPU time than this shares a thread with others like it."""
_SMALL_PAIRS, _SMALL_SECONDS = 128, 0.008
"""A stage with so few pairs spends its time in Python, where a thread of its own gains nothing. Its
feed counts as light up to this longer time."""


def must_be_spooled(item: Input) -> bool:
    """Tell whether the input may be processed only from the inbox.

    A redelivered input may be a poison message, whose attempts are counted there. A command or an
    expiry can delete the feed, after which a late write to the inbox would bring its inputs back.
    """
    return item.redelivered or item.kind in (Kind.COMMAND, Kind.EXPIRE)


class FeedQueue:
    """Holds a feed's inputs until they are committed. All spooled ones precede all queued ones."""

    def __init__(self, feed: StoredFeed, store: Store, config: ServiceConfig) -> None:
        self.name, self._store = feed.name, store
        self.processor = Processor(feed.name, FeedState.unpack(feed.state), store, config)
        self._queued: deque[Input] = deque()
        self._lifecycles: dict[int, Lifecycle] = {}
        """This has an entry for each queued input, by its seq."""
        self._spooled_count, self._spooled_seq = feed.waiting, feed.last_seq
        self._spooled_cache: deque[Input] = deque()
        """The oldest spooled inputs may stay here too, which saves reading them back."""
        self._recovered_seq = feed.last_seq
        """Inputs up to this seq were left by an earlier process."""
        self._busy_seq = feed.last_seq if feed.waiting else 0
        self.lock = asyncio.Lock()
        """Whoever uses the processor on another thread holds this meanwhile."""
        self.committed_seq = 0
        self.stop_seq = NO_STOP
        """When the service stops, inputs after this seq are left in the store for the next one."""
        self.is_light = True
        """This tells whether the last inputs took little work."""
        self._input_seconds = BATCH_SECONDS
        """Each of the last inputs took this much CPU time. A new feed is taken to be slow."""
        self.latest: LastAnswer | None = None
        self.solve_seconds, self.latency_seconds = Histogram(), Histogram()

    @property
    def depth(self) -> int:
        return self._spooled_count + len(self._queued)

    @property
    def is_busy(self) -> bool:
        """Tell whether any input waits, apart from reports, their refusals and events."""
        return self.committed_seq < self._busy_seq

    @property
    def is_behind(self) -> bool:
        """Tell whether more inputs wait than one batch can take, or than are wanted."""
        depth = self.depth
        fits = depth <= _BATCH_INPUTS and depth * self._input_seconds <= BATCH_SECONDS
        return depth > _USUAL_DEPTH and (self.processor.settings.newest_only or not fits)

    @property
    def has_work(self) -> bool:
        if self.committed_seq >= self.stop_seq:
            return False
        return bool(self._spooled_count or (self._queued and self._may_take(self._queued[0])))

    def view(self) -> FeedView:
        settings, state = self.processor.settings, self.processor.state
        histograms = self.solve_seconds.copy(), self.latency_seconds.copy()
        return FeedView(self.name, settings, state, self.depth, *histograms, self.latest)

    def add(self, item: Input) -> Lifecycle:
        lifecycle = self._lifecycles[item.seq] = Lifecycle()
        lifecycle.advance(InputEvent.QUEUE)
        self._queued.append(item)
        if item.kind is not Kind.REFUSAL and item.kind not in DEVICE_KINDS:
            self._busy_seq = item.seq
        return lifecycle

    def spooled(self, cache: bool) -> None:
        """Note that the oldest queued input is now in the inbox. With `cache`, keep a copy."""
        item = self._queued.popleft()
        del self._lifecycles[item.seq]
        if cache and len(self._spooled_cache) == self._spooled_count:
            self._spooled_cache.append(item)
        self._spooled_count += 1
        self._spooled_seq = item.seq

    def next_work(self) -> Callable[[], Batch]:
        """Return the function that a solver thread should run next. It requires `has_work`."""
        newest = None
        if self.processor.settings.newest_only and self.depth > 1:
            stages = (item for item in reversed(self._queued) if item.kind is Kind.STAGE)
            newest = next(filter(self._may_take, stages), None)
        if self._spooled_count:
            until = min(self._spooled_seq, self.stop_seq)
            oldest = islice(self._spooled_cache, _BATCH_INPUTS)
            cached = [item for item in oldest if item.seq <= until]
            return partial(self._process_spooled, cached, until, newest)
        inputs = list(takewhile(self._may_take, islice(self._queued, _BATCH_INPUTS)))
        return partial(self.processor.process, inputs, newest=newest)

    def committed(self, batch: Batch) -> tuple[list[Lifecycle], int]:
        """Remove a written batch's inputs. Return their lifecycles and the inbox bytes freed."""
        self.processor.committed(batch)
        done, freed_bytes = [], 0
        for item in batch.inputs:
            lifecycle = self._lifecycles.pop(item.seq, None) or Lifecycle(InputState.SPOOLED)
            if lifecycle.state is InputState.QUEUED:
                self._queued.popleft()
            else:
                if self._spooled_cache:
                    self._spooled_cache.popleft()
                self._spooled_count -= 1
                freed_bytes += len(item.payload)
            lifecycle.advance(InputEvent.COMMIT)
            done.append(lifecycle)
        self.committed_seq = batch.inputs[-1].seq
        allowed = _SMALL_SECONDS if batch.state.pairs <= _SMALL_PAIRS else _LIGHT_SECONDS
        self._input_seconds = batch.cpu_seconds / len(batch.inputs)
        self.is_light = self._input_seconds < allowed
        self.latest = None if batch.wipe else batch.latest or self.latest
        for seconds in batch.solve_seconds:
            self.solve_seconds.observe(seconds)
        return done, freed_bytes

    def _may_take(self, item: Input) -> bool:
        return item.seq <= self.stop_seq and not must_be_spooled(item)

    def _process_spooled(self, cached: list[Input], until: int, newest: Input | None) -> Batch:
        """This runs on a solver thread, so it may wait for the store."""
        inputs = cached or self._store.waiting(self.name, until, _BATCH_INPUTS, _BATCH_BYTES)
        if self.processor.settings.newest_only and newest is None:
            newest = self._store.newest_stage(self.name)
        harmless = list(takewhile(lambda item: not self._may_be_poison(item), inputs))
        return self.processor.process(harmless or inputs, not harmless, newest)

    def _may_be_poison(self, item: Input) -> bool:
        """Tell whether an earlier process may have died on an input that will be read again."""
        if item.seq < self.processor.state.skip_before and item.kind is Kind.STAGE:
            return False
        return item.redelivered or item.seq <= self._recovered_seq
