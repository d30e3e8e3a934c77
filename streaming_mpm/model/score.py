"""Score chosen matchings, as `objective` prices them."""

import math
from collections.abc import Iterator, Sequence

from streaming_mpm.model.arrays import Floats, Pairs, Tally
from streaming_mpm.model.objective import signed, transition, unmatched_total
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.records import record

_SHORT_SUM = 256
"""Up to this many costs are always summed exactly, which for so few takes only microseconds."""
_MOST_CANCELLATION = 2**12
"""A rounded sum is accepted if cancellation between its terms loses at most 12 of its 53 bits."""


@record
class Score:
    """One stage's score. Under `max`, `cost` is a profit and `transition` a reward."""

    cost: float
    changes: int
    kept: int
    transition: float

    @property
    def value(self) -> float:
        return self.cost + self.transition


def score_stage(
    problem: Problem,
    pairs: Pairs,
    previous: Pairing | None,
    penalty: float,
    costs: Floats | None = None,
    tally: Tally | None = None,
) -> Score:
    """Score one stage. `previous` is None at a feed's first stage.

    A caller that already has the pairs' `costs`, or their `tally`, passes them to save time.
    """
    cost, kept = tally or (math.nan, None)
    if math.isnan(cost) or len(pairs.rows) > _SHORT_SUM:
        cost = _sum(problem.graph.at(*pairs) if costs is None else costs)
    cost = signed(cost + unmatched_total(problem, pairs), problem.maximise)
    changes, kept, paid = transition(problem, pairs, previous, penalty, kept)
    return Score(cost, changes, kept, paid)


def score_sequence(
    problems: Sequence[Problem],
    matchings: Sequence[Pairs],
    penalty: float,
    previous: Pairing | None = None,
) -> Iterator[Score]:
    """Score each stage against the one before it, and the first against `previous`."""
    for problem, pairs in zip(problems, matchings, strict=True):
        yield score_stage(problem, pairs, previous, penalty)
        previous = problem.pairing(pairs)


def sequence_loss(
    problems: Sequence[Problem],
    matchings: Sequence[Pairs],
    penalty: float,
    previous: Pairing | None = None,
) -> float:
    """Return the total of a sequence, negated under `max` so that less is always better."""
    scores = zip(score_sequence(problems, matchings, penalty, previous), problems, strict=True)
    return math.fsum(signed(score.value, problem.maximise) for score, problem in scores)


def _sum(costs: Floats) -> float:
    """Add costs by NumPy's pairwise sum, which is fast, or exactly where its terms may cancel."""
    if len(costs) > _SHORT_SUM:
        total, least = float(costs.sum()), float(costs.min())
        magnitude = total - 2 * len(costs) * min(least, 0.0)  # This is at least sum(abs(costs)).
        if _MOST_CANCELLATION * abs(total) >= magnitude:
            return total
    return math.fsum(costs.tolist())
