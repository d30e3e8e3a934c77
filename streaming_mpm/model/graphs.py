"""The three ways to hold a stage's costs: a matrix, a list of edges, or points.

Rows are workers and columns are tasks. In a general graph (`two_sided` false) both are the
nodes, costs are symmetric, and no node pairs with itself. Past `Stage.problem`, costs are always
to be minimised and `inf` is a forbidden pair.

A graph's fields and arrays are not changed after it is made, except that a caller may reuse the
memory of a matrix once its stage has been answered. `size` and `embedded` are computed on first
use. Transposes and k-d trees are kept apart from the graph, in `matching.costs.cache`.
"""

from dataclasses import field, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs, spans
from streaming_mpm.model.edge_buffer import EdgeBuffer
from streaming_mpm.model.records import lazy, open_record
from streaming_mpm.model.versions import Version

EARTH_RADIUS_METRES = 6_371_008.8
DISTANCES = ("euclidean", "manhattan", "haversine")
_MOST_REMEMBERED = 1000
"""The places of up to this many tasks are remembered, which takes at most 40 kB a stage."""


class Edges(NamedTuple):
    """Pairs with their costs, sorted by row, then column. General pairs have row < col."""

    rows: Ints
    cols: Ints
    costs: Floats

    def take(self, which: Flags | Ints) -> "Edges":
        return Edges(self.rows[which], self.cols[which], self.costs[which])


class GraphDiff(NamedTuple):
    """What a delta did to its base graph. Each tuple has the rows first and then the columns."""

    old_to_new: tuple[Ints | None, Ints | None]
    """Each old vertex's new position, or NONE if it left. None means that the whole side stayed."""
    touched: tuple[Ints, Ints]
    """The new positions of the vertices that joined or moved, and of the rows with edited edges."""
    edges: Edges | None
    """The edited edges, at their new positions and as given. A cost of inf removes its edge."""


@open_record
class _Versioned:
    """These fields describe one graph's exact costs, so `dataclasses.replace` resets them."""

    version: Version | None = field(default=None, init=False, repr=False)
    negation_of: "Graph | None" = field(default=None, init=False, repr=False)
    """The graph that has the same pairs at the opposite costs, if the two share a cache."""

    def with_version(self, version: Version | None, negation_of: "Graph | None" = None) -> Self:
        """Return a copy that shares this graph's arrays and has these fields set."""
        graph = object.__new__(type(self))
        vars(graph).update(vars(self), version=version, negation_of=negation_of)
        return graph


@open_record
class MatrixGraph(_Versioned):
    """A cost for every row and column."""

    matrix: Floats
    """This may be the caller's own memory. A general graph's diagonal is `inf`."""
    two_sided: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def at(self, rows: Ints, cols: Ints) -> Floats:
        return self.matrix[rows, cols]

    def dense(self) -> Floats:
        return self.matrix

    def edges(self) -> Edges:
        allowed = np.isfinite(self.matrix)
        rows, cols = np.nonzero(allowed if self.two_sided else np.triu(allowed, 1))
        return Edges(rows, cols, self.matrix[rows, cols])

    def take(self, rows: Ints, cols: Ints) -> "MatrixGraph":
        """Return the subgraph on these vertices. Rows may repeat; if general, rows == cols."""
        return MatrixGraph(self.matrix[np.ix_(rows, cols)], self.two_sided)


@open_record
class EdgeGraph(_Versioned):
    """Row i's edges are `cols[start[i]:stop[i]]`, ascending, and the same slice of `costs`.

    The slices need not touch or be in order, so a delta can replace a row and share the others.
    A general pair is held once, in the row of its lower node.
    """

    start: Ints
    stop: Ints
    cols: Ints
    costs: Floats
    n_cols: int
    two_sided: bool = True
    buffer: EdgeBuffer | None = field(default=None, init=False, repr=False)
    """The storage that `cols` and `costs` view, if edits made this graph. Later edits append to it,
    past the slots that this graph sees. `dataclasses.replace` resets this field."""

    @classmethod
    def from_buffer(
        cls, start: Ints, stop: Ints, buffer: EdgeBuffer, n_cols: int, two_sided: bool
    ) -> "EdgeGraph":
        """Build a graph that views the slots of `buffer` that are in use now."""
        graph = cls(start, stop, *buffer.filled(), n_cols, two_sided)
        vars(graph)["buffer"] = buffer
        return graph

    @classmethod
    def from_sorted(cls, edges: Edges, shape: tuple[int, int], two_sided: bool) -> "EdgeGraph":
        bounds = np.searchsorted(edges.rows, np.arange(shape[0] + 1))
        return cls(bounds[:-1], bounds[1:], edges.cols, edges.costs, shape[1], two_sided)

    @classmethod
    def from_distinct(cls, edges: Edges, shape: tuple[int, int], two_sided: bool) -> "EdgeGraph":
        """Build a graph from distinct pairs in any order. General pairs may face either way."""
        pairs = Pairs(edges.rows, edges.cols)
        rows, cols = pairs if two_sided else pairs.upper()
        order = np.argsort(rows * shape[1] + cols, kind="stable")
        return cls.from_sorted(Edges(rows, cols, edges.costs).take(order), shape, two_sided)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.start), self.n_cols

    @lazy
    def size(self) -> int:
        """The number of edges."""
        return int(self.stop.sum() - self.start.sum())

    def slots(self, rows: Ints, cols: Ints) -> Ints:
        """Return each pair's index in `cols` and `costs`, or NONE, by vectorised binary search."""
        if not self.two_sided:
            rows, cols = Pairs(rows, cols).upper()
        if not len(self.cols):
            return np.full(len(rows), NONE)
        low, stop = self.start[rows], self.stop[rows]
        high = stop
        for _ in range(int((stop - low).max(initial=0)).bit_length()):
            middle = (low + high) >> 1
            below = (self.cols.take(middle, mode="clip") < cols) & (low < high)
            low, high = np.where(below, middle + 1, low), np.where(below, high, middle)
        return np.where((low < stop) & (self.cols.take(low, mode="clip") == cols), low, NONE)

    def at(self, rows: Ints, cols: Ints) -> Floats:
        slots = self.slots(rows, cols)
        costs = np.full(len(slots), np.inf)
        costs[slots != NONE] = self.costs[slots[slots != NONE]]
        return costs

    def dense(self) -> Floats:
        rows, cols, costs = self.edges()
        matrix = np.full(self.shape, np.inf)
        matrix[rows, cols] = costs
        if not self.two_sided:
            matrix[cols, rows] = costs
        return matrix

    def edges_of(self, rows: Ints) -> Edges:
        """Return the edges held in `rows`, which are numbered 0, 1, … in the result."""
        count = self.stop[rows] - self.start[rows]
        slots = spans(self.start[rows], count)
        return Edges(np.repeat(np.arange(len(rows)), count), self.cols[slots], self.costs[slots])

    def edges(self) -> Edges:
        return self.edges_of(np.arange(len(self.start)))

    def finite(self) -> "EdgeGraph":
        """Return the graph without the edges whose cost is not finite."""
        edges = self.edges()
        kept = edges.take(np.isfinite(edges.costs))
        return EdgeGraph.from_sorted(kept, self.shape, self.two_sided)

    def take(self, rows: Ints, cols: Ints) -> "EdgeGraph":
        position = np.full(self.n_cols, NONE)
        position[cols] = np.arange(len(cols))
        held = self.edges_of(rows)
        renumbered = held._replace(cols=position[held.cols])
        edges = renumbered.take(renumbered.cols != NONE)
        return EdgeGraph.from_distinct(edges, (len(rows), len(cols)), self.two_sided)


