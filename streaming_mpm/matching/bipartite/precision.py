"""Decide when float64 can be trusted, and choose the tie epsilon.

Rounding errors are about 2^-53 of the duals, so an answer is sound while the duals are not far
larger than the costs that it chose. The tie epsilon is larger than those errors, but so small that
it moves no total by 2^-41 of its terms.
"""

import math

import numpy as np

from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import Floats
from streaming_mpm.model.graphs import EdgeGraph
from streaming_mpm.model.records import record

MOST_ATTEMPTS = 4
"""The right tie epsilon depends on the answer, so a solve may be repeated with a better one. After
this many attempts, the answer is refined.
"""
FAR_SMALLER = 2**20
"""If the tie epsilon shrinks by this factor, the next attempt starts from nothing, because the
duals still hold the old epsilon.
"""
LARGEST_DUAL = 2.0**1015
"""Sums of larger duals could overflow, so the stage is then solved in a larger unit."""
_EPSILON_IN_ULPS = 2.0**8
"""This makes the tie epsilon about 2^-44 of the mean chosen cost plus the penalty."""
_EPSILON_LEEWAY = 8
"""An epsilon within this factor of the ideal is accepted, which saves solving again."""
_LEAST_SCALE = 2.0**-1020
"""This keeps the epsilon above 0 even where every chosen cost is 0."""
_SOUND_RATIO = 2.0**10
"""A warm solve whose duals are this many times its costs is repeated from nothing. If that does not
help, the answer to a stage of up to _FEW_PAIRS allowed pairs is refined.
"""
_TOLERABLE_RATIO = 2.0**24
"""Refining reads the whole stage, so a larger stage is refined only past this ratio. Costs this far
apart are in different *tiers*.
"""
_LOST_RATIO = 2.0**44
"""A penalty or a gain this far below the largest number would be lost beside the tie epsilon."""
_STRAY_SHARE = 1 / 256
"""Up to this share of the chosen costs may be tiny by chance, without counting as a tier."""
_OTHERS_AT_MOST = 2.0**10
"""Penalties, gains and discounts excuse large duals only up to this many mean costs."""
_FEW_PAIRS = 20_000


@record
class Magnitudes:
    """The absolute sizes of the numbers in a finished solve."""

    costs: float
    """The mean size of the chosen costs."""
    least_cost: float
    """The least size of a chosen cost that is not 0, or inf if all are 0."""
    largest_cost: float
    duals: float
    """The size of the largest dual that the solve began or ended with. A kept pair's penalty sits
    in one of its own duals and rounds no other, so it is left out.
    """


def guess_scale(request: Request) -> float:
    """Return the mean size of the last solve's chosen costs, or 0 if there was none."""
    levels = None if request.start is None else request.start.state.get("levels")
    return 0.0 if levels is None else levels.item(2)


def tie_epsilon(request: Request, scale: float) -> float:
    """Return a power of two, so that arithmetic on whole costs stays exact."""
    return math.ulp(scale + request.penalty + _LEAST_SCALE) * _EPSILON_IN_ULPS


def suited_epsilon(request: Request, sizes: Magnitudes, costs: Floats, used: float) -> float:
    """Return the tie epsilon to solve again with, or `used` if that was good enough."""
    if not len(request.previous.rows):
        return used
    wanted = tie_epsilon(request, sizes.costs)
    # Whole costs differ by 1, so all the epsilons must sum to less.
    if (wanted + used) * len(costs) > 0.25:
        most = math.ldexp(0.5, -len(costs).bit_length())
        if max(wanted, used) > most and (costs == np.round(costs)).all():
            return min(wanted, most)
    return used if wanted / _EPSILON_LEEWAY <= used <= wanted * _EPSILON_LEEWAY else wanted


