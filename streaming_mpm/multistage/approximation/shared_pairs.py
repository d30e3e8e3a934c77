"""Step 1 of Metric2 and Metric3: for each k, the k cheapest pairs to hold through a transition."""

from collections.abc import Sequence

import numpy as np

from streaming_mpm.matching.general.sweep import sweep
from streaming_mpm.matching.solver import LARGEST_COST
from streaming_mpm.model.arrays import Flags, Floats, Pairs
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.objective import typical_penalty
from streaming_mpm.model.problem import Problem
from streaming_mpm.multistage.approximation.overlay import costs_in, overlay

MOST_VERTICES = 100_000
"""The sweep takes time n² even on a sparse graph: about a minute at this size."""

_SPANS = {2: (range(0, 2),), 3: (range(0, 3), range(0, 2), range(1, 3))}
"""For each number of stages, the stages over which a pair may be held: the paper's types.

Of two stages, a held pair weighs c1 + c2. Of three, types 1, 2 and 3 weigh c1 + c2 + c3,
c1 + c2 + penalty and c2 + c3 + penalty. The first type wins a tie.
"""


class SharedPairs:
    """The cheapest k pairs to hold, for every k.

    Pairs are given by position in `anchor`, the second stage, which every span includes.
    """

    def __init__(self, problems: Sequence[Problem], penalty: float) -> None:
        self.problems, self.penalty = problems, penalty
        self.anchor = problems[1]
        self.per_change = typical_penalty(self.anchor, penalty)
        """The paper has one penalty for all pairs."""
        self.vertices = self.anchor.col_offset + len(self.anchor.right)
        if self.vertices > MOST_VERTICES:
            raise StageError(
                "too_large",
                f"the second stage has {self.vertices:,} vertices, and the metric methods take at "
                f"most {MOST_VERTICES:,}; use the method 'auto'",
            )
        self.graph = overlay(
            self.anchor, problems, lambda costs: span_weights(costs, self.per_change).min(axis=0)
        )
        """This is the paper's graph G, in which a pair weighs as much as its cheapest span."""
        self.sweep = sweep(self.graph)
        self.most = len(self.sweep.bounds) - 1
        """This is the largest k."""

    def costs(self, pairs: Pairs) -> list[Floats]:
        return [costs_in(problem, self.anchor, *pairs) for problem in self.problems]

    def held(self, pairs: Pairs) -> list[Flags]:
        """Say for each stage which of the pairs are held in it."""
        return held_in(span_weights(self.costs(pairs), self.per_change))


def span_weights(costs: list[Floats], per_change: float | Floats) -> Floats:
    """Return a row for each span: its costs, and the penalty for each stage that it leaves out.

    A span that is too heavy for a total to hold is forbidden.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.array(
            [
                sum(costs[t] for t in span) + per_change * (len(costs) - len(span))
                for span in _SPANS[len(costs)]
            ]
        )
    weights[~(np.abs(weights) <= LARGEST_COST)] = np.inf
    return weights


def held_in(weights: Floats) -> list[Flags]:
    """Say for each stage which pairs are held in it, given their `span_weights`."""
    spans = next(spans for spans in _SPANS.values() if len(spans) == len(weights))
    types = weights.argmin(axis=0)
    return [np.array([t in span for span in spans])[types] for t in spans[0]]
