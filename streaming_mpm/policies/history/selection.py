"""Choose the pairs to track, once a stage has been solved."""

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.solver import Solution
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.policies import tuning
from streaming_mpm.policies.history import features
from streaming_mpm.policies.history.tracked import ObservedPairs, TrackedPairs


def select_pairs(
    observed: ObservedPairs, problem: Problem, best: Solution, discounts: Floats
) -> TrackedPairs:
    """Return the pairs of `best` and those of least slack, whether already tracked or new.

    `discounts` says how much better than its cost each observed pair is thought to be.
    """
    graph, old = problem.graph, observed.pairs.size
    per_row = _pairs_per_row(observed, problem, best.pairs)
    offered, offered_costs = cheapest_pairs(problem, best.col_duals, round(per_row))
    rows, cols = map(np.concatenate, zip(observed.pairs, best.pairs, offered, strict=True))
    costs = np.concatenate([observed.costs, best.costs, offered_costs])
    prices = best.col_duals[cols]
    slacks = costs - best.row_duals[rows] - prices
    ranks = slacks.copy()
    ranks[:old] -= discounts
    ranks[Pairs(rows, cols).within(best.pairs, graph.shape[1])] = -np.inf
    most = max(min(graph.shape) if graph.two_sided else graph.shape[0] // 2, best.pairs.size)
    _, kept = np.unique(rows * graph.shape[1] + cols, return_index=True)
    kept = kept[_least(ranks[kept], int(tuning.TRACKED_PER_OFFERED * per_row * most))]
    pairs, prices = Pairs(rows[kept], cols[kept]), prices[kept]
    blank = np.eye(features.COUNT, 1, -features.INVERSE_AGE, np.float32)
    latest = observed.features[features.COUNT :]
    values = np.concatenate([latest, blank], axis=1).take(kept, 1, mode="clip")
    reference = np.empty(graph.shape[0])
    reference[pairs.rows] = prices
    values[features.SLACK] = slacks[kept] / observed.unit
    values[features.PRICE] = (prices - reference[pairs.rows]) / observed.unit
    sides = [graph.row_points, graph.col_points] if isinstance(graph, PointGraph) else []
    pairing, points = Pairing(problem.left, problem.right, pairs), [side.copy() for side in sides]
    stability = np.append(observed.stability, np.float32(1)).take(kept, mode="clip")
    features.clip(values)
    return TrackedPairs(pairing, costs[kept], values, stability, observed.unit, per_row, points)


def cheapest_pairs(problem: Problem, prices: Floats, count: int) -> tuple[Pairs, Floats]:
    """Return each row's `count` cheapest pairs at these column duals, and their costs.

    In a general graph a pair may be listed twice, once for each end.
    """
    found = cheapest(problem.graph, prices, count)
    slots = np.flatnonzero(found.cols != NONE)
    pairs = Pairs(slots // count, found.cols.take(slots))
    return pairs if problem.two_sided else pairs.upper(), found.costs.take(slots)


def _pairs_per_row(observed: ObservedPairs, problem: Problem, chosen: Pairs) -> float:
    """Offer more pairs if too many of the chosen ones were not tracked, and otherwise fewer.

    Pairs of vertices that have just joined do not count, since they could not have been tracked.
    """
    rows, cols = observed.pairs
    known_rows = np.zeros(len(problem.left), np.bool_)
    known_cols = np.zeros(len(problem.right), np.bool_) if problem.two_sided else known_rows
    known_rows[rows] = known_cols[cols] = True
    known = np.count_nonzero(known_rows[chosen.rows] & known_cols[chosen.cols])
    if not known:
        return observed.per_row
    were_tracked = np.count_nonzero(observed.pairs.within(chosen, len(problem.right)))
    excess = float(1 - were_tracked / known) / tuning.TARGET_MISS_RATE - 1
    wanted = observed.per_row + min(excess, 2.0) / 2
    return min(max(wanted, tuning.FEWEST_PAIRS_PER_ROW), tuning.MOST_PAIRS_PER_ROW)


def _least(values: Floats, count: int) -> Ints:
    """Return the ascending positions of the `count` least values. Earlier ones win a tie."""
    if len(values) <= count:
        return np.arange(len(values))
    limit = np.partition(values, count)[count]
    chosen: Flags = values < limit
    chosen[np.flatnonzero(values == limit)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)