def has_lost_precision(request: Request, sizes: Magnitudes, count: int) -> bool:
    """Say whether the duals are too large for the costs of the `count` chosen pairs.

    A path through all the pairs can rightly raise a dual to `count` costs, so that much is allowed.
    """
    if sizes.duals <= _SOUND_RATIO * sizes.costs:
        return False
    return sizes.duals > max(_SOUND_RATIO, 4 * count) * _significant_size(request, sizes, count)


def needs_cold_start(request: Request, sizes: Magnitudes, count: int) -> bool:
    """Say whether a warm solve lost precision to duals that its own gains do not explain."""
    return has_lost_precision(request, sizes, count) and sizes.duals > 4 * _most_gain(request)


def needs_refining(request: Request, sizes: Magnitudes, costs: Floats) -> bool:
    """Say whether a solve in floats may have lost small costs beside large ones."""
    if has_lost_precision(request, sizes, len(costs)) and _has_few_pairs(request):
        return True
    if request.gain is not None and request.gain < 0 and request.previous.size:
        # The penalty and the negative gain cancel on a kept pair, so its small cost must decide.
        ratio = _SOUND_RATIO * _OTHERS_AT_MOST if _has_few_pairs(request) else _TOLERABLE_RATIO
        if request.penalty > ratio * sizes.costs:
            return True
    largest = sizes.duals if sizes.duals > sizes.largest_cost else sizes.largest_cost
    if largest > _LOST_RATIO * least_price(request):
        return True
    if largest <= _TOLERABLE_RATIO * sizes.least_cost < math.inf:
        return False
    if sizes.least_cost == math.inf:
        return sizes.duals > _TOLERABLE_RATIO * _significant_size(request, sizes, len(costs))
    small = np.count_nonzero((np.abs(costs) < largest / _TOLERABLE_RATIO) & (costs != 0))
    return bool(small > _STRAY_SHARE * np.count_nonzero(costs))


def _has_few_pairs(request: Request) -> bool:
    graph = request.graph
    return (graph.size if isinstance(graph, EdgeGraph) else math.prod(graph.shape)) <= _FEW_PAIRS


def least_price(request: Request) -> float:
    """Return the least size of the penalty and the vertices' own gains that is not 0, or inf."""
    least = request.penalty if request.penalty and len(request.previous.rows) else math.inf
    for gains in request.row_gains, request.col_gains:
        if gains is not None and len(sizes := np.abs(gains[gains != 0])):
            least = min(least, sizes.item(sizes.argmin()))
    return least


def smallest_tier(costs: Floats) -> float:
    """Return the mean size of the costs in the lowest tier, leaving out zeros, or else 0."""
    sizes = np.abs(costs[costs != 0])
    sizes = sizes[sizes / _TOLERABLE_RATIO <= sizes.min(initial=math.inf)]
    return float((sizes / max(len(sizes), 1)).sum())


def magnitudes(costs: Floats, *duals: Floats) -> Magnitudes:
    """Return the sizes of the numbers in a solve that `measure` cannot read."""
    sizes, largest_dual = np.abs(costs), float(np.abs(np.concatenate(duals)).max())
    return Magnitudes(
        float((sizes / max(len(sizes), 1)).sum()),
        float(sizes.min(where=sizes > 0, initial=math.inf)),
        float(sizes.max(initial=0)),
        largest_dual if largest_dual < math.inf else math.inf,
    )


def _significant_size(request: Request, sizes: Magnitudes, count: int) -> float:
    """Return the size of the numbers that rounding must not lose."""
    amounts = request.discounts.amounts
    others = request.penalty + _most_gain(request) + (float(amounts.max()) if len(amounts) else 0.0)
    if sizes.costs or not count:
        others = min(others, _OTHERS_AT_MOST * sizes.costs)
    return sizes.costs + others + _LEAST_SCALE


def _most_gain(request: Request) -> float:
    gain = max(request.gain or 0.0, 0.0)
    for gains in request.row_gains, request.col_gains:
        gain += 0.0 if gains is None else max(float(gains.max()), 0.0)
    return gain
