"""A feed's engine, kept as a checkpoint and a journal of the stages accepted since."""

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


class Keeper:
    """Writes whichever is less: a stage that is larger than the engine's state is never stored."""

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
        """Bytes by which the journal may still grow."""
        self._seconds = time.perf_counter() - began if journal else 0.0
        """What replaying the journal would take."""
        self._unsaved: list[tuple[int, bytes]] = []
        self.journalled = bool(journal)

    def accepted(self, item: Input, seconds: float) -> None:
        self._unsaved.append((item.seq, item.payload))
        self._room -= len(item.payload)
        self._seconds += seconds

    def changed(self) -> None:
        """Something has happened to the engine that the journal cannot hold."""
        self._room = -1

    def forget(self) -> None:
        self.engine, self.is_unreadable, self.journalled = None, False, False

    def save(self) -> tuple[bytes | None, list[tuple[int, bytes]]]:
        """The checkpoint or the journal entries for the next commit."""
        unsaved, self._unsaved = self._unsaved, []
        longest = max(_REPLAY_SECONDS, _REPLAY_SECONDS_PER_BYTE * self._size)
        if self.engine is None or (self._room >= 0 and self._seconds < longest):
            self.journalled = self.journalled or bool(unsaved)
            return None, unsaved
        checkpoint = pack(self.engine.snapshot())
        self._size = self._room = len(checkpoint)
        self._seconds, self.journalled = 0.0, False
        return checkpoint, []


def _restored(checkpoint: bytes, journal: list[bytes]) -> Engine:
    """The stages in the journal have been accepted, whatever the limits are now."""
    engine = Engine.restore(unpack(checkpoint))
    for payload in journal:
        engine.push(Stage.from_dict(decode(payload, NO_LIMITS)[0], NO_LIMITS))
    return engine
