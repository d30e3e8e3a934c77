"""The state that every method of `solve` works on: the best matchings and bound so far."""

import math
import time
from collections.abc import Callable, Sequence
from operator import is_
from typing import NamedTuple

from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.ledger import Ledger
from streaming_mpm.model.matching import Guarantee
from streaming_mpm.model.objective import signed
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage
from streaming_mpm.multistage.approximation.reoptimise import repair_to_budget
from streaming_mpm.multistage.bounds.dual_ascent import DualAscent
from streaming_mpm.multistage.polling import StoppedError
from streaming_mpm.planning.plan import Plan, Progress, gap

_SAME = 1e-12
"""A bound within this share of what a plan pays differs from its total by rounding alone."""
_SECONDS_PER_REPORT = 0.25
"""Progress is reported this often, and also at each new step and each better plan."""


class Incumbent(NamedTuple):
    """The best matchings so far, with the approximation ratio that is proved for them, if any."""

    loss: float
    matchings: Sequence[Pairs]
    ratio: float | None


class Search:
    """The incumbent, the bound and the clock of one call of `solve`.

    Once `start_bound` has returned, the search can be stopped at any moment and still give a plan.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        settings: Settings,
        began: float,
        time_limit: float | None,
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self.stages, self.settings, self.penalty = stages, settings, settings.penalty
        self.problems = [stage.problem(settings, checked=False) for stage in stages]
        self.best = Incumbent(math.inf, [], None)
        self.ascent: DualAscent | None = None
        self.interrupted = False
        self._proved = -math.inf
        self._began, self._time_limit, self._progress = began, time_limit, progress
        self._step, self._reported = "", began

    @property
    def bound(self) -> float:
        """The best lower bound on the loss."""
        bound = self._proved if self.ascent is None else max(self._proved, self.ascent.bound)
        return min(bound, self.best.loss)

    @property
    def seconds_left(self) -> float | None:
        if self._time_limit is None:
            return None
        return self._time_limit - (time.monotonic() - self._began)

    def within(self, target: float) -> bool:
        """Say whether the gap is at most `target`."""
        return gap(self.best.loss, self.bound) <= max(target, _SAME)

    def offer(self, matchings: Sequence[Pairs], ratio: float | None = None) -> None:
        """Make these matchings the incumbent if they are better, once within `max_changes`."""
        if (budget := self.settings.max_changes) is not None:
            given = matchings
            matchings = repair_to_budget(
                self.problems, given, self.penalty, None, budget, self.poll
            )
            ratio = ratio if all(map(is_, given, matchings)) else None
        loss = sequence_loss(self.problems, matchings, self.penalty)
        if loss < self.best.loss or not self.best.matchings:
            self.best = Incumbent(loss, matchings, ratio)
            self._report()

    def prove(self, bound: float) -> None:
        """Record a lower bound on the loss that was proved without the dual ascent."""
        self._proved = max(self._proved, bound)

    def start_bound(self) -> DualAscent:
        self.begin("bound")
        self.ascent = DualAscent(self.problems, self.penalty)
        return self.ascent

    def begin(self, step: str) -> None:
        self._step = step
        self._report()

    def poll(self) -> None:
        """Report progress if it is due. Raise on Ctrl-C, or if time is up and there is a plan."""
        if self.interrupted:
            raise KeyboardInterrupt
        if time.monotonic() - self._reported > _SECONDS_PER_REPORT:
            self._report()
        left = self.seconds_left
        if left is not None and left <= 0 and self.ascent is not None:
            raise StoppedError

    def plan(self, method: str, status: str) -> Plan:
        """Build the result, whose status is `optimal` if the gap is closed, or else `status`."""
        guarantee: Guarantee | None = None
        if self.best.ratio is not None:
            guarantee = {"ratio": self.best.ratio, "scope": "stream"}
        ledger = Ledger()
        decided = zip(self.stages, self.problems, self.best.matchings, strict=True)
        matchings = [
            ledger.record(
                stage.number or 0,
                stage.passthrough,
                self.settings,
                problem,
                pairs,
                method,
                guarantee,
            )
            for stage, problem, pairs in decided
        ]
        paid = sum(abs(matching.cost) + matching.transition for matching in matchings)
        bound = signed(self.bound, self.settings.maximise)
        if self.best.loss - self.bound <= _SAME * paid:
            return Plan(matchings, ledger.totals.total, ledger.totals.total, method, "optimal")
        return Plan(matchings, ledger.totals.total, bound, method, status)

    def _report(self) -> None:
        self._reported = time.monotonic()
        if self._progress is None:
            return
        report = Progress(self._step, self._reported - self._began, None, None, None)
        if self.ascent is not None:
            total, bound = (signed(x, self.settings.maximise) for x in (self.best.loss, self.bound))
            report = report._replace(total=total, bound=bound, gap=gap(total, bound))
        self._progress(report)
