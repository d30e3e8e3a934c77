"""The cheapest matching of every size, from one run.

From the empty matching, with equal duals, the cap rises through them all. An edge that is no
candidate must have had no negative slack at *any* of them, so it is priced against the highest
dual that each of its ends ever had. If that finds new edges, the run is repeated with them.
"""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import kernel
from streaming_mpm.matching.general.candidates import CandidateEdges, first_candidates
from streaming_mpm.matching.general.events import advance, flush_duals
from streaming_mpm.matching.general.forest import BlossomForest, Records, new_forest
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.pricing import Pricer
from streaming_mpm.matching.general.search import clear_events, start_rising, stuck_labels
from streaming_mpm.matching.general.units import (
    HIGHEST_CAP,
    PRECISE_BITS,
    coarser_exponent,
    exponent_for,
    finest_exponent,
    typical_exponent,
)
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import NONE, Ints, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, MatrixGraph

_SEEDS = 16
"""As `candidates.SEEDS`, but more, since a sweep that lacks an edge is run again from the start."""
_FIRST_ADDED = 64
"""How many edges pricing may add at a vertex after the first run. It doubles with each run."""


class Sweep(NamedTuple):
    """From size k to k + 1, `mate[vertices[t]] = mates[t]` for t in `bounds[k]:bounds[k + 1]`.

    In a two-sided graph column j is the vertex `n_rows + j`.
    """

    bounds: Ints
    vertices: Ints
    mates: Ints
    n_rows: int = 0
    """The number of rows of a two-sided graph, and 0 for a general one."""

    def matching(self, size: int) -> Pairs:
        """Return the cheapest matching with `size` pairs, for a size below `len(bounds)`."""
        stop = self.bounds[size]
        vertices, last = np.unique(self.vertices[:stop][::-1], return_index=True)
        mates = self.mates[:stop][::-1][last]
        return Pairs(vertices, mates - self.n_rows).take(vertices < mates)


class _SweepRun(NamedTuple):
    steps: list[tuple[Ints, Ints]]
    """The vertices that each augmentation gave a new mate, and those mates."""
    peaks: Ints
    """The highest dual that each vertex had."""
    forest: BlossomForest
    overflowed: bool
    """Whether the cap reached HIGHEST_CAP in this unit."""


def sweep(graph: Graph) -> Sweep:
    """Return the cheapest matching of every size, in O(n) for each on top of the search.

    Two-sided points are made a matrix.
    """
    general = _as_general(graph)
    candidates = first_candidates(Request(general), seeds=_SEEDS)
    exponent = _first_exponent(candidates)
    steps: list[tuple[Ints, Ints]] = []
    while True:
        candidates, run = _priced_run(candidates, exponent)
        steps = _continued(steps, run.steps, general.shape[0])
        if not run.overflowed:
            break
        exponent = coarser_exponent(general, np.empty(0), exponent)
    bounds = np.cumsum([0, *(len(vertices) for vertices, _ in steps)])
    vertices, mates = np.concatenate([np.empty((2, 0), np.int64), *steps], axis=1)
    return Sweep(bounds, vertices, mates, graph.shape[0] if graph.two_sided else 0)


def _as_general(graph: Graph) -> Graph:
    if not graph.two_sided:
        return graph
    n_rows, n_cols = graph.shape
    count = n_rows + n_cols
    if isinstance(graph, EdgeGraph) or count**2 > 16 * n_rows * n_cols:
        rows, cols, costs = graph.edges()
        return EdgeGraph.from_sorted(Edges(rows, cols + n_rows, costs), (count, count), False)
    matrix = np.full((count, count), np.inf)
    matrix[:n_rows, n_rows:] = graph.dense()
    matrix[n_rows:, :n_rows] = matrix[:n_rows, n_rows:].T
    return MatrixGraph(matrix, False)


def _first_exponent(candidates: CandidateEdges) -> int:
    """Return a unit fine enough for the smallest cost, which is some matching's whole total."""
    costs = candidates.costs
    smallest = np.abs(costs[costs != 0]).min(initial=np.finfo(np.float64).max)
    exponent = min(typical_exponent(costs), exponent_for(smallest, PRECISE_BITS - 2))
    return max(exponent, finest_exponent(costs))


def _priced_run(candidates: CandidateEdges, exponent: int) -> tuple[CandidateEdges, _SweepRun]:
    if candidates.rest_bounds is None:
        return candidates, _run(candidates, exponent)
    count = candidates.graph.shape[0]
    pricer = Pricer(candidates.graph, candidates.rest_bounds, exponent)
    flat, most = nest(new_forest(count)), _FIRST_ADDED
    while True:
        run = _run(candidates, exponent)
        known, most = len(candidates.rows), min(most, count)
        degree = int(np.bincount(np.append(candidates.rows, candidates.cols)).max(initial=0))
        found = pricer.violated(run.peaks, flat, min(most + degree, count))
        candidates = candidates.plus(found)
        if not run.overflowed and (labels := stuck_labels(run.forest)) is not None:
            candidates = candidates.plus(pricer.growth_edges(run.forest, labels, most))
        if len(candidates.rows) == known:
            return candidates, run
        most *= 2


def _run(candidates: CandidateEdges, exponent: int) -> _SweepRun:
    count, units = candidates.graph.shape[0], candidates.units(exponent)
    adjacency, forest = candidates.adjacency(exponent), new_forest(count)
    cap = min(int(units.min(initial=2 * HIGHEST_CAP)) // 2, HIGHEST_CAP)
    forest.vertices["dual"] = cap
    nest(forest)
    clear_events(forest, cap)
    start_rising(forest, cap)
    mates, peaks, changed = np.full(count, NONE), np.full(count, cap), np.empty(count, np.int64)
    steps, overflowed = [], False
    for trees in range(count - 2, -1, -2):
        overflowed = advance(forest, adjacency, HIGHEST_CAP - cap, trees)
        flush_duals(forest)
        vertices = changed[: _record_step(forest.vertices, mates, peaks, changed)].copy()
        if not len(vertices):
            break
        steps.append((vertices, mates[vertices]))
    return _SweepRun(steps, peaks, forest, overflowed)


def _continued(
    fine: list[tuple[Ints, Ints]], coarse: list[tuple[Ints, Ints]], count: int
) -> list[tuple[Ints, Ints]]:
    """Return the steps of a run in a fine unit, then those of a longer run in a coarser one."""
    if not fine or len(coarse) <= len(fine):
        return fine or coarse
    before, after = np.full((2, count), NONE)
    for mates, steps in ((before, fine), (after, coarse[: len(fine) + 1])):
        for vertices, new in steps:
            mates[vertices] = new
    changed = np.flatnonzero(before != after)
    return [*fine, (changed, after[changed]), *coarse[len(fine) + 1 :]]


@kernel
def _record_step(vertices: Records, mates: Ints, peaks: Ints, changed: Ints) -> int:
    """Bring `mates` and `peaks` up to date, and list the vertices whose mates changed."""
    count = 0
    for vertex in range(len(vertices)):
        peaks[vertex] = max(peaks[vertex], vertices[vertex].dual)
        if mates[vertex] != vertices[vertex].mate:
            mates[vertex], changed[count] = vertices[vertex].mate, vertex
            count += 1
    return count
