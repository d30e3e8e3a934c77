"""Split the difference between two matchings into moves that can be made independently."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Flags, Ints, Pairs
from streaming_mpm.model.problem import Problem


class Trails(NamedTuple):
    """The alternating paths and cycles that turn one matching into another.

    Applying any of them to the first matching keeps to the capacities. If both matchings are as
    large as possible, so is the result.
    """

    common: Pairs
    differing: Pairs
    is_added: Flags
    """For each of `differing`, whether it is in the second matching rather than the first."""
    labels: Ints
    """For each of `differing`, the number of its trail. Trails are numbered from 0."""

    def applied(self, chosen: Flags) -> Pairs:
        """Return the first matching, sorted, after the trails that `chosen` flags."""
        return self.common.joined(self.differing.take(chosen[self.labels] == self.is_added))


def trails_between(problem: Problem, first: Pairs, second: Pairs) -> Trails:
    is_common = first.within(second, len(problem.right))
    removed, added = first.take(~is_common), second.take(~second.within(first, len(problem.right)))
    differing = Pairs._make(map(np.concatenate, zip(removed, added, strict=True)))
    is_added = np.arange(differing.size) >= removed.size
    at_vertex: defaultdict[int, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for ends in differing.rows, differing.cols + problem.col_offset:
        for edge, vertex in enumerate(ends.tolist()):
            at_vertex[vertex][edge >= removed.size].append(edge)
    neighbours: list[list[int]] = [[] for _ in range(differing.size)]
    for leaving, arriving in at_vertex.values():
        for old, new in zip(leaving, arriving, strict=False):
            neighbours[old].append(new)
            neighbours[new].append(old)
    return Trails(first.take(is_common), differing, is_added, _components(neighbours))


def _components(neighbours: list[list[int]]) -> Ints:
    labels: dict[int, int] = {}
    count = 0
    for start in range(len(neighbours)):
        if start not in labels:
            stack = [start]
            while stack:
                labels[edge := stack.pop()] = count
                stack += (other for other in neighbours[edge] if other not in labels)
            count += 1
    return np.array([labels[edge] for edge in range(len(neighbours))], np.int64)
