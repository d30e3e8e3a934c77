"""Candidate pairs of every stage of a stream, in flat arrays that link a pair across stages."""

from collections.abc import Sequence

import numpy as np

from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.objective import onward, stage_charges
from streaming_mpm.model.problem import Problem


def find_sorted(keys: Ints, sought: Ints) -> Ints:
    """Return the position of each sought key among the ascending `keys`, or NONE."""
    places = np.searchsorted(keys, sought)
    return np.where((places < len(keys)) & (np.append(keys, 0)[places] == sought), places, NONE)


class StreamVertices:
    """One numbering of the vertices of all stages: each stage's rows, and then its columns."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = problems
        offsets = np.array([problem.col_offset for problem in problems], np.int64)
        n_cols = np.array([len(problem.right) for problem in problems], np.int64)
        self.first = np.concatenate([[0], np.cumsum(offsets + n_cols)])
        """This holds the number of each stage's first vertex, and then the count of all."""
        self.first_col = self.first[:-1] + offsets
        self.count = int(self.first[-1])
        self.origin: Ints = np.arange(self.count)
        """This gives the number that the same vertex had in the stage where it last joined."""
        for t in range(1, len(problems)):
            old, new = problems[t - 1], problems[t]
            if old.two_sided == new.two_sided:
                for first, here, there in (
                    (self.first, new.left, old.left),
                    (self.first_col, new.right, old.right),
                ):
                    was = here.remap(np.arange(len(here)), there)
                    stayed = np.flatnonzero(was != NONE)
                    self.origin[first[t] + stayed] = self.origin[first[t - 1] + was[stayed]]

    def keys(self, stages: Sequence[Pairs]) -> Ints:
        """Return an integer for each pair of each stage, which sorts by stage, row and column."""
        return np.concatenate(
            [
                (self.first[t] + pairs.rows) * self.count + self.first_col[t] + pairs.cols
                for t, pairs in enumerate(stages)
            ]
        )


class StreamPairs:
    """Some allowed pairs, called candidates, sorted by their `keys`.

    A run is one pair over all the consecutive stages in which it is a candidate.
    """

    def __init__(self, vertices: StreamVertices, keys: Ints) -> None:
        keys = np.sort(keys)
        self.vertices = vertices
        self.keys: Ints = keys[np.diff(keys, prepend=NONE) != 0]
        self.ends = Pairs(*np.divmod(self.keys, max(vertices.count, 1)))
        """The ends of each candidate are numbered as in `vertices`."""
        self.first = np.searchsorted(self.ends.rows, vertices.first)
        """This holds the index of each stage's first candidate, and then the count of all."""
        self.stage = np.repeat(np.arange(len(vertices.problems)), np.diff(self.first))
        self.costs = np.concatenate(
            [problem.graph.at(*self.pairs(t)) for t, problem in enumerate(vertices.problems)]
        )
        names = vertices.origin[self.ends.rows], vertices.origin[self.ends.cols]
        lasting = np.minimum(*names) * vertices.count + np.maximum(*names)
        self.by_chain = np.argsort(lasting, kind="stable")
        """This lists the candidates run after run, and each run in order of stage."""
        self.continues = np.zeros(len(self.keys), np.bool_)
        """This says whether each place in `by_chain` is in the same run as the place before."""
        self.continues[1:] = (np.diff(lasting[self.by_chain]) == 0) & (
            np.diff(self.stage[self.by_chain]) == 1
        )

    def pairs(self, t: int, chosen: Flags | None = None) -> Pairs:
        """Return stage t's candidates by position, or those of them that are `chosen`."""
        span = slice(self.first[t], self.first[t + 1])
        pairs = Pairs(
            self.ends.rows[span] - self.vertices.first[t],
            self.ends.cols[span] - self.vertices.first_col[t],
        )
        return pairs if chosen is None else pairs.take(chosen[span])

    def charges(self, penalty: float) -> tuple[Floats, Floats]:
        """Return what each candidate pays in transitions, and its rebate.

        It gets the rebate back if the same pair was chosen in the stage before. What the pairs in
        `current` stake is left out, since no choice affects it.
        """
        problems, fees, rebates = self.vertices.problems, [], []
        for t, (problem, following) in enumerate(zip(problems, [*problems[1:], None], strict=True)):
            pairs, charges = self.pairs(t), stage_charges(problem, penalty, first=not t)
            fee, rebate = charges.of(charges.new, pairs), charges.rebates(pairs)
            if problem.rules.current is not None:
                fee -= rebate * pairs.within(problem.rules.current, len(problem.right))
                rebate[:] = 0.0
            if problem.reassignments:
                fee += onward(problem, following, penalty).stakes(pairs)
            fees.append(fee)
            rebates.append(rebate)
        return np.concatenate(fees), np.concatenate(rebates)

    def find(self, keys: Ints) -> Ints:
        """Return the index of the candidate with each key, or NONE."""
        return find_sorted(self.keys, keys)

    def flags(self, stages: Sequence[Pairs]) -> Flags:
        """Say which candidates are among these pairs of each stage."""
        flags = np.zeros(len(self.keys) + 1, np.bool_)
        flags[self.find(self.vertices.keys(stages))] = True
        return flags[:-1]
