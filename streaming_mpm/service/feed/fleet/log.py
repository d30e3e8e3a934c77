"""Stores a feed's dispatcher as a log: a snapshot, then the records of what changed.

The log holds outcomes and not inputs, so loading it decides nothing again.
"""

from typing import Any

from streaming_mpm.dispatch.dispatcher import Dispatcher
from streaming_mpm.model.limits import Limits
from streaming_mpm.service.store.base import Store
from streaming_mpm.service.store.packing import pack, unpack

_LEAST_ROOM = 2**16
"""The records may outgrow a small snapshot by this many bytes, which saves rewriting it often."""
_POSITION_SECONDS = 60.0
"""Only a snapshot holds all positions, so one is due this often. More would cost more writes, and
leave fresher positions after a crash."""


class FleetLog:
    def __init__(self) -> None:
        self._records: list[dict[str, Any]] = []
        self._room = -1
        """The records may still grow by this many bytes."""
        self._moved_at: float | None = None
        """This is when the first position came that the log may lack."""

    @property
    def lacks_positions(self) -> bool:
        return self._moved_at is not None

    def load(self, store: Store, feed: str, limits: Limits) -> Dispatcher:
        entries = store.fleet(feed)
        if not entries:
            return Dispatcher(limits=limits)
        dispatcher = Dispatcher.restore(unpack(entries[0]), limits)
        for entry in entries[1:]:
            for record in unpack(entry):
                dispatcher.replay(record)
        self._room = max(len(entries[0]), _LEAST_ROOM) - sum(map(len, entries[1:]))
        return dispatcher

    def add(self, record: dict[str, Any] | None) -> None:
        if record is not None:
            self._records.append(record)

    def note_position(self, now: float) -> None:
        if self._moved_at is None:
            self._moved_at = now
        elif now > self._moved_at + _POSITION_SECONDS:
            self.require_snapshot()

    def require_snapshot(self) -> None:
        self._room = -1

    def save(self, dispatcher: Dispatcher) -> tuple[bytes | None, bool]:
        """Return the next entry, if one is due, and whether it replaces the earlier ones."""
        records, self._records = self._records, []
        entry = pack(records) if records and self._room >= 0 else None
        self._room -= len(entry or b"")
        if self._room >= 0:
            return entry, False
        snapshot = pack(dispatcher.snapshot())
        self._room, self._moved_at = max(len(snapshot), _LEAST_ROOM), None
        return snapshot, True
