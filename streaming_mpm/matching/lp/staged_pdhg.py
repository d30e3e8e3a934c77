"""PDHG steps (Chambolle and Pock, 2011) on the linear program of several stages.

    minimise    Σ slack[t, e] × share[t, e]  +  Σ penalty[e] × max(share[t, e] − share[t − 1, e], 0)
    subject to  the shares at a vertex adding up to its demand

A typical penalty is the unit of cost. Nothing here is exact, or needs to be: a share stays between
0 and 1, and a fee between 0 and its penalty, whether or not the steps converge.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.compiled import hot, kernel
from streaming_mpm.model.arrays import Floats, Ints

_SHARE_STEP, _FEE_STEP, _PRICE_STEP = 0.25, 0.5, 2.0
"""Step sizes. Larger ones move further in few steps, and oscillate sooner."""
_LEAST_DEGREE = 8
"""A price's step is divided by its vertex's degree, or by this if that is less."""


class StagedProgram(NamedTuple):
    firsts: Ints
    seconds: Ints
    """With `firsts`, the two vertices of each edge."""
    slacks: Floats
    """The reduced costs by stage and edge, which are inf where the stage lacks the edge."""
    demands: Floats
    """How many pairs each vertex can hold, by stage and vertex."""
    headroom: Floats
    """How far a price may rise, by stage and vertex. At that limit the vertex may stay unfilled."""
    held: Floats
    """Each edge's share before the first stage."""
    penalties: Floats
    """Each edge's penalty."""


class StagedIterate(NamedTuple):
    shares: Floats
    """The fractional matchings, by stage and edge."""
    fees: Floats
    """What it is worth to hold an edge just before a stage, by stage and edge. One more row, of
    zeros, stands for the time after the last stage."""
    prices: Floats
    """The duals of the demands, by stage and vertex."""


def descend(program: StagedProgram, now: StagedIterate, steps: int) -> None:
    """Move `now` towards the optimum. O(steps × stages × edges)."""
    vertices = program.demands.shape[1]
    degrees = np.bincount(np.concatenate([program.firsts, program.seconds]), minlength=vertices)
    rates = _PRICE_STEP / np.maximum(degrees, _LEAST_DEGREE)
    firsts, seconds = program.firsts.astype(np.uint32), program.seconds.astype(np.uint32)
    earned, leads = np.empty((2, len(firsts)))
    scratch = _Scratch(firsts, seconds, earned, leads, np.empty(vertices), rates)
    _descend(program, now, scratch, steps)


class _Scratch(NamedTuple):
    firsts: NDArray[np.uint32]
    seconds: NDArray[np.uint32]
    """The edges' ends are unsigned here, which spares a test for a negative index at every use."""
    earned: Floats
    """The summed prices of each edge's ends."""
    leads: Floats
    """Each edge's extrapolated share in the stage last visited: its last step is taken twice."""
    loads: Floats
    """The sum of the `leads` at each vertex."""
    rates: Floats
    """The step size of each vertex's price."""


@kernel
def _descend(program: StagedProgram, now: StagedIterate, scratch: _Scratch, steps: int) -> None:
    held, leads = program.held, scratch.leads
    for _ in range(steps):
        for edge in range(len(held)):
            leads[edge] = held[edge]
        for stage in range(len(program.slacks)):
            _move_edges(program, now, scratch, stage)
            _move_prices(program, now, scratch, stage)


@hot
def _move_edges(program: StagedProgram, now: StagedIterate, scratch: _Scratch, stage: int) -> None:
    firsts, seconds, earned, leads, _, _ = scratch
    slacks, shares, prices = program.slacks[stage], now.shares[stage], now.prices[stage]
    fees, later_fees, penalties = now.fees[stage], now.fees[stage + 1], program.penalties
    for edge in range(len(slacks)):
        earned[edge] = prices[firsts[edge]] + prices[seconds[edge]]
    for edge in range(len(slacks)):
        slope = slacks[edge] - earned[edge] + fees[edge] - later_fees[edge]
        share = min(max(shares[edge] - _SHARE_STEP * slope, 0.0), 1.0)
        lead = 2 * share - shares[edge]
        fees[edge] = min(max(fees[edge] + _FEE_STEP * (lead - leads[edge]), 0.0), penalties[edge])
        shares[edge], leads[edge] = share, lead


@hot
def _move_prices(program: StagedProgram, now: StagedIterate, scratch: _Scratch, stage: int) -> None:
    firsts, seconds, _, leads, loads, rates = scratch
    prices, demands, headroom = now.prices[stage], program.demands[stage], program.headroom[stage]
    for vertex in range(len(loads)):
        loads[vertex] = 0.0
    for edge in range(len(leads)):
        loads[firsts[edge]] += leads[edge]
        loads[seconds[edge]] += leads[edge]
    for vertex in range(len(loads)):
        price = prices[vertex] + rates[vertex] * (demands[vertex] - loads[vertex])
        prices[vertex] = min(price, headroom[vertex])
