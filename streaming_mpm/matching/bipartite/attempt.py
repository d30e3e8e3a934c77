"""One attempt at a two-sided request: from one start, with one tie epsilon."""

import numpy as np

from streaming_mpm.matching.bipartite import precision
from streaming_mpm.matching.bipartite.augment import (
    BAD_COST,
    OVERFLOW,
    PERSIST,
    QUIT_IF_UNDONE,
    SOLVED,
    STALE,
    scratch_size,
)
from streaming_mpm.matching.bipartite.discounted import DiscountLists
from streaming_mpm.matching.bipartite.phases import (
    COLUMNS_LEFT,
    GROWTH,
    MEASURE,
    ROWS,
    TOLERANCE_IN_EPSILONS,
    UNMEASURED,
    Result,
    run_phases,
)
from streaming_mpm.matching.bipartite.precision import Magnitudes
from streaming_mpm.matching.bipartite.repricing import reprice
from streaming_mpm.matching.costs.source import EDGES, PlainSource, source_of
from streaming_mpm.matching.costs.table import tabulated
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Discounts, Request, Start
from streaming_mpm.matching.primal_dual.changes import (
    Changes,
    all_changed,
    changes_since,
    previous_mates_of,
)
from streaming_mpm.matching.primal_dual.iterate import MAX_BID_IN_COSTS, PlainPrimalDual, PrimalDual
from streaming_mpm.matching.primal_dual.start import cold_start, warm_start
from streaming_mpm.matching.sparse.solve import DiscountedGraph, solve_edges, with_discounts
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints, Pairs, Tally
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import EdgeGraph, MatrixGraph

_NO_ROWS = NO_PAIRS.rows


