"""A two-sided stage's optimum as a minimum-cost flow in networkx, in exact fractions."""

import math
from fractions import Fraction

import networkx as nx
import numpy as np


def exact_loss(pairs, costs, capacities, left_out, previous, penalty):
    """Return what `pairs` costs. `left_out` has the unmatched costs of the rows and the columns."""
    assert all(np.bincount([i for i, _ in pairs], minlength=len(costs)) <= capacities)
    assert len({j for _, j in pairs}) == len(pairs)
    total = sum(Fraction(costs[pair]) for pair in pairs)
    for side, prices in enumerate(left_out):
        matched = {pair[side] for pair in pairs}
        total += sum(Fraction(price) for k, price in enumerate(prices) if k not in matched)
    return total + (0 if previous is None else Fraction(penalty) * len(set(pairs) - set(previous)))


def exact_optimum(costs, capacities, left_out, previous, penalty, is_full):
    """Return optimal pairs. With `is_full` they are the best of the largest matchings."""
    n_rows, n_cols = costs.shape
    arcs = [("source", "sink", n_cols, 0)]
    for i, j in np.argwhere(np.isfinite(costs)).tolist():
        change = 0 if previous is None or (i, j) in previous else Fraction(penalty)
        arcs.append((i, n_rows + j, 1, Fraction(costs[i, j]) + change))
    for i, capacity in enumerate(map(int, capacities)):
        arcs.append(("source", i, min(capacity, 1), -Fraction(left_out[0][i])))
        arcs.append(("source", i, max(capacity - 1, 0), 0))
    arcs += [(n_rows + j, "sink", 1, -Fraction(left_out[1][j])) for j in range(n_cols)]
    unit = math.lcm(*(Fraction(arc[3]).denominator for arc in arcs))
    weights = [int(arc[3] * unit) for arc in arcs]
    weights[0] = is_full * (1 + 4 * n_cols * max(map(abs, weights)))
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([("source", {"demand": -n_cols}), ("sink", {"demand": n_cols})])
    for (tail, head, capacity, _), weight in zip(arcs, weights, strict=True):
        graph.add_edge(tail, head, capacity=capacity, weight=weight)
    flow = nx.network_simplex(graph)[1]
    return [(i, j - n_rows) for i in range(n_rows) for j, sent in flow[i].items() if sent[0]]


def follow_exactly(engine, stages):
    """Push (stage, costs, capacities, left_out), and yield how far each answer is from optimal."""
    previous, penalty = None, engine.settings.penalty
    for stage, *rules in stages:
        [matching] = engine.push(stage)
        best = exact_optimum(*rules, previous, penalty, engine.settings.coverage == "full")
        assert engine.settings.coverage == "optional" or len(matching.pairs) == len(best)
        ours, theirs = (exact_loss(x, *rules, previous, penalty) for x in (matching.pairs, best))
        yield ours - theirs
        previous = set(matching.pairs)
