"""Vertex ids: what stays the same from stage to stage while positions change."""

import weakref
from collections.abc import Mapping, Sequence
from itertools import compress, count, repeat
from operator import eq, itemgetter
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Flags, Ints, find_sorted

Id = str | int
_IDS_PER_LATE_ID = 32
"""An index is built afresh once more than one id in this many has joined since the last time. Until
then each delta copies the map of the ids that joined, so a higher value makes that copy smaller and
rebuilds more often."""


class _SerialIndex(NamedTuple):
    """Finds ids after a run of deltas, without a new map from every id to its position.

    Each id gets a serial number when it joins. Ids keep their order, so an id's position is the
    rank of its serial number among those of the ids that are still there.
    """

    first: Mapping[Id, int]
    """The serial numbers of the ids that were there when the last full index was built."""
    later: Mapping[Id, int]
    """The serial numbers of the ids that have joined since."""
    serials: Ints
    """The serial numbers of the current ids, ascending."""
    issued: int = 0
    """How many serial numbers have been given out after those in `first`."""

    def find(self, ids: Sequence[Id]) -> Ints:
        serials = np.maximum(_look_up(self.first, ids), _look_up(self.later, ids))
        return find_sorted(self.serials, serials)

    def replacing(self, stays: Flags, joining: Sequence[Id]) -> "_SerialIndex":
        serials = len(self.first) + self.issued + np.arange(len(joining))
        later = {**self.later, **dict(zip(joining, serials.tolist(), strict=True))}
        here = np.concatenate([self.serials[stays], serials])
        return _SerialIndex(self.first, later, here, self.issued + len(joining))


def _look_up(index: Mapping[Id, int], ids: Sequence[Id]) -> Ints:
    return np.fromiter(map(index.get, ids, repeat(NONE)), np.int64, len(ids))


class Ids:
    """The distinct ids of one side of a stage, in order.

    `values` never changes. The private attributes hold lookups that are computed on first use.
    """

    __slots__ = (
        "__weakref__",
        "_everyone",
        "_index",
        "_is_numbered",
        "_last_remap",
        "_serial_index",
        "values",
    )

    def __init__(self, values: Sequence[Id]) -> None:
        self.values = values if isinstance(values, range) else tuple(values)
        self._everyone: Ints | None = None
        self._index: dict[Id, int] | None = None
        self._is_numbered: bool | None = None
        self._last_remap: tuple[weakref.ref[Ids], Ints | None] | None = None
        self._serial_index: _SerialIndex | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, position: int | np.integer[Any]) -> Id:
        return self.values[position]

    def __reduce__(self) -> tuple[type["Ids"], tuple[Sequence[Id]]]:
        return Ids, (self.values,)

    @property
    def index(self) -> Mapping[Id, int]:
        """The position of each id."""
        if self._index is None:
            self._index = dict(zip(self.values, count()))
        return self._index

    @property
    def is_numbered(self) -> bool:
        """Whether each id is its own position."""
        if self._is_numbered is None:
            values, everyone = self.values, range(len(self))
            self._is_numbered = values == everyone or (
                values[-1:] == (len(self) - 1,) and all(map(eq, values, everyone))
            )
        return self._is_numbered

    def at(self, positions: Ints) -> list[Id]:
        return list(self.pick(positions))

    def pick(self, positions: Ints) -> Sequence[Id]:
        """Return the ids at these positions, in whichever kind of sequence is quickest to make."""
        if positions is self._everyone:
            return self.values
        listed: list[Any] = positions.tolist()
        if len(listed) < 2:
            return [self.values[k] for k in listed]
        if listed[-1] + 1 == len(listed) == len(self.values) and listed == [*range(len(listed))]:
            self._everyone = positions  # A feed's matchings share this array while all rows match.
        return listed if self.is_numbered else itemgetter(*listed)(self.values)

    def others(self, positions: Ints) -> Ints:
        """Return the positions that are not among these."""
        if positions is self._everyone:
            return NO_PAIRS.rows
        is_free = np.empty(len(self.values), np.bool_)
        is_free.fill(True)
        is_free[positions] = False
        return is_free.nonzero()[0]

    def find(self, ids: Sequence[Id]) -> Ints:
        """Return the position of each of `ids`, or NONE for those that are not here."""
        if not ids:
            return NO_PAIRS.rows
        if self._index is None and self._serial_index is not None:
            return self._serial_index.find(ids)
        return _look_up(self.index, ids)

    def replacing(self, leaving: Ints, joining: Sequence[Id]) -> tuple["Ids", Ints]:
        """Remove the ids at the positions `leaving`, and append `joining`.

        Returns the new ids and each old id's new position, which is NONE for those at `leaving`.
        Only the ids that join are looked up.
        """
        stays = np.ones(len(self), np.bool_)
        stays[leaving] = False
        old_to_new = stays.cumsum() - 1
        old_to_new[leaving] = NONE
        stayed = compress(self.values, stays.tobytes()) if len(leaving) else self.values
        result = Ids((*stayed, *joining))
        serial_index = self._serial_index or _SerialIndex(self.index, {}, np.arange(len(self)))
        if len(serial_index.later) * _IDS_PER_LATE_ID < len(result):
            result._serial_index = serial_index.replacing(stays, joining)
        by_id, before = old_to_new.copy(), self.find(joining)
        back = np.flatnonzero(before != NONE)
        by_id[before[back]] = len(result) - len(joining) + back
        self._last_remap = weakref.ref(result), by_id
        return result, old_to_new

    def old_to_new(self, other: "Ids") -> Ints | None:
        """Return each id's position in `other` (NONE if it left), or None if the two are equal."""
        if self is other:
            return None
        last = self._last_remap
        if last is None or last[0]() is not other:
            old_to_new = None if self._equals(other) else other.find(self.values)
            last = self._last_remap = (weakref.ref(other), old_to_new)
        return last[1]

    def _equals(self, other: "Ids") -> bool:
        if type(self.values) is type(other.values):
            return self.values is other.values or self.values == other.values
        return len(self) == len(other) and tuple(self.values) == tuple(other.values)

    def remap(self, positions: Ints, other: "Ids") -> Ints:
        """Translate `positions` among these ids to positions in `other`, or NONE if they left."""
        old_to_new = self.old_to_new(other)
        return positions if old_to_new is None else old_to_new[positions]
