"""Vertex ids: what stays the same from stage to stage while positions change."""

import weakref
from collections.abc import Mapping, Sequence
from itertools import compress, repeat
from operator import eq, itemgetter
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Flags, Ints

Id = str | int
_LATE_FRACTION = 32


class _Register(NamedTuple):
    """Finds ids through an ancestor's index. Each id gets a serial number when it joins."""

    first: Mapping[Id, int]
    later: Mapping[Id, int]
    serials: Ints
    """Of the ids that are here; they ascend."""
    issued: int = 0
    """Beyond the first ones."""

    def find(self, ids: Sequence[Id]) -> Ints:
        serials = np.maximum(_look_up(self.first, ids), _look_up(self.later, ids))
        positions = self.serials.searchsorted(serials)
        return np.where(self.serials.take(positions, mode="clip") == serials, positions, NONE)

    def replacing(self, stays: Flags, joining: Sequence[Id]) -> "_Register":
        serials = len(self.first) + self.issued + np.arange(len(joining))
        later = {**self.later, **dict(zip(joining, serials.tolist(), strict=True))}
        here = np.concatenate([self.serials[stays], serials])
        return _Register(self.first, later, here, self.issued + len(joining))


def _look_up(index: Mapping[Id, int], ids: Sequence[Id]) -> Ints:
    return np.fromiter(map(index.get, ids, repeat(NONE)), np.int64, len(ids))


class Ids:
    """The distinct ids of one side of a stage, in order. Never changed once made."""

    __slots__ = ("__weakref__", "_index", "_is_numbered", "_moves", "_register", "values")

    def __init__(self, values: Sequence[Id]) -> None:
        self.values = values if isinstance(values, range) else tuple(values)
        self._index: dict[Id, int] | None = None
        self._is_numbered: bool | None = None
        self._moves: tuple[weakref.ref[Ids], Ints | None] | None = None
        self._register: _Register | None = None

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
            self._index = dict(zip(self.values, range(len(self)), strict=True))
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

    def twin(self) -> "Ids":
        """The same ids and index, as another side: one object on both makes a stage general."""
        twin = Ids(self.values)
        twin._index, twin._is_numbered = self._index, self.is_numbered
        return twin

    def at(self, positions: Ints) -> list[Id]:
        listed: list[Any] = positions.tolist()
        if self.is_numbered:
            return listed
        return (
            list(itemgetter(*listed)(self.values)) if len(listed) > 1 else [self[k] for k in listed]
        )

    def find(self, ids: Sequence[Id]) -> Ints:
        """The position of each of `ids`; NONE for those that are not here."""
        if not ids:
            return NO_PAIRS.rows
        if self._index is None and self._register is not None:
            return self._register.find(ids)
        return _look_up(self.index, ids)

    def replacing(self, leaving: Ints, joining: Sequence[Id]) -> tuple["Ids", Ints]:
        """The ids that are not at the positions `leaving`, then `joining`; and the new position of
        each old one, NONE for those at `leaving`. Looks up only the ids that join."""
        stays = np.ones(len(self), np.bool_)
        stays[leaving] = False
        old_to_new = stays.cumsum() - 1
        old_to_new[leaving] = NONE
        stayed = compress(self.values, stays.tobytes()) if len(leaving) else self.values
        result = Ids((*stayed, *joining))
        register = self._register or _Register(self.index, {}, np.arange(len(self)))
        if len(register.later) * _LATE_FRACTION < len(result):
            result._register = register.replacing(stays, joining)
        by_id, before = old_to_new.copy(), self.find(joining)
        back = np.flatnonzero(before != NONE)
        by_id[before[back]] = len(result) - len(joining) + back
        self._moves = weakref.ref(result), by_id
        return result, old_to_new

    def old_to_new(self, other: "Ids") -> Ints | None:
        """Where each of these ids is in `other` (NONE if it left); None if both are the same."""
        if self is other:
            return None
        last = self._moves
        if last is None or last[0]() is not other:
            old_to_new = None if self._equals(other) else other.find(self.values)
            last = self._moves = (weakref.ref(other), old_to_new)
        return last[1]

    def _equals(self, other: "Ids") -> bool:
        if type(self.values) is type(other.values):
            return self.values is other.values or self.values == other.values
        return len(self) == len(other) and tuple(self.values) == tuple(other.values)

    def remap(self, positions: Ints, other: "Ids") -> Ints:
        """`positions` among these ids as positions in `other`; NONE for ids that left."""
        old_to_new = self.old_to_new(other)
        return positions if old_to_new is None else old_to_new[positions]


def numbered(count: int) -> Ids:
    """The default ids 0, 1, …"""
    return Ids(range(count))
