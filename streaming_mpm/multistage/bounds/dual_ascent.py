"""A certified bound for a whole stream, tightened round by round.

A round picks the pairs that look best at the present prices, improves the prices on the linear
program of those pairs, and proves a bound from them over all pairs, forwards and backwards.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from streaming_mpm.matching.lp.sides import ROUNDING
from streaming_mpm.matching.solver import Solution, match
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.objective import Onward, onward, row_penalties, signed, typical_penalty
from streaming_mpm.model.problem import Problem
from streaming_mpm.model.score import score_stage
from streaming_mpm.multistage.bounds.credit import Credit
from streaming_mpm.multistage.bounds.lagrangian import Subproblem, backwards, forwards
from streaming_mpm.multistage.bounds.relaxation import Relaxation
from streaming_mpm.multistage.bounds.terms import stage_terms
from streaming_mpm.multistage.polling import Poll, StoppedError, polled
from streaming_mpm.multistage.stream_pairs import StreamPairs, StreamVertices

NEGLIGIBLE = 1e-4
"""A relative gap, or gain over several rounds, that is not worth more work."""
_DEFAULT_WORK = 2e9
"""The work allowed where there is no time limit, which takes some seconds."""
_MOST_ROUNDS = 60
"""The ascent ends after this many rounds, even if the bound still creeps up."""
_STEPS_PER_ROUND, _MOST_STEPS = 40, 200
"""The LP's steps grow by this many each round, up to the most. Early candidates are soon replaced,
so long runs on them would be wasted."""
_PAIR_WORK = 200
"""Work is counted in nonzeros read; pricing one pair takes about as long as reading this many."""
_FIRST_WIDTH, _MOST_WIDTH = 10, 80
"""How many columns each row lists at first and at most. More are tighter and slower."""
_MOST_PRICED = 6_000_000
"""Rows get no more columns once the whole stream lists this many pairs, which bounds the memory."""
_LOST_CREDIT = 0.003
"""Rows get more columns while the unlisted ones are credited with this share of the penalty."""
_TIES = 8
"""The tie epsilon is less than this many times `ROUNDING`."""


def certified_bound(
    problems: Sequence[Problem],
    penalty: float,
    incumbent: float | None = None,
    stop: Callable[[], bool] | None = None,
) -> float:
    """Return a number that no `sequence_loss` of these stages is below.

    Works until the bound stalls or is next to `incumbent`, a known loss. Without `stop` it also
    ends after a fixed amount of work, some seconds' worth, so the result is always the same.
    """

    def poll() -> None:
        if stop is not None and stop():
            raise StoppedError

    if not problems:
        return 0.0
    ascent = DualAscent(problems, penalty)
    with suppress(StoppedError):
        ascent.approach(incumbent, poll, _DEFAULT_WORK if stop is None else math.inf)
    return ascent.bound


class DualAscent:
    """Raises a stream's `bound`, which is always valid, from that of each stage solved alone."""

    def __init__(self, problems: Sequence[Problem], penalty: float) -> None:
        load_kernels()
        self.problems, self.penalty = problems, penalty
        typical = [typical_penalty(p, penalty) for p in problems[1:] if p.rules.current is None]
        self.scale = max(typical, default=0.0)
        """A typical penalty between two stages, or 0 if no stage's matching affects another's."""
        self.stage_optima: list[Pairs] = []
        """Each stage's own optimum, given its `current` if it has that."""
        duals, costs, warm = [], [], None
        for problem in problems:
            best = match(problem, None, penalty, warm=warm)
            warm = best.warm
            self.stage_optima.append(best.pairs)
            duals += _duals(problem, best)
            costs.append(best.costs)
        self._terms = [
            stage_terms(problem, pairs.size, penalty, first=not t)
            for t, (problem, pairs) in enumerate(zip(problems, self.stage_optima, strict=True))
        ]
        following = zip(problems, [*problems[1:], None], strict=True)
        self._aheads = [onward(*both, penalty) for both in following]
        paid = np.concatenate(costs)
        self.bound = self._stage_by_stage(paid)
        self.work = 0.0
        self.future: list[Credit] = []
        """For each stage, what the later ones are willing to pay for its pairs."""
        vertices = StreamVertices(problems)
        self._start = StreamPairs(vertices, vertices.keys(self.stage_optima))
        # A first guess at how far prices move for a whole share. The LP solver adapts it.
        unit = 0.15 * max(self.scale, _spread(paid)) or 1.0
        self.relaxation = Relaxation(self._terms, penalty, self._start, np.concatenate(duals), unit)
        self._width = _FIRST_WIDTH
        self._promising: deque[Ints] = deque(maxlen=2)
        self._history: list[float] = []

    @property
    def rounds(self) -> int:
        return len(self._history)

    def stalled(self, worthwhile: float = 0.0) -> bool:
        """Return whether the last few rounds gained next to nothing, or at most `worthwhile`."""
        if not self.scale or self.rounds >= _MOST_ROUNDS:
            return True
        least = max(worthwhile, NEGLIGIBLE * abs(self.bound))
        return self.rounds > 7 and self.bound - self._history[-4] <= least

    def approach(self, loss: float | None, poll: Poll, work: float = _DEFAULT_WORK) -> None:
        """Run rounds until the bound stalls, is next to `loss`, or has taken this much work."""
        while not self.stalled() and self.work < work:
            if loss is not None and loss - self.bound <= NEGLIGIBLE * abs(self.bound):
                return
            self.tighten(poll)

    def tighten(self, poll: Poll) -> None:
        """Run one round. The first only proves a bound from the stages' own prices."""
        relaxation = self.relaxation
        with np.errstate(over="ignore", invalid="ignore"):
            if self._promising:
                keys = np.concatenate([*self._promising, self._start.keys, relaxation.used()])
                relaxation.move_to(StreamPairs(self._start.vertices, keys))
                steps = min(_STEPS_PER_ROUND * self.rounds, _MOST_STEPS)
                for part in (steps // 2,) * 2 if relaxation.general else (steps,):
                    self.work += relaxation.improve(part, poll)
            self._price(poll)
        self._history.append(self.bound)

    def _price(self, poll: Poll) -> None:
        """Prove a bound at the relaxation's prices, and choose the next round's candidates."""
        priced_stages = polled(zip(self._terms, self.relaxation.prices(), strict=True), poll)
        stages = [Subproblem(terms, prices, self._width) for terms, prices in priced_stages]
        past = self._sweep(forwards(stages), poll)
        self.future = self._sweep(backwards(stages, self._aheads), poll)[::-1]
        credited = polled(zip(stages, past, self.future, strict=True), poll)
        count = min(5 + self._width // 5, 12)
        found = [stage.promising(before, after, count) for stage, before, after in credited]
        self._promising.append(self._start.vertices.keys(found))

        rest = np.concatenate([*map(_unlisted_credit, self.future, self._aheads)])
        priced = len(rest) * self._width
        self.work += _PAIR_WORK * priced
        too_narrow = rest.sum() > _LOST_CREDIT * self.scale * len(rest)
        if too_narrow and self._width < _MOST_WIDTH and 2 * priced <= _MOST_PRICED:
            self._width *= 2

    def _sweep(self, steps: Iterable[tuple[Credit, float]], poll: Poll) -> list[Credit]:
        """Prove a bound from the steps of one direction, and return their credits."""
        credits, values = zip(*polled(steps, poll), strict=True)
        if np.isfinite(np.abs(values).sum()):
            self.bound = max(self.bound, math.fsum(values))
        return list(credits)

    def _stage_by_stage(self, paid: Floats) -> float:
        """Return the bound if each stage had its own optimum and no pair ever changed."""
        losses, size = [], float(np.abs(paid).sum())
        for t, (problem, pairs) in enumerate(zip(self.problems, self.stage_optima, strict=True)):
            score = score_stage(problem, pairs, None, self.penalty)
            losses.append(signed(score.value, problem.maximise))
            highest = float(row_penalties(problem, self.penalty).max(initial=0.0))
            if problem.rules.unmatched_costs is not None:
                size += float(problem.rules.unmatched_costs.sum())
            if problem.rules.current is not None:
                # The kernels' preference for kept pairs may have cost this stage a little.
                costs = np.abs(problem.graph.at(*pairs))
                size += _TIES * (float(costs.sum()) + highest * len(problem.right))
            elif t and problem.maximise:
                most = len(problem.right) // (2 - problem.two_sided)
                losses.append(-highest * (most if problem.coverage == "optional" else pairs.size))
        return math.fsum(losses) - ROUNDING * (size + math.fsum(map(abs, losses)))


def _unlisted_credit(credit: Credit, ahead: Onward) -> Floats:
    """Return how much of the next stage's rebate each row's unlisted pairs are credited with."""
    return credit.rest if credit.stakes is None else ahead.rebate - credit.stakes.amounts


def _duals(problem: Problem, best: Solution) -> list[Floats]:
    """Return first prices for the vertices of a stage: its rows, then its columns."""
    duals = [best.row_duals, best.col_duals] if problem.two_sided else [best.col_duals]
    return [np.where(np.isfinite(side), side, 0.0) for side in duals]


def _spread(costs: Floats) -> float:
    """Return a typical difference between costs, which a few huge ones do not sway."""
    return float(np.median(np.abs(costs - np.median(costs)))) if len(costs) else 0.0
