"""What the published methods have in common: candidates, and the choice of the best."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.objective import signed
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.score import score_sequence, sequence_loss

ROUNDING = 1e-9
"""The inequalities behind a ratio are checked to this relative tolerance."""


class Approximation(NamedTuple):
    matchings: list[Pairs]
    ratio: float | None
    """This is None unless the ratio has been established for this input and these matchings."""


class Proposals(NamedTuple):
    """A method's candidates, and what its proof says of any matchings for the same stages."""

    candidates: list[list[Pairs]]
    ratio: float | None = None
    limit: float = -math.inf
    """Matchings have the ratio if their loss, with no previous matching, is at most this."""

    def certify(
        self, problems: Sequence[Problem], matchings: list[Pairs], penalty: float
    ) -> Approximation:
        """Attach the ratio to any matchings of these stages, if their loss is within the limit."""
        loss = sequence_loss(problems, matchings, penalty)
        proved = self.ratio is not None and loss <= self.limit + ROUNDING * abs(self.limit)
        return Approximation(matchings, self.ratio if proved else None)

    def best(self, problems: Sequence[Problem], penalty: float) -> Approximation:
        matchings = min(self.candidates, key=lambda candidate: rank(problems, candidate, penalty))
        return self.certify(problems, matchings, penalty)


def rank(
    problems: Sequence[Problem],
    matchings: Sequence[Pairs],
    penalty: float,
    previous: Pairing | None = None,
) -> tuple[float, int]:
    """Return a sort key that puts the least loss first and, in a tie, the most pairs kept."""
    scores = list(score_sequence(problems, matchings, penalty, previous))
    total = math.fsum(part for score in scores for part in (score.cost, score.transition))
    maximise = any(problem.maximise for problem in problems)
    return signed(total, maximise), -sum(score.kept for score in scores)


def require(
    method: str, problems: Sequence[Problem], *, maximise: bool, stages: int | None = None
) -> None:
    """Refuse a stream that a published method is not for."""
    if any(problem.maximise != maximise for problem in problems):
        wanted, given = ("max", "min") if maximise else ("min", "max")
        others = "'metric2', 'metric3'" if maximise else "'max-combiner'"
        raise StageError(
            "bad_method",
            f"the method '{method}' is for the objective '{wanted}', not '{given}'; "
            f"use {others} or 'auto'",
        )
    if stages is not None and len(problems) != stages:
        raise StageError(
            "bad_method",
            f"the method '{method}' takes exactly {stages} stages, not {len(problems):,}; "
            "use 'auto', or the mode 'window' for a longer stream",
        )
