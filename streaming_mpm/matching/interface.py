"""The request that both kernels take, and the result that both give.

Equal requests give equal answers, bit for bit, so a feed that stores `Optimum.state` breaks ties
the same way after a restart. A kernel leaves the request's costs and arrays as they are, but it may
fill the caches that are kept for the graph.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.model.arrays import NO_PAIRS, Floats, Ints, Pairs, Tally
from streaming_mpm.model.graphs import Graph
from streaming_mpm.model.records import record
from streaming_mpm.model.versions import Version

State = Mapping[str, NDArray[Any]]
"""A kernel's duals and matching, by position, in arrays that must not be changed. Arrays whose
names start with "_" can be derived from the others, and are not stored."""


class Discounts(NamedTuple):
    """Amounts to take off the costs of some pairs.

    Pairs may come in any order, and a forbidden one stays forbidden. The amounts of a repeated pair
    add up. Amounts are finite and not negative.
    """

    rows: Ints
    cols: Ints
    amounts: Floats


NO_DISCOUNTS = Discounts(*NO_PAIRS, np.empty(0))


@record
class Start:
    """A warm start: the state left by an earlier solve, and where its vertices are now."""

    state: State
    row_map: Ints | None
    col_map: Ints | None
    """Each map gives the new position of an old row or column, or NONE if it has left. A map is
    None if nothing moved."""


@record
class Request:
    """What a kernel is asked: to minimise the costs of the pairs, less their discounts."""

    graph: Graph
    discounts: Discounts = NO_DISCOUNTS
    previous: Pairs = NO_PAIRS
    """This is a matching. Among optimal answers, one that keeps the most of it wins."""
    penalty: float = 0.0
    """Each pair of `previous` gets this further discount."""
    gain: float | None = None
    """With None, as many pairs as possible are matched. Otherwise any matching will do, and each
    pair earns this much, which may be negative."""
    start: Start | None = None
    version: Version | None = None
    """Given the graph's version, a kernel may read only what has changed since `start`."""
    row_gains: Floats | None = None
    col_gains: Floats | None = None
    """A pair also earns the gains of its row and of its column, even if `gain` is None. They are
    finite, and None stands for zeros. A general graph has one array for both sides."""
    capacities: Ints | None = None
    """Each row of a two-sided graph can be in this many pairs, at least 1. None means one each."""

    def on_table(self, matrix: Graph) -> "Request":
        """Return the request on a matrix of the same costs, sooner than `replace` would."""
        prices = self.discounts, self.previous, self.penalty, self.gain
        return Request(
            matrix, *prices, self.start, None, self.row_gains, self.col_gains, self.capacities
        )

    @property
    def has_own_prices(self) -> bool:
        """Whether some pair has a discount, or some vertex a gain, of its own."""
        has_gains = self.row_gains is not None or self.col_gains is not None
        return has_gains or len(self.discounts.rows) > 0


Answer = tuple[Pairs, Floats, Floats]
"""A matching, sorted by row, and the duals of the rows and of the columns."""


@record
class Optimum:
    """A kernel's answer, with the duals that prove it."""

    pairs: Pairs
    """The pairs are sorted by row."""
    costs: Floats
    """These are the pairs' costs in the graph, with no discount."""
    row_duals: Floats
    col_duals: Floats
    """Duals are in the unit of the costs, with all gains left out. A pair's discounted cost less
    the duals of its ends is its slack, which is at least 0, and 0 on `pairs`. A general graph has
    one array for both sides, and there a pair inside blossoms has their duals added to its slack.
    """
    state: State
    largest_cost: float | None = None
    tally: Tally | None = None
    """The largest absolute value in `costs`, and the pairs' tally, if the kernel has found them."""
    certificate: Callable[[], Any] | None = None
    """This builds the proof for a general graph. In a two-sided one, the duals are the proof."""
