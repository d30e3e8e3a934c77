"""Stores a feed's engine as a checkpoint and a journal of the stages accepted since."""

import time

from streaming_mpm.engine import Engine
from streaming_mpm.formats.codec import decode
from streaming_mpm.model.limits import NO_LIMITS
from streaming_mpm.model.stage import Stage
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import Input, Store
from streaming_mpm.service.store.packing import pack, unpack

_REPLAY_SECONDS, _REPLAY_SECONDS_PER_BYTE = 2.0, 2e-7
"""A replay may take the longer of these. The second, by the checkpoint's size, is some 20 times
what writing it takes, so that checkpoints stay a small part of the work however large a feed is."""


class Checkpointer:
    """Loads the engine, and journals its stages until a new checkpoint would be smaller."""

    def __init__(self, store: Store, feed: str) -> None:
        checkpoint, journal = store.engine(feed)
        self.engine: Engine | None = None
        self.is_unreadable, began = False, time.perf_counter()
        try:
            self.engine = None if checkpoint is None else _restored(checkpoint, journal)
        except Exception:  # The other feeds must go on, and this one can be reset.
            log.exception("unreadable_state", feed=feed)
            self.is_unreadable = True
        self._size = len(checkpoint or b"")
        self._room = self._size - sum(map(len, journal))
        """The journal may still grow by this many bytes."""
        self._replay_seconds = time.perf_counter() - began if journal else 0.0
        """Replaying the journal would take about this long."""
        self._unsaved: list[tuple[int, bytes]] = []
        self.has_journal = bool(journal)

    def journal(self, item: Input, seconds: float) -> None:
        """Record a stage that the engine has accepted, and how long it took."""
        self._unsaved.append((item.seq, item.payload))
        self._room -= len(item.payload)
        self._replay_seconds += seconds

    def require_checkpoint(self) -> None:
        """Record that the engine has changed in a way that the journal cannot hold."""
        self._room = -1

    def forget(self) -> None:
        self.engine, self.is_unreadable, self.has_journal = None, False, False

    def save(self) -> tuple[bytes | None, list[tuple[int, bytes]]]:
        """Return either a checkpoint or the new journal entries, for the next commit."""
        unsaved, self._unsaved = self._unsaved, []
        longest = max(_REPLAY_SECONDS, _REPLAY_SECONDS_PER_BYTE * self._size)
        if self.engine is None or (self._room >= 0 and self._replay_seconds < longest):
            self.has_journal = self.has_journal or bool(unsaved)
            return None, unsaved
        checkpoint = pack(self.engine.snapshot())
        self._size = self._room = len(checkpoint)
        self._replay_seconds, self.has_journal = 0.0, False
        return checkpoint, []


def _restored(checkpoint: bytes, journal: list[bytes]) -> Engine:
    """Replay the journal without limits, since its stages were accepted under those of the time."""
    engine = Engine.restore(unpack(checkpoint))
    for payload in journal:
        engine.push(Stage.from_dict(decode(payload, NO_LIMITS)[0], NO_LIMITS))
    return engine
