"""The road times that a router has given. Reading them asks it nothing."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from streaming_mpm.dispatch.travel import Travel
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, distinct, find_sorted
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.router import Table, places_of

_ENOUGH_TRIES = 8
"""A place is judged by its known trips once it has so many. Fewer would misjudge more places."""


class RoadTimes(Travel):
    """Times between places, as `router.places_of` numbers them. Other trips go straight.

    `speed` is the usual speed. A slower worker takes longer in proportion, and a faster one is held
    to the pace of the road.
    """

    def __init__(self) -> None:
        self.speed = 1.0
        self._margin = 0.0
        self.clear()

    def clear(self) -> None:
        self.off_map: set[int] = set()
        """These places are near no road, so their trips always go straight."""
        self._places = np.empty(0, np.int64)
        self._cells = np.empty(0, np.int64)
        """Each known trip is origin × `len(_places)` + destination. Both arrays are sorted."""
        self._times = np.empty(0)
        self._no_exit = self._no_entry = np.empty(0, np.int64)
        """Most of the known trips from, or to, these places have no route."""

    def seconds(self, trips: PointGraph, rows: Ints, cols: Ints, speeds: Floats) -> Floats:
        """A trip that is not known is also forbidden if one of its ends seems to be cut off."""
        straight = super().seconds(trips, rows, cols, speeds)
        if trips.distance != "haversine":
            return straight
        origins, ends = places_of(trips.row_points[rows]), places_of(trips.col_points[cols])
        known = self.between(origins, ends)
        is_cut_off = _among(self._no_exit, origins) | _among(self._no_entry, ends)
        is_on_map = ~(self.is_off_map(origins) | self.is_off_map(ends))
        times = straight + np.where(is_on_map, np.where(is_cut_off, np.inf, self._margin), 0)
        is_known = is_on_map & ~np.isnan(known) & (straight < np.inf)
        return np.where(is_known, known * self.slowness(speeds), times)

    def slowness(self, speeds: Floats) -> Floats:
        return np.maximum(self.speed / speeds, 1)

    def between(self, origins: Ints, destinations: Ints) -> Floats:
        """Return the router's times, or NaN. The two are broadcast against each other."""
        rows, cols = _find(self._places, origins), _find(self._places, destinations)
        cells = np.where((rows == NONE) | (cols == NONE), NONE, rows * len(self._places) + cols)
        times = np.full(cells.shape, np.nan)
        slots = _find(self._cells, cells)
        times[slots != NONE] = self._times[slots[slots != NONE]]
        return np.where(origins == destinations, 0.0, times)

    def is_off_map(self, places: Ints) -> Flags:
        return np.isin(places, list(self.off_map))

    def with_margin(self, seconds: float) -> Self:
        """Return a view in which each trip that is not known takes so much longer."""
        view = copy(self)
        view._margin = seconds
        return view

    def use_places(self, places: Ints) -> None:
        """Make room for the trips between these places, and forget all others."""
        places = distinct(places)
        moved = _find(places, self._places)
        rows, cols = (moved[ends] for ends in np.divmod(self._cells, len(self._places) or 1))
        stays = (rows != NONE) & (cols != NONE)
        self._cells, self._times = (rows * len(places) + cols)[stays], self._times[stays]
        self._places = places
        self.off_map = self.off_map.intersection(places.tolist())

    def add(self, tables: Sequence[Table]) -> None:
        """Record the router's answers, whose places must be in use."""
        places, cells, times = self._places, [self._cells], [self._times]
        for block, seconds in tables:
            rows, cols = (_find(places, side) for side in block)
            cells.append((rows[:, None] * len(places) + cols).ravel())
            times.append(seconds.ravel())
        self._cells, first = np.unique(np.concatenate(cells), return_index=True)
        self._times = np.concatenate(times)[first]
        self._no_exit, self._no_entry = map(self._cut_off, np.divmod(self._cells, len(places) or 1))

    def _cut_off(self, ends: Ints) -> Ints:
        tries = np.bincount(ends, minlength=len(self._places))
        failures = np.bincount(ends[self._times == np.inf], minlength=len(self._places))
        return self._places[(tries >= _ENOUGH_TRIES) & (2 * failures > tries)]


def _find(keys: Ints, sought: Ints) -> Ints:
    return find_sorted(keys, sought.ravel()).reshape(sought.shape)


def _among(keys: Ints, sought: Ints) -> Flags:
    return np.not_equal(_find(keys, sought), NONE)