class Attempt:
    """A request that is ready for the kernel, and the answer of the last start that succeeded.

    `from_nothing` and `from_start` return whether they succeeded. Their `effort` is `augment`'s.
    """

    current: PlainPrimalDual
    pairs: Pairs
    costs: Floats
    row_costs: Floats
    """The cost of each row's pair, or 0 for an unmatched row."""
    sizes: Magnitudes
    tally: Tally
    _prices: Floats
    """The prices that the start had."""
    _changes: Changes | None
    _max_bid: float

    def __init__(self, request: Request) -> None:
        if (graph := tabulated(request.graph)) is not request.graph:
            request = request.on_table(graph)
        self.request, self._source = request, source_of(graph)
        needs_mates = request.version or self._source[0] == EDGES
        self.previous_mates = previous_mates_of(request) if needs_mates else None
        """Set only for a list of edges, or for a stage that deltas may follow."""
        self._scale = precision.guess_scale(request)
        self.epsilon = precision.tie_epsilon(request, self._scale)
        """Each previous pair gets this much more off its cost."""
        self.shape = n_rows, _ = graph.shape
        rows = request.start.state.get("_rows", _NO_ROWS) if request.start else _NO_ROWS
        self._rows = rows if len(rows) == n_rows == rows.item(-1) + 1 else np.arange(n_rows)
        """0, 1, 2 and so on. Matchings that share this array are compared sooner."""

    def from_nothing(self, effort: int = PERSIST) -> bool:
        current, (n_rows, n_cols) = cold_start(self.request), self.shape
        self.current, self._changes, self._max_bid = current[:], None, 0.0
        self._prices = np.concatenate([current.v, current.u])  # Gains can pass through either.
        if self._source[0] == EDGES:
            outcome = self._on_edges()
        elif n_rows > n_cols and self.request.gain is None:
            outcome = self._from_columns(np.arange(n_cols), effort)
        else:
            outcome = self._run(ROWS, self._rows, effort)
        return outcome in (SOLVED, OVERFLOW)

    def from_start(
        self, start: Start | None, effort: int = PERSIST, is_repriced: bool = False
    ) -> bool:
        """This fails if the start is missing or given up, or if its duals cost too much precision.

        Under QUIT_IF_UNDONE, a start whose prices are stale gets a second try with new ones.
        """
        if start is None or not start.state:
            return False
        request, mates = self.request, self.previous_mates
        changes = mates and changes_since(request, start, mates.by_row, self.epsilon)
        current = warm_start(request, start, changes)
        if current is None or (is_repriced and not reprice(request.graph, PrimalDual(*current))):
            return False
        is_stored = start.col_map is None and not (is_repriced or (changes and len(changes.cols)))
        self.current, self._prices = current, start.state["v"] if is_stored else current[3].copy()
        self._changes = changes = None if is_repriced else changes
        self._max_bid = MAX_BID_IN_COSTS * self._scale
        if self._source[0] == EDGES:
            self._changes = changes or all_changed(current[0])
            outcome = self._on_edges()
        else:
            outcome = self._run(ROWS, changes.rows if changes else self._rows, effort)
        if outcome == SOLVED:
            return not precision.needs_cold_start(request, self.sizes, len(self.costs))
        is_undone = outcome == STALE and effort == QUIT_IF_UNDONE
        return is_undone and self.from_start(start, PERSIST, True)

    def adopt(self, optimal: PrimalDual) -> None:
        """Take an answer that was found in another way."""
        self.current, self._prices, self._changes, self._max_bid = optimal[:], optimal.v, None, 0.0
        self._run(MEASURE, _NO_ROWS, PERSIST)

    def _run(self, first: int, changed: Ints, effort: int) -> int:
        """Run the phases from `first` on, keep their answer, and return the outcome."""
        request, current = self.request, self.current
        discounts = request.discounts + request.previous + (request.penalty + self.epsilon,)
        phases = first, MEASURE, effort
        outcome, count, sizes, self.tally = self._call(
            phases, self._source, discounts, current, changed
        )
        if outcome == COLUMNS_LEFT:
            return self._from_columns(_NO_ROWS, effort)
        self.sizes, costs, mate = Magnitudes(*sizes), self.row_costs, current[0]
        if count == len(mate):
            self.pairs, self.costs = Pairs(self._rows, mate), costs
        else:
            [rows] = (mate != NONE).nonzero()
            self.pairs, self.costs = Pairs(rows, mate[rows]), costs[rows]
        return outcome

    def _from_columns(self, changed: Ints, effort: int) -> int:
        """Search from the columns, as the rows of the transpose, and then run the later phases."""
        request, transpose = self.request, transposed(self.request.graph)
        if isinstance(transpose, MatrixGraph):
            transpose = MatrixGraph(np.ascontiguousarray(transpose.matrix))
        source, side = source_of(transpose), PrimalDual(*self.current).transposed()[:]
        (rows, cols, amounts), (kept_rows, kept_cols) = request.discounts, request.previous
        discounts = cols, rows, amounts, kept_cols, kept_rows, request.penalty + self.epsilon
        outcome = self._call((ROWS, ROWS, effort), source, discounts, side, changed)[0]
        if outcome == SOLVED:
            return self._run(GROWTH, _NO_ROWS, PERSIST)
        self.pairs, self.costs, self.sizes = NO_PAIRS, np.empty(0), Magnitudes(*UNMEASURED)
        return outcome

    def _call(
        self,
        phases: tuple[int, int, int],
        source: PlainSource,
        discounts: DiscountLists,
        side: PlainPrimalDual,
        changed: Ints,
    ) -> Result:
        """Call `run_phases` from one side."""
        request, changes, n_rows = self.request, self._changes, len(side[0])
        known, self.row_costs = changes[2:] if changes else (_NO_ROWS, np.empty(n_rows))
        terms = float(request.penalty), self.epsilon, self._max_bid, request.gain is None
        size = scratch_size(source[0], n_rows, len(side[1]))
        scratch = np.empty(size + 4 * (len(discounts[0]) + len(discounts[3])))
        measured = self._prices, known, self.row_costs
        result = run_phases(phases, source, discounts, side, changed, terms, measured, scratch)
        if result[0] == BAD_COST:
            raise StageError("bad_number", "costs hold NaN, or the wrong infinity")
        return result

    def _on_edges(self) -> int:
        """Let `sparse` do what it can, and the phases the rest."""
        request, graph, mates = self.request, self.request.graph, self.previous_mates
        assert mates is not None and isinstance(graph, EdgeGraph)
        amount = float(request.penalty + self.epsilon)
        edges, changes = DiscountedGraph(graph, mates.by_row, mates.by_col, amount), self._changes
        if len(request.discounts.rows) or not mates.is_matching:
            edges = with_discounts(graph, _all_discounts(request, amount))
            changes = changes and changes._replace(known_costs=np.empty(len(self._rows)))
        tolerance = self.epsilon * TOLERANCE_IN_EPSILONS
        is_done = solve_edges(edges, PrimalDual(*self.current), changes, tolerance, self._scale)
        return self._run(GROWTH if is_done else ROWS, _NO_ROWS, PERSIST)


def _all_discounts(request: Request, amount: float) -> Discounts:
    """Return the request's discounts, and one of `amount` on each previous pair."""
    kept = Discounts(*request.previous, np.full(request.previous.size, amount))
    if not len(request.discounts.rows):
        return kept
    return Discounts._make(map(np.concatenate, zip(request.discounts, kept, strict=True)))
