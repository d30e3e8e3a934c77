"""Costs as whole numbers of a unit, 2^exponent, so that a search is exact and always ends.

The unit follows the costs that matter, never the largest. A cost that is too large for it counts as
`TOO_LARGE`, which no duals can make tight. A search that needs such an edge *overflows*: it stops
at `HIGHEST_CAP`, and is run again in a coarser unit. All sums that a search forms fit in 64 bits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, kernel
from streaming_mpm.model.arrays import Floats, Ints
from streaming_mpm.model.graphs import Graph, MatrixGraph, PointGraph

TOO_LARGE = 2**60
HIGHEST_CAP = 2**58
NEGATIVE_BITS = 57
"""No cost is below −2^57 units."""
TYPICAL_BITS = 51
"""The median cost is just under 2^51 units. More bits would leave less room for larger costs."""
PRECISE_BITS = 46
"""Rounding is far below 1e-12 of a cost of 2^46 units."""
TIE_EPSILON = 4
"""Units taken off each previous pair, so that it wins ties, even those that rounding has broken."""

_SAMPLE = 512
"""The median cost is estimated from about this many. An estimate within a few bits will do."""
_LEAST_STEP = 8
"""The fewest bits by which a unit grows after an overflow. More lose precision; fewer add runs."""
_LARGEST = np.finfo(np.float64).max


class Scale(NamedTuple):
    """Two factors whose product, which may itself be too large for a float, is 1 ÷ (2 units)."""

    first: float
    second: float


def scale_of(exponent: int) -> Scale:
    half = -exponent // 2
    return Scale(2.0**half, 2.0 ** (-exponent - 1 - half))


@hot
def in_units(cost: float, scale: Scale) -> Any:
    """Return the nearest even number of units."""
    halved = min(max(cost * scale.first * scale.second, -TOO_LARGE / 2), TOO_LARGE / 2)
    return 2 * np.int64(np.rint(halved))


def all_in_units(costs: Floats, exponent: int) -> Ints:
    units = np.empty(len(costs), np.int64)
    _convert(costs, scale_of(exponent), units)
    return units


@kernel
def _convert(costs: Floats, scale: Scale, units: Ints) -> None:
    for k in range(len(costs)):
        units[k] = in_units(costs[k], scale)


def in_costs(units: Ints, exponent: int) -> Floats:
    """Convert units to costs. A cost that is too large for a float becomes the largest one."""
    costs: Floats = np.multiply(units, 2.0 ** (exponent // 2))
    with np.errstate(over="ignore"):
        costs *= 2.0 ** (exponent - exponent // 2)
    return costs.clip(-_LARGEST, _LARGEST, out=costs)


def cost_of_bits(bits: int, exponent: int) -> float:
    """Return the cost of 2^bits units."""
    return math.ldexp(1.0, bits + exponent) if bits + exponent < 1024 else math.inf


def exponent_for(cost: float, bits: int = TYPICAL_BITS) -> int:
    """Return the finest unit of which `cost` is less than 2^bits."""
    return math.frexp(max(abs(cost), math.ulp(0.0)))[1] - bits


def finest_exponent(costs: Floats) -> int:
    """Return the finest unit that can hold the most negative of `costs`."""
    return exponent_for(costs.min(initial=0.0), NEGATIVE_BITS)


def typical_exponent(costs: Floats) -> int:
    """Return a unit that suits the median size of the `costs` that are not 0."""
    sizes = costs[costs != 0]
    sizes = np.sort(np.abs(sizes[:: 1 + len(sizes) // _SAMPLE]))
    median = sizes[(len(sizes) - 1) // 2] if len(sizes) else 0.0
    return max(exponent_for(median), finest_exponent(costs))


def coarser_exponent(graph: Graph, known: Floats, exponent: int) -> int:
    """Return the next unit to try after an overflow.

    The next augmenting path costs more than the cap, so one of its at most n edges costs 1/n of
    that. The unit suits the least such cost among the graph's listed costs and those `known`.
    """
    share = cost_of_bits(NEGATIVE_BITS - graph.shape[0].bit_length(), exponent)
    least, listed = math.inf, [known]
    if not isinstance(graph, PointGraph):
        listed.append(graph.matrix if isinstance(graph, MatrixGraph) else graph.costs)
    for costs in listed:
        least = min(least, np.min(np.abs(costs), where=np.abs(costs) >= share, initial=np.inf))
    return max(exponent + _LEAST_STEP, exponent_for(least) if least < math.inf else exponent)


def max_cap_of(gain: float | None, exponent: int) -> int:
    """Return how high the cap may rise, in units."""
    if gain is None:
        return HIGHEST_CAP
    return min(int(all_in_units(np.array([gain], np.float64), exponent)[0]) // 2, HIGHEST_CAP)
