"""Improve matchings by deciding an interval of stages again.

A vertex is free over an interval if it has one partner throughout, or none. The free vertices are
matched again, exactly, on costs summed over the interval and with the penalty at both ends.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from streaming_mpm.matching.interface import Request
from streaming_mpm.matching.solver import solve_request
from streaming_mpm.model.arrays import Flags, Floats, Ints, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Edges
from streaming_mpm.model.objective import unmatched_costs
from streaming_mpm.model.problem import Problem
from streaming_mpm.multistage.polling import Poll, polled
from streaming_mpm.multistage.stream_pairs import StreamPairs

_LEAST_GAIN = 1e-9
"""A move must gain this share of the weights that it swaps. A smaller gain may be rounding."""


class LocalSearch:
    """Matchings for a whole stream, which `descend` improves in place.

    The arrays are indexed by place in `candidates.by_chain`, so one pair over an interval of stages
    is one slice. `_on` marks the pairs that are matched, and `_age` counts the earlier stages of a
    pair's run.
    """

    def __init__(self, candidates: StreamPairs, penalty: float, matchings: Sequence[Pairs]) -> None:
        """`candidates` must hold every pair of `matchings`."""
        self._candidates = candidates
        self._problems = problems = candidates.vertices.problems
        order = candidates.by_chain
        places = np.arange(len(order))
        self._place = np.empty_like(order)
        self._place[order] = places
        self._age = places - np.maximum.accumulate(np.where(candidates.continues, 0, places))
        self._continues = np.append(candidates.continues, False)
        self._on = np.append(candidates.flags(matchings)[order], False)
        self._ends = Pairs(*(candidates.vertices.origin[ends[order]] for ends in candidates.ends))
        fees, rebates = candidates.charges(penalty)
        unmatched = np.concatenate([_unmatched_costs(problem) for problem in problems])
        saved = unmatched[candidates.ends.rows] + unmatched[candidates.ends.cols]
        self._weights = (candidates.costs + (fees - saved))[order]
        """This is what each pair adds to the loss if it is new."""
        self._rebates = np.append(rebates[order], 0.0)
        """Being kept from the stage before saves a pair this much."""
        self._ruled = [self._under_rules(t) for t in range(len(problems))]
        self._marked = np.zeros(candidates.vertices.count, np.bool_)

    @property
    def matchings(self) -> list[Pairs]:
        chosen = self._on[self._place]
        return [self._candidates.pairs(t, chosen) for t in range(len(self._problems))]

    def descend(self, poll: Poll, most: int) -> None:
        """Try intervals until none improves, or `most` have been tried."""
        changed = np.zeros(len(self._problems), np.int64)
        tried: dict[tuple[int, int], int] = {}
        clock, before = 0, -1
        while before < clock < most:
            before = clock
            for first, stop in polled(_intervals(len(self._problems)), poll):
                last_change = changed[max(first - 1, 0) : stop + 1].max()
                if clock < most and tried.get((first, stop), -1) < last_change:
                    tried[first, stop] = clock = clock + 1
                    if self._rematch(first, stop):
                        changed[first:stop] = clock

    def _rematch(self, first: int, stop: int) -> bool:
        """Decide the stages `first:stop` again, and say whether that lowered the loss."""
        last = self._free_pairs(first, stop)
        on = self._on[last]
        if on.all():
            return False
        spans = last[:, None] - np.arange(stop - first)
        begin = spans[:, -1]
        weights = self._weights[spans].sum(axis=1) - self._rebates[spans[:, :-1]].sum(axis=1)
        weights -= self._rebates[begin] * (self._continues[begin] & self._on[begin - 1])
        weights -= self._rebates[last + 1] * (self._continues[last + 1] & self._on[last + 1])
        if not np.isfinite(weights).all():
            return False
        chosen = self._best(stop - 1, self._ends.take(last), weights, on)
        gain = weights[on & ~chosen].sum() - weights[chosen & ~on].sum()
        if not gain > _LEAST_GAIN * np.abs(weights[on ^ chosen]).sum():
            return False
        self._on[spans] = chosen[:, None]
        return True

    def _free_pairs(self, first: int, stop: int) -> Ints:
        """Return the runs that span the interval and join free vertices, by their last place."""
        bounds = self._candidates.first
        last = self._place[bounds[stop - 1] : bounds[stop]]
        last = last[self._age[last] >= stop - first - 1]
        within = self._place[bounds[first] : bounds[stop]]
        on = within[self._on[within]]
        runs, counts = np.unique(on - self._age[on], return_counts=True)
        ruled = np.concatenate(self._ruled[first:stop])
        fixed = runs[(counts < stop - first) | self._touching(runs, ruled)]
        taken = np.concatenate([*self._ends.take(fixed), ruled])
        return last.compress(~self._touching(last, taken))

    def _touching(self, places: Ints, vertices: Ints) -> Flags:
        """Say which of the pairs at `places` have an end among `vertices`."""
        self._marked[vertices] = True
        rows, cols = self._ends.take(places)
        touching: Flags = self._marked[rows] | self._marked[cols]
        self._marked[vertices] = False
        return touching

    def _best(self, t: int, ends: Pairs, weights: Floats, on: Flags) -> Flags:
        """Say which of these pairs are in the matching of least weight."""
        problem = self._problems[t]
        if problem.two_sided:
            rows, cols = (np.unique(side, return_inverse=True)[1] for side in ends)
            pairs, shape = Pairs(rows, cols), (int(rows.max()) + 1, int(cols.max()) + 1)
        else:
            nodes, both = np.unique(np.concatenate(ends), return_inverse=True)
            pairs, shape = Pairs(*np.split(both, 2)).upper(), (len(nodes), len(nodes))
        graph = EdgeGraph.from_distinct(Edges(*pairs, weights), shape, problem.two_sided)
        gain = 0.0 if problem.coverage == "optional" else None
        best = solve_request(Request(graph, previous=pairs.take(on), gain=gain))
        return pairs.within(best.pairs, shape[1])

    def _under_rules(self, t: int) -> Ints:
        """Return the vertices that are pinned or whose capacity is not 1. They are never free."""
        vertices, problem = self._candidates.vertices, self._problems[t]
        ruled = np.flatnonzero((problem.pin_counts() > 0) | (problem.capacities() != 1))
        origins: Ints = vertices.origin[vertices.first[t] + ruled]
        return origins


def _unmatched_costs(problem: Problem) -> Floats:
    rows, cols = unmatched_costs(problem)
    return np.append(rows[: problem.col_offset], cols)


def _intervals(stages: int) -> Iterator[tuple[int, int]]:
    """Yield intervals of stages, shortest first.

    Lengths grow by a fifth and starts are an eighth of a length apart, so the number of intervals
    is close to linear in the number of stages.
    """
    length = 1
    while length < stages:
        for first in range(0, stages - length, 1 + length // 8):
            yield first, first + length
        yield stages - length, stages
        length += 1 + length // 5
    yield 0, stages
