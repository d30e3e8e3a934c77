"""One feed on the event loop: the queue of its inputs, and the next piece of work on them."""

import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple

from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.batch import Batch, Latest
from streaming_mpm.service.feed.books import Books
from streaming_mpm.service.feed.processor import Processor
from streaming_mpm.service.metrics import Timings
from streaming_mpm.service.store.base import Input, Kind, Store, StoredFeed

_BATCH_INPUTS, _BATCH_BYTES = 64, 2**20
_LIGHT_SECONDS = 0.002
_SMALL_PAIRS, _SMALL_SECONDS = 128, 0.008
"""So small a stage spends its time in Python, even in a mode that takes longer."""


class FeedView(NamedTuple):
    """A feed as of its last commit. It is for reading only, on any thread."""

    name: str
    settings: FeedSettings
    books: Books
    queue_depth: int
    solve_seconds: Timings
    latency_seconds: Timings
    latest: Latest | None
    """None until this process has answered a stage of the feed."""


@dataclass
class _Stored:
    """The inputs that wait in the store's inbox. All are older than those in memory."""

    count: int = 0
    last_seq: int = 0
    at_hand: deque[Input] = field(default_factory=deque)
    """The oldest of them, as far as they have been kept to save reading them back."""
    recovered_seq: int = field(init=False)
    """Those up to here were left by an earlier process."""

    def __post_init__(self) -> None:
        self.recovered_seq = self.last_seq


def must_be_stored(item: Input) -> bool:
    """A redelivered input is a suspect, and a command must not overtake the spool."""
    return item.redelivered or item.kind is Kind.COMMAND


class Lane:
    """An input stays queued, in memory or in the store, until it has been committed."""

    OPEN = sys.maxsize

    def __init__(self, feed: StoredFeed, store: Store, config: ServiceConfig) -> None:
        self.name, self._store = feed.name, store
        self._processor = Processor(feed.name, Books.unpack(feed.books), store, config)
        self.books, self.settings = self._processor.books, self._processor.settings
        self._stored = _Stored(feed.waiting, feed.last_seq)
        self._memory: deque[Input] = deque()
        self._latest: Latest | None = None
        self.committed_seq = 0
        self._busy_until = feed.last_seq if feed.waiting else 0
        self.is_light = True
        """Whether its last inputs took little work."""
        self.last_seq = self.OPEN
        """Later inputs are left in the store for the next process."""
        self.solve_seconds, self.latency_seconds = Timings(), Timings()

    @property
    def depth(self) -> int:
        return self._stored.count + len(self._memory)

    @property
    def is_busy(self) -> bool:
        """Whether anything waits but the refusals of reports."""
        return self.committed_seq < self._busy_until

    @property
    def needs_flush(self) -> bool:
        """Whether stopping now would leave a stage unanswered or the journal to be replayed."""
        return bool(self.depth or self.books.buffered or self._processor.journalled)

    @property
    def has_work(self) -> bool:
        if self.committed_seq >= self.last_seq:
            return False
        if self._stored.count:
            return True
        return bool(self._memory) and self._may_take(self._memory[0])

    def view(self) -> FeedView:
        timings = self.solve_seconds.copy(), self.latency_seconds.copy()
        return FeedView(self.name, self.settings, self.books, self.depth, *timings, self._latest)

    def add(self, item: Input) -> None:
        self._memory.append(item)
        if item.kind is not Kind.REFUSAL:
            self._busy_until = item.seq

    def spooled(self, item: Input, keep: bool) -> int:
        """The oldest input in memory is in the store now. Returns the bytes that this adds."""
        if item.seq <= self.committed_seq:
            return 0
        self._memory.popleft()
        if keep and len(self._stored.at_hand) == self._stored.count:
            self._stored.at_hand.append(item)
        self._stored.count += 1
        self._stored.last_seq = item.seq
        return len(item.payload)

    def next_work(self) -> Callable[[], Batch]:
        """What a solver thread should do next, given `has_work`."""
        newest = None
        if self.settings.newest_only and self.depth > 1:
            stages = (item for item in reversed(self._memory) if item.kind is Kind.STAGE)
            newest = next(filter(self._may_take, stages), None)
        if self._stored.count:
            until = min(self._stored.last_seq, self.last_seq)
            at_hand = [
                item for item in islice(self._stored.at_hand, _BATCH_INPUTS) if item.seq <= until
            ]
            return partial(self._process_stored, at_hand, until, newest)
        inputs = list(takewhile(self._may_take, islice(self._memory, _BATCH_INPUTS)))
        return partial(self._processor.process, inputs, newest=newest)

    def committed(self, batch: Batch) -> int:
        """Returns the bytes that have left the store's inbox."""
        self._processor.committed(batch)
        freed = 0
        for item in batch.inputs:
            if self._stored.count:
                if self._stored.at_hand:
                    self._stored.at_hand.popleft()
                self._stored.count -= 1
                freed += len(item.payload)
            else:
                self._memory.popleft()
        self.committed_seq = batch.inputs[-1].seq
        allowed = _SMALL_SECONDS if batch.books.pairs <= _SMALL_PAIRS else _LIGHT_SECONDS
        self.is_light = batch.cpu_seconds < allowed * len(batch.inputs)
        self.books, self.settings = batch.books, batch.settings
        self._latest = None if batch.wipe else batch.latest or self._latest
        for seconds in batch.solve_seconds:
            self.solve_seconds.observe(seconds)
        return freed

    def _may_take(self, item: Input) -> bool:
        return item.seq <= self.last_seq and not must_be_stored(item)

    def _process_stored(self, at_hand: list[Input], until: int, newest: Input | None) -> Batch:
        inputs = at_hand or self._store.waiting(self.name, until, _BATCH_INPUTS, _BATCH_BYTES)
        if self.settings.newest_only and newest is None:
            newest = self._store.newest_stage(self.name)
        sound = list(takewhile(lambda item: not self._is_suspect(item), inputs))
        return self._processor.process(sound or inputs, not sound, newest)

    def _is_suspect(self, item: Input) -> bool:
        if item.seq < self.books.skip_before and item.kind is Kind.STAGE:
            return False
        return item.redelivered or item.seq <= self._stored.recovered_seq
