"""Solve a request with capacities on the transportation kernel, as precisely as any other."""

import numpy as np

from streaming_mpm.matching.bipartite import precision
from streaming_mpm.matching.bipartite.outcome import solve_scaled_down
from streaming_mpm.matching.bipartite.refine import TIE_EPSILON, refined
from streaming_mpm.matching.interface import Optimum, Request
from streaming_mpm.matching.transport.solve import transport
from streaming_mpm.model.arrays import NONE, remapped


def solve(request: Request) -> Optimum:
    """Return an optimal matching with its duals. Raises StageError if a cost is NaN or −inf.

    The state holds no pairs, but a stage without capacities can start from it too.
    """
    start, n_rows, old = request.start, request.graph.shape[0], None
    if start is not None and "u" in start.state:
        old = remapped(start.state["u"], start.row_map, n_rows, np.inf)
    epsilon = precision.tie_epsilon(request, precision.guess_scale(request))
    for _ in range(precision.MOST_ATTEMPTS):
        pairs, u, v = transport(request, epsilon, old)
        costs = request.graph.at(*pairs)
        first = u if old is None else old[old < np.inf]
        sizes = precision.magnitudes(costs, first, u, np.minimum(abs(v), abs(v + request.penalty)))
        is_settled = False
        if old is not None and precision.needs_cold_start(request, sizes, len(costs)):
            old = None
            continue
        if sizes.duals > precision.LARGEST_DUAL:
            return solve_scaled_down(request, solve)
        used, epsilon = epsilon, precision.suited_epsilon(request, sizes, costs, epsilon)
        if is_settled := epsilon == used:
            break
        old = u if epsilon > used / precision.FAR_SMALLER else None
    if not is_settled or precision.needs_refining(request, sizes, costs):
        pairs = refined(request, (pairs, u, v), lambda tiny: transport(tiny, TIE_EPSILON, None))
        costs = request.graph.at(*pairs)
    levels = np.array([np.inf, np.inf, sizes.costs])
    state = {"mate": np.full(n_rows, NONE), "u": u, "v": v, "levels": levels}
    return Optimum(pairs, costs, u, v, state)
