"""When float64 can be trusted.

Rounding errors are about 2^-53 of the duals, so an answer is sound while the duals are not far
larger than the costs that it chose. Ties go to previous pairs through a bonus that is above those
errors, and so small that it moves no total by 2^-41 of its terms.
"""

import math
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import Floats
from streaming_mpm.model.graphs import EdgeGraph

BID_IN_COSTS = 4
"""A longer bid could put a huge cost into the prices."""
_BONUS = 2.0**-44
_BONUS_LEEWAY = 8
_LEAST_SCALE = 2.0**-1020
"""Leaves a bonus even where every chosen cost is 0."""
_SOUND_RATIO = 2.0**10
_TOLERABLE_RATIO = 2.0**24
"""Past the first ratio of duals to costs a stage is solved again. Integers are slow, so a stage
with many pairs turns to them only past the second."""
_OTHERS_AT_MOST = 2.0**10
_FEW_PAIRS = 20_000
_MOST_PAIRS = 2_500_000


class Scales(NamedTuple):
    costs: float
    """The mean size of the chosen costs."""
    least_cost: float
    """Leaving out zeros; inf if there are no others."""
    largest_cost: float
    duals: float
    """The size of the largest dual that the solve began or ended with. A kept pair's penalty sits
    in one of its own duals and blurs no other, so it is left out."""


def guess_scale(request: Request) -> float:
    """What `Scales.costs` is likely to be."""
    if request.start is not None and "levels" in request.start.state:
        return float(request.start.state["levels"][2])
    return 0.0


def tie_bonus(request: Request, scale: float) -> float:
    """A power of two, which leaves arithmetic on whole costs exact."""
    return math.ldexp(_BONUS / 2, math.frexp(scale + request.penalty + _LEAST_SCALE)[1])


def suited_bonus(request: Request, scales: Scales, costs: Floats, used: float) -> float:
    """The bonus to solve again with, or `used` if that will do."""
    if not request.previous.size:
        return used
    wanted = tie_bonus(request, scales.costs)
    most = math.ldexp(0.5, -len(costs).bit_length())
    if max(wanted, used) > most and (costs == np.round(costs)).all():
        return min(wanted, most)  # together, the bonuses must stay below a difference of 1
    return used if wanted / _BONUS_LEEWAY <= used <= wanted * _BONUS_LEEWAY else wanted


def is_blurred(request: Request, scales: Scales, count: int) -> bool:
    """A path through `count` pairs can rightly raise a dual to `count` costs."""
    return scales.duals > max(_SOUND_RATIO, 4 * count) * _terms(request, scales, count)


def needs_integers(request: Request, scales: Scales, costs: Floats) -> bool:
    """Whether a cold solve may have lost small costs beside large ones."""
    graph = request.graph
    pairs = graph.size if isinstance(graph, EdgeGraph) else math.prod(graph.shape)
    if pairs > _MOST_PAIRS:
        return False
    if pairs <= _FEW_PAIRS and is_blurred(request, scales, len(costs)):
        return True
    if request.previous.size and request.gain is not None and np.max(request.gain) < 0:
        # A kept pair earns back the fee on all pairs, and only its cost says whether it stays.
        ratio = _SOUND_RATIO * _OTHERS_AT_MOST if pairs <= _FEW_PAIRS else _TOLERABLE_RATIO
        if request.penalty > ratio * scales.costs:
            return True
    largest = max(scales.duals, scales.largest_cost)
    if largest <= _TOLERABLE_RATIO * scales.least_cost < np.inf:
        return False
    if scales.least_cost == np.inf:
        return scales.duals > _TOLERABLE_RATIO * _terms(request, scales, len(costs))
    small = np.count_nonzero(np.abs(costs) < largest / _TOLERABLE_RATIO)
    zeros = np.count_nonzero(costs == 0) if 4 * small >= len(costs) else 0
    return bool(4 * (small - zeros) >= len(costs) - zeros)


def _terms(request: Request, scales: Scales, count: int) -> float:
    """The size of the numbers that must not be lost. A huge penalty is no excuse to lose costs."""
    gain = 0.0 if request.gain is None else max(float(np.max(request.gain)), 0.0)
    amounts = request.discounts.amounts
    others = request.penalty + gain + (float(amounts.max()) if len(amounts) else 0.0)
    if scales.costs or not count:
        others = min(others, _OTHERS_AT_MOST * scales.costs)
    return scales.costs + others + _LEAST_SCALE
