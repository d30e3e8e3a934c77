"""Round the linear relaxation's fractional matchings to real ones, guided by its duals."""

from copy import copy

import numpy as np

from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.objective import refunds, with_surcharges
from streaming_mpm.multistage.bounds.dual_ascent import DualAscent
from streaming_mpm.multistage.bounds.relaxation import TRACE, Relaxation
from streaming_mpm.multistage.polling import Poll, polled

_DIVE_STEPS = 30
"""The relaxation takes this many steps at each level of a dive. More steps let it adapt further to
each level, and take longer."""
_WEAK_PULL, _STRONG_PULL = 0.01, 0.4
"""A dive rewards pairs for being whole. The reward, or pull, grows between these shares of the
penalty. A weak start keeps early choices reversible, and a strong end leaves few fractions."""


def follow_prices(ascent: DualAscent, poll: Poll) -> list[Pairs]:
    """Match stage by stage on costs plus cost-to-go. The fractional solution breaks near ties."""
    return _follow(ascent, ascent.relaxation, 0.5, poll)


def dive(ascent: DualAscent, levels: int, lag: float, poll: Poll) -> list[Pairs]:
    """Pull the fractional solution ever harder towards whole pairs, and follow where it ends.

    More `levels` give the rest of the stream more time to adapt to each choice. The last stage
    starts `lag` times as long after the first as a stage takes to go from weak pull to strong.
    """
    relaxation = copy(ascent.relaxation)
    delays = np.linspace(0, lag, len(ascent.problems))
    for progress in np.linspace(0, 1 + lag, levels):
        pull = _WEAK_PULL * (_STRONG_PULL / _WEAK_PULL) ** np.minimum(progress - delays, 1)
        relaxation.improve(_DIVE_STEPS, poll, pull * ascent.scale)
    return _follow(ascent, relaxation, 4.0, poll)


def _follow(ascent: DualAscent, relaxation: Relaxation, weight: float, poll: Poll) -> list[Pairs]:
    """Match each stage in turn, discounting a pair by `weight` penalties times its fraction."""
    matchings, previous, warm = [], None, None
    candidates, used = relaxation.candidates, relaxation.shares > TRACE
    for t, problem in polled(enumerate(ascent.problems), poll):
        span = slice(candidates.first[t], candidates.first[t + 1])
        shares = relaxation.shares[span][used[span]]
        (rows, cols, _, credits), _, _, stakes = ascent.future[t]
        parts = [
            (rows, cols, credits if problem.two_sided else credits / 2),
            (*candidates.pairs(t, used), weight * ascent.scale * shares),
        ]
        if stakes is not None:
            problem = with_surcharges(problem, stakes.amounts)
            parts.append(refunds(problem, candidates.pairs(t), stakes.amounts, stakes.cols))
        discounts = Discounts._make(map(np.concatenate, zip(*parts, strict=True)))
        best = match(problem, previous, ascent.penalty, discounts, warm)
        previous, warm = problem.pairing(best.pairs), best.warm
        matchings.append(best.pairs)
    return matchings
