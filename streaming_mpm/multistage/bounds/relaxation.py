"""The stream's linear program on candidate pairs, solved roughly for the sake of its prices.

The variables are each candidate's share and each vertex's idle room. The constraints, in order:

- each vertex's shares and idle room add up to its room;
- each side of each stage has as much idle room as its matchings leave;
- a share that grows from one stage to the next pays the penalty on the growth;
- an odd set holds no more than it can.

Nothing here needs to be accurate: `lagrangian` makes a valid bound of any prices.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from streaming_mpm.matching.lp.sparse_pdhg import SaddleProblem, SparseIterate, run_pdhg
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.multistage.bounds.lagrangian import Prices
from streaming_mpm.multistage.bounds.odd_sets import OddSets
from streaming_mpm.multistage.bounds.terms import SideConstraints, StageTerms
from streaming_mpm.multistage.polling import Poll
from streaming_mpm.multistage.stream_pairs import StreamPairs

TRACE = 1e-3
"""A share below this counts as 0, since the solver leaves small remainders."""


class Relaxation:
    """The linear program and its latest solution, kept while candidates and odd sets change.

    Its arrays are replaced and never changed, so a shallow copy is independent of it.
    """

    _idle: Floats

    def __init__(
        self,
        terms: Sequence[StageTerms],
        penalty: float,
        start: StreamPairs,
        duals: Floats,
        unit: float,
    ) -> None:
        """Starts from one matching for each stage, and a price for each vertex."""
        self._terms, self._penalty, self._unit = terms, penalty, unit
        self._fees, self._rebates = start.charges(penalty)
        self.candidates, vertices = start, start.vertices
        self.shares: Floats = np.ones(len(start.keys))
        self._growth_prices = np.zeros(len(start.keys))
        self._odd_sets = OddSets.none(vertices.count)
        self._built: SaddleProblem | None = None
        self.general = not all(stage.problem.two_sided for stage in terms)
        sides = [side for stage in terms for side in _sides(stage)]
        self._room = np.concatenate([side.room for side in sides])
        self._side = np.repeat(np.arange(len(sides)), [len(side.room) for side in sides])
        self._spare = np.array([side.spare or 0 for side in sides], np.float64)
        self._lay_idle_room(sides, start)
        caps = np.full(len(sides), -np.inf)
        np.maximum.at(caps, self._side, duals - np.concatenate([s.unmatched_cost for s in sides]))
        self._duals = np.concatenate([duals, np.where(self._spare > 0, caps, 0.0)])
        """The duals of the vertices, and then those of the sides."""

    def used(self) -> Ints:
        """Return the keys of the candidates that have a share."""
        return self.candidates.keys[self.shares > TRACE]

    def move_to(self, candidates: StreamPairs) -> None:
        """Change the candidates. New ones start with no share, and growth priced half way."""
        old = self.candidates.find(candidates.keys)
        self.shares = np.append(self.shares, 0.0)[old]
        self._fees, self._rebates = candidates.charges(self._penalty)
        halves = self._rebates * 0.5
        self._growth_prices = np.where(old == NONE, halves, np.append(self._growth_prices, 0)[old])
        self.candidates, self._built = candidates, None

    def improve(self, steps: int, poll: Poll, pull: Floats | None = None) -> int:
        """Take `steps` steps, and return how many nonzeros they read.

        A stage's `pull` × each share is taken off the costs, which drives shares to 0 or 1.
        """
        if self.general:
            self._renew_odd_sets()
        if self.general or self._built is None:
            self._built = self._saddle()
        saddle, later = self._built, self._links()[1]
        x = np.concatenate([self.shares, self._idle])
        y = np.concatenate([self._duals, self._growth_prices[later], self._odd_sets.prices])
        if pull is not None:
            costs = saddle.costs.copy()
            costs[: len(self.shares)] -= pull[self.candidates.stage] * self.shares
            saddle = saddle._replace(costs=costs)
        x, y, unit = run_pdhg(saddle, SparseIterate(x, y, self._unit), steps, poll)
        self._unit = unit if pull is None else self._unit
        self.shares, self._idle = np.split(x, [len(self.shares)])
        self._growth_prices = self._growth_prices.copy()
        self._duals, self._growth_prices[later], prices = np.split(
            y, np.cumsum([len(self._duals), len(later)])
        )
        self._odd_sets = self._odd_sets._replace(prices=prices)
        return steps * len(saddle.rows)

    def prices(self) -> list[Prices]:
        """Return each stage's multipliers in the present solution."""
        vertices = self.candidates.vertices
        odd_sets = self._odd_sets.take(self._odd_sets.prices > 0)
        prices = []
        for t, terms in enumerate(self._terms):
            first, stop = vertices.first_col[t], vertices.first[t + 1]
            cols = self._duals[first:stop]
            cap = self._duals[vertices.count + 2 * t] if terms.rows.spare else None
            among = None if terms.problem.two_sided else odd_sets.among(first, stop)
            prices.append(Prices(np.minimum(cols, terms.cols.cap(cols)), cap, among))
        return prices

    def _lay_idle_room(self, sides: Sequence[SideConstraints], start: StreamPairs) -> None:
        """Make the idle variables: a vertex's last place has its unmatched cost, the rest none."""
        may_idle = np.array([side.spare != 0 for side in sides])[self._side]
        last, others = (np.flatnonzero(may_idle & (self._room > k)) for k in (0, 1))
        self._idle_vertex = np.concatenate([last, others])
        self._idle_most = np.concatenate([np.ones(len(last)), self._room[others] - 1.0])
        unmatched_cost = np.concatenate([side.unmatched_cost for side in sides])
        self._idle_costs = np.concatenate([unmatched_cost[last], np.zeros(len(others))])
        load = np.bincount(np.concatenate(start.ends), minlength=len(self._room))
        self._idle = np.clip((self._room - load)[self._idle_vertex], 0.0, self._idle_most)

    def _links(self) -> tuple[Ints, Ints]:
        """Return the candidates that go on to the next stage, and the same pairs there."""
        places = np.flatnonzero(self.candidates.continues)
        return self.candidates.by_chain[places - 1], self.candidates.by_chain[places]

    def _renew_odd_sets(self) -> None:
        candidates = self.candidates
        general = np.array([not terms.problem.two_sided for terms in self._terms])
        used = general[candidates.stage] & (self.shares > TRACE)
        used &= self._room[candidates.ends.rows] > 0
        kept = self._odd_sets.take(self._odd_sets.prices > 0)
        self._odd_sets = kept.with_overfull(candidates.ends.take(used), self.shares[used])

    def _saddle(self) -> SaddleProblem:
        candidates, count = self.candidates, len(self.shares)
        pinned = candidates.flags([terms.problem.rules.pins for terms in self._terms])
        free = np.flatnonzero(~pinned)
        earlier, later = self._links()
        costs, rebates = candidates.costs + self._fees, self._rebates
        costs[later] -= rebates[later]
        # A pin is in no vertex's constraint, and is made worth more than any growth.
        costs[pinned] = -2 * rebates.max(initial=0.0)

        idle = count + np.arange(len(self._idle))
        counted = self._spare[self._side[self._idle_vertex]] > 0
        growths = len(self._duals) + np.arange(len(later))
        first_set = len(self._duals) + len(later)
        blocks = [
            (free, candidates.ends.rows[free], 1),
            (free, candidates.ends.cols[free], 1),
            (idle, self._idle_vertex, 1),
            (idle[counted], len(self._room) + self._side[self._idle_vertex[counted]], -1),
            (earlier, growths, 1),
            (later, growths, -1),
        ]
        if self.general:
            pairs, sets = self._odd_sets.inside(*candidates.ends).nonzero()
            blocks.append((pairs, first_set + sets, -1))
        holds = self._odd_sets.holds
        unbounded = np.full(len(self._duals), np.inf)
        return SaddleProblem(
            *_by_variable(blocks, count + len(idle), first_set + len(holds)),
            np.concatenate([costs, self._idle_costs]),
            np.concatenate([np.ones(count), self._idle_most]),
            np.concatenate([self._room, -self._spare, np.zeros(len(later)), -holds]),
            np.concatenate([-unbounded, np.zeros(len(later) + len(holds))]),
            np.concatenate([unbounded, rebates[later], np.full(len(holds), np.inf)]),
        )


def _sides(terms: StageTerms) -> tuple[SideConstraints, SideConstraints]:
    """Return two sides for any stage. The second of a general stage is empty."""
    if terms.problem.two_sided:
        return terms.rows, terms.cols
    return terms.rows, SideConstraints(np.empty(0, np.int64), np.empty(0), 0, 0)


def _by_variable(
    blocks: Sequence[tuple[Ints, Ints, int]], n_rows: int, n_cols: int
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Return a `SaddleProblem`'s matrix, from blocks of variables, constraints and a sign."""
    variables, constraints, signs = zip(*blocks, strict=True)
    matrix = csr_array(
        (
            np.repeat(np.array(signs, np.int8), list(map(len, variables))),
            (np.concatenate(variables), np.concatenate(constraints)),
        ),
        shape=(n_rows, n_cols),
    )
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
