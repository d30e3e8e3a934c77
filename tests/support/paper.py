"""The paper's algorithms, transcribed plainly on networkx. Each k is solved by itself.

A stage is a map from pair to cost, and a pair is the frozenset of its two vertices.
"""

from itertools import pairwise

import networkx as nx

from tests.support.brute import Table


def stages_of(messages):
    return [
        {frozenset(table.ends(pair)): float(cost) for pair, cost in table.costs.items()}
        for table in map(Table, messages)
    ]


def parts(stages, solution, penalty, maximise=False):
    """The paper's c(S) and D(S)."""
    cost = sum(stage[pair] for stage, pairs in zip(stages, solution, strict=True) for pair in pairs)
    return cost, penalty * sum(len(b & a if maximise else b - a) for a, b in pairwise(solution))


def metric2(stages, penalty):
    """S^k for every k."""
    c1, c2 = stages
    joint = {pair: c1[pair] + c2[pair] for pair in c1}
    perfect = [_cheapest(stage, _half(stage)) for stage in stages]
    held = [_cheapest(joint, k) for k in range(_half(joint) + 1)]
    return [[_with_shortcuts(pairs, own) for own in perfect] for pairs in held]


def metric3(stages, penalty):
    """S^k for every k."""
    c1, c2, c3 = stages
    options = {
        e: [c1[e] + c2[e] + c3[e], c1[e] + c2[e] + penalty, c2[e] + c3[e] + penalty] for e in c1
    }
    joint = {e: min(weights) for e, weights in options.items()}
    types = {e: 1 + weights.index(joint[e]) for e, weights in options.items()}
    perfect = [_cheapest(stage, _half(stage)) for stage in stages]
    return [
        [
            _with_shortcuts({e for e in pairs if types[e] in wanted}, own)
            for wanted, own in zip([(1, 2), (1, 2, 3), (1, 3)], perfect, strict=True)
        ]
        for pairs in (_cheapest(joint, k) for k in range(_half(joint) + 1))
    ]


def max_candidates(stages, penalty):
    """Theorem 8's solutions, counting stages from 0."""

    def take(lead, *run):
        credits = {e: penalty * sum(e in stages[t] for t in run if t != lead) for e in stages[lead]}
        best = _heaviest({e: stages[lead][e] + credits[e] for e in stages[lead]})
        return [best & stages[t].keys() for t in run]

    def in_twos(first):
        solution = []
        for t in range(first, len(stages), 2):
            solution += take(t, t, t + 1) if t + 1 < len(stages) else take(t, t)
        return solution

    if len(stages) == 2:
        return [take(0, 0, 1), take(1, 0, 1), take(0, 0) + take(1, 1)]
    solutions = [in_twos(0), take(0, 0) + in_twos(1)]
    if len(stages) == 3:
        solutions += [take(0, 0) + take(2, 1, 2), take(1, 0, 1) + take(2, 2), take(1, 0, 1, 2)]
    return solutions


def _half(stage):
    return len(frozenset().union(*stage)) // 2


def _heaviest(weights, **options):
    graph = nx.Graph((*pair, {"weight": weight}) for pair, weight in weights.items())
    return set(map(frozenset, nx.max_weight_matching(graph, **options)))


def _cheapest(costs, k):
    """Of exactly k pairs: a perfect matching once n - 2k dummies can take any vertex for free."""
    vertices = frozenset().union(*costs)
    dummies = [("dummy", d) for d in range(len(vertices) - 2 * k)]
    weights = {frozenset((dummy, vertex)): 0.0 for dummy in dummies for vertex in vertices}
    weights |= {pair: -cost for pair, cost in costs.items()}
    return _heaviest(weights, maxcardinality=True) & costs.keys()


def _with_shortcuts(held, perfect):
    difference = nx.Graph(map(tuple, held ^ perfect))
    ends = [
        frozenset(vertex for vertex in component if difference.degree(vertex) == 1)
        for component in nx.connected_components(difference)
    ]
    return held | {pair for pair in ends if pair}
