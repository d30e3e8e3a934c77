"""How long a trip takes. Every travel time of the dispatcher comes from `Travel.seconds`."""

from collections.abc import Sequence

import numpy as np

from streaming_mpm.dispatch.reports import Position
from streaming_mpm.model.arrays import Floats, Ints
from streaming_mpm.model.graphs import PointGraph

_FEW_CELLS = 2**16
"""Up to this many distances are measured sooner than a k-d tree is built."""


class Travel:
    """Trips go straight, at each worker's speed. A subclass may know better, as by road."""

    def seconds(self, trips: PointGraph, rows: Ints, cols: Ints, speeds: Floats) -> Floats:
        """Return a new array of the times from `trips.row_points[rows]` to `col_points[cols]`.

        `rows`, `cols` and `speeds` are broadcast against each other. A time of inf forbids the
        trip, as it does past `trips.max_distance`.
        """
        return trips.at(rows, cols) / speeds

    def legs(self, trips: PointGraph, speeds: Floats) -> Floats:
        """Return the time from each row to the column of the same number, for agreed trips.

        These cannot be forbidden, so one that has no time is taken to go straight.
        """
        each = np.arange(len(speeds))
        times = self.seconds(trips, each, each, speeds)
        if times.max(initial=0) < np.inf:
            return times
        return np.where(times < np.inf, times, Travel.seconds(self, trips, each, each, speeds))


def trips_between(
    origins: Sequence[Position],
    destinations: Sequence[Position],
    distance: str,
    max_distance: float | None = None,
) -> PointGraph:
    """Return the graph of the distances between positions, which must be of one kind."""
    some = origins[0] if origins else destinations[0] if destinations else Position((0, 0), False)
    rows, cols = (
        np.array([position.point for position in side], np.float64).reshape(-1, len(some.point))
        for side in (origins, destinations)
    )
    reach = np.inf if max_distance is None else max_distance
    return PointGraph(rows, cols, "haversine" if some.geographic else distance, reach)


def nearest_rows(trips: PointGraph, rows: Ints, cols: Ints) -> Ints:
    """Return, for each of `cols`, the one of `rows` that is nearest in a straight line."""
    found: Ints
    if len(rows) * len(cols) <= _FEW_CELLS:
        found = trips.at(rows[:, None], cols[None, :]).argmin(axis=0)
    else:
        from scipy.spatial import KDTree  # It is slow to import, and small fleets never need it.

        (origins, places), norm = trips.embedded, 1 if trips.distance == "manhattan" else 2
        tree = KDTree(origins[rows], balanced_tree=False)
        found = np.asarray(tree.query(places[cols], p=norm)[1], np.int64)
    return rows[found]


def distance_between(origin: Position, destination: Position, distance: str) -> float:
    return float(trips_between([origin], [destination], distance).dense()[0, 0])
