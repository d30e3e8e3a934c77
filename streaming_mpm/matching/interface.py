"""What the two-sided and the general kernel both take and give.

A kernel is a pure function of its `Request`: the same request gives the same answer, bit for
bit, so a feed that stores `Optimum.state` breaks ties the same way after a restart.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.model.arrays import NO_PAIRS, Floats, Ints, Pairs
from streaming_mpm.model.graphs import Graph
from streaming_mpm.model.versions import Version

State = Mapping[str, NDArray[Any]]
"""A kernel's duals and matching, by position. Plain arrays that nobody changes. Those whose
names start with "_" follow from the others, and are not stored."""


class Discounts(NamedTuple):
    """Amounts to take off the costs of some pairs.

    Pairs may come in any order, and a forbidden one stays forbidden. The amounts of a repeated pair
    add up. Amounts are finite and not negative.
    """

    rows: Ints
    cols: Ints
    amounts: Floats


NO_DISCOUNTS = Discounts(*NO_PAIRS, np.empty(0))


class Start(NamedTuple):
    """The state left by an earlier solve, and where its vertices are now."""

    state: State
    row_map: Ints | None
    col_map: Ints | None
    """The new position of each old row or column, NONE if it left; None if nothing moved."""


class Request(NamedTuple):
    """Minimise the costs of the pairs, less their discounts."""

    graph: Graph
    discounts: Discounts = NO_DISCOUNTS
    previous: Pairs = NO_PAIRS
    """A matching. Among optimal answers, one that keeps the most of it wins."""
    penalty: float = 0.0
    """A further discount on each pair of `previous`."""
    gain: float | Floats | None = None
    """None: match as many pairs as possible. Otherwise any matching will do, and each pair earns
    this much (which may be negative). A two-sided request may give one gain for each row."""
    start: Start | None = None
    version: Version | None = None
    """Of the graph. A kernel may use it to look only at what changed since `start`."""


class Optimum(NamedTuple):
    pairs: Pairs
    """Sorted by row."""
    costs: Floats
    """Each pair's cost in the graph, with no discount."""
    row_duals: Floats
    col_duals: Floats
    """In the unit of the costs, with `gain` left out: a pair's discounted cost less the duals of
    its ends is its slack, at least 0, and 0 on `pairs`. A general graph has one array for both,
    and there a pair inside blossoms has their duals added to its slack."""
    state: State
    certificate: Callable[[], Any]
    """Builds the proof of optimality that the kernel's `certificate.check` takes."""
    largest_cost: float | None = None
    """The largest size among `costs`, if the kernel has it at hand."""
