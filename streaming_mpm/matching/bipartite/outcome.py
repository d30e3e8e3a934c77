"""Make the result of a two-sided solve, also for requests that are solved in another form."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streaming_mpm.matching.bipartite.precision import guess_scale
from streaming_mpm.matching.interface import Optimum, Request, Start
from streaming_mpm.model.graphs import EdgeGraph

_SCALE_DOWN = 2.0**-32
"""This leaves room for a sum over every vertex, and rounds only costs below about 1e-298."""
_HUGE_GAIN = 2.0**10
"""A gain of this many of the last chosen costs is taken to ask for as many pairs as possible. So is
one of twice a random pair's cost, at a first stage. A wrong guess costs a second solve."""
_SAMPLE = 15
"""This many costs are read to guess a typical one, if there is no earlier stage."""

Solver = Callable[[Request], Optimum]


def solve_scaled_down(request: Request, solve: Solver) -> Optimum:
    """Solve a request whose duals overflow, in a larger unit. Its duals may come back infinite."""
    graph, edges, discounts = request.graph, request.graph.edges(), request.discounts
    edges = edges._replace(costs=edges.costs * _SCALE_DOWN)
    smaller = replace(
        request,
        graph=EdgeGraph.from_sorted(edges, graph.shape, True),
        discounts=discounts._replace(amounts=discounts.amounts * _SCALE_DOWN),
        penalty=request.penalty * _SCALE_DOWN,
        gain=request.gain and request.gain * _SCALE_DOWN,
        start=None,
        version=None,
        row_gains=None if request.row_gains is None else request.row_gains * _SCALE_DOWN,
        col_gains=None if request.col_gains is None else request.col_gains * _SCALE_DOWN,
    )
    small = solve(smaller)
    pairs, u, v = small.pairs, small.row_duals, small.col_duals
    with np.errstate(over="ignore"):
        return Optimum(pairs, graph.at(*pairs), u / _SCALE_DOWN, v / _SCALE_DOWN, {})


def wants_largest(request: Request, gain: float) -> bool:
    """Say whether the gain is so large that one side will probably be matched whole."""
    scale = guess_scale(request)
    if not scale or not request.start:
        return _least_gain(request, gain) > 2 * _typical_cost(request)
    return gain > _HUGE_GAIN * scale and request.start.state["levels"][:2].max() == np.inf


def solve_as_largest(request: Request, gain: float, solve: Solver) -> Optimum:
    """Try the best of the largest matchings, whose duals stay clear of a huge `gain`.

    It is optimal if it covers one side, and the levels of its duals add up to at most the gain.
    Otherwise it is the start for the request itself.
    """
    largest = solve(replace(request, gain=None))
    pairs, u, v = largest.pairs, largest.row_duals, largest.col_duals
    row_level = (u if request.row_gains is None else u - request.row_gains).max()
    col_level = (v if request.col_gains is None else v - request.col_gains).max()
    if pairs.size < min(len(u), len(v)) or not row_level + col_level <= gain:
        return solve(replace(request, start=Start(largest.state, None, None), version=None))
    shift = col_level if pairs.size == len(u) else gain - row_level
    return replace(largest, row_duals=u + shift, col_duals=v - shift)


def _least_gain(request: Request, gain: float) -> float:
    own = (gains.min() for gains in (request.row_gains, request.col_gains) if gains is not None)
    return gain + float(sum(own))


def _typical_cost(request: Request) -> float:
    """Return the median size of a few costs, which is inf if most of them are forbidden."""
    graph, picks = request.graph, np.arange(_SAMPLE)
    if isinstance(graph, EdgeGraph):
        costs = graph.edges_of(picks * graph.shape[0] // _SAMPLE).costs
    else:
        costs = graph.at(picks * graph.shape[0] // _SAMPLE, picks[::-1] * graph.shape[1] // _SAMPLE)
    return float(np.sort(np.abs(costs))[len(costs) // 2]) if len(costs) else np.inf