@open_record
class PointGraph(_Versioned):
    """A pair costs `sign` × the distance of its points, and is forbidden past `max_distance`."""

    row_points: Floats
    col_points: Floats
    """Each row of these arrays is a point. A general graph has the same array on both sides."""
    distance: str = "euclidean"
    max_distance: float = np.inf
    two_sided: bool = True
    sign: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_points), len(self.col_points)

    @lazy
    def embedded(self) -> tuple[Floats, Floats]:
        """Row and column points in the space where distances are measured.

        Haversine points lie on the unit sphere, where an arc grows with its straight chord.
        """
        if self.distance != "haversine":
            return self.row_points, self.col_points
        rows = _on_sphere(self.row_points)
        if not self.two_sided:
            return rows, rows
        if len(self.col_points) > _MOST_REMEMBERED:
            return rows, _on_sphere(self.col_points)
        return rows, _remembered_on_sphere(np.asarray(self.col_points, np.float64).tobytes())

    def swapped(self) -> "PointGraph":
        """Return the graph with its rows and columns exchanged."""
        graph = replace(self, row_points=self.col_points, col_points=self.row_points)
        vars(graph)["embedded"] = self.embedded[::-1]
        return graph

    def negated(self) -> "PointGraph":
        """Return the graph with the sign of every allowed cost reversed."""
        graph = replace(self, sign=-self.sign)
        vars(graph)["embedded"] = self.embedded
        return graph

    def at(self, rows: Ints, cols: Ints) -> Floats:
        """Return the pairs' costs. `rows` and `cols` are broadcast against each other."""
        length = np.zeros(np.broadcast_shapes(rows.shape, cols.shape))
        for here, there in zip(self.embedded[0].T, self.embedded[1].T, strict=True):
            gap = here[rows] - there[cols]
            length += np.abs(gap) if self.distance == "manhattan" else gap * gap
        if self.distance != "manhattan":
            length = np.sqrt(length)
        if self.distance == "haversine":
            length = 2 * EARTH_RADIUS_METRES * np.arcsin(np.minimum(length / 2, 1))
        forbidden = length > self.max_distance
        if not self.two_sided:
            forbidden |= rows == cols
        return np.where(forbidden, np.inf, self.sign * length)

    def dense(self) -> Floats:
        n_rows, n_cols = self.shape
        return self.at(np.arange(n_rows)[:, None], np.arange(n_cols)[None, :])

    def edges(self) -> Edges:
        return MatrixGraph(self.dense(), self.two_sided).edges()

    def take(self, rows: Ints, cols: Ints) -> "PointGraph":
        row_points = self.row_points[rows]
        col_points = self.col_points[cols] if self.two_sided else row_points
        return replace(self, row_points=row_points, col_points=col_points)


Graph = MatrixGraph | EdgeGraph | PointGraph


@lru_cache(32)
def _remembered_on_sphere(degrees: bytes) -> Floats:
    """Tasks often stand still, as stops and shops do, and sines take a tenth of a small stage."""
    return _on_sphere(np.frombuffer(degrees).reshape(-1, 2))


def _on_sphere(degrees: Floats) -> Floats:
    angles, points = degrees * (np.pi / 180), np.empty((len(degrees), 3))
    cosines, sines = np.cos(angles), np.sin(angles)
    np.multiply(cosines[:, 0], cosines[:, 1], points[:, 0])
    np.multiply(cosines[:, 0], sines[:, 1], points[:, 1])
    points[:, 2] = sines[:, 0]
    return points
