"""One small graph for each thing that can happen to a blossom.

The search starts from equal duals and no pairs, so cheaper edges get tight first. Each test looks
at the blossoms after every augmentation.
"""

import numpy as np

from streaming_mpm.matching.general.candidates import first_candidates, pairs_of
from streaming_mpm.matching.general.certificate import check
from streaming_mpm.matching.general.events import advance, flush_duals
from streaming_mpm.matching.general.forest import NEVER, new_forest
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.search import clear_events, start_rising
from streaming_mpm.matching.general.solve import solve
from streaming_mpm.matching.interface import Request, Start
from tests.support.general_graphs import all_matchings, edge_graph, exact_costs, listed

TRIANGLE = [(0, 1, 1), (1, 2, 2), (0, 2, 2)]
PENTAGON = [(1, 2, 1), (3, 4, 1), (0, 1, 2), (2, 3, 2), (0, 4, 2)]
NESTED = [*TRIANGLE, (3, 4, 1), (0, 3, 6), (1, 4, 6)]


def blossoms(forest):
    nodes, found = forest.nodes, set()
    for blossom in nodes[nodes["child"] >= 0]:
        members = [int(blossom["head"])]
        while len(members) < blossom["size"]:
            members.append(int(forest.vertices["following"][members[-1]]))
        found.add("".join(map(str, sorted(members))))
    return found


def history(edges):
    """The blossoms at each size, each as its digits, and the last pairs. Each size is checked."""
    request = Request(edge_graph(edges))
    candidates, count = first_candidates(request), request.graph.shape[0]
    adjacency, forest = candidates.adjacency(-4), new_forest(count)
    nest(forest)
    clear_events(forest, 0)
    start_rising(forest, 0)
    costs, seen = exact_costs(request), []
    for size in range(1, count // 2 + 1):
        advance(forest, adjacency, NEVER - 1, count - 2 * size)
        flush_duals(forest)
        seen.append(blossoms(forest))
        pairs = listed(pairs_of(forest.vertices["mate"]))
        least = min(total for some, total in all_matchings(costs) if len(some) == size)
        assert (len(pairs), sum(costs[pair] for pair in pairs)) == (size, least)
    return seen, pairs


def test_grow_and_augment_without_a_blossom():
    assert history([(1, 2, 1), (0, 1, 5), (2, 3, 5)]) == ([set(), set()], [(0, 1), (2, 3)])


def test_shrink_and_augment_at_the_base():
    assert history([*TRIANGLE, (2, 3, 20)]) == ([set(), {"012"}], [(0, 1), (2, 3)])


def test_augment_through_a_blossom_moves_its_base():
    assert history([*TRIANGLE, (0, 3, 20)]) == ([set(), {"012"}], [(0, 3), (1, 2)])


def test_shrink_below_a_stem():
    seen, pairs = history([*TRIANGLE, (2, 3, 1), (3, 4, 4), (0, 5, 30)])
    assert (seen[-1], pairs) == ({"012"}, [(0, 5), (1, 2), (3, 4)])


def test_shrink_nests_and_augment_goes_through_both():
    seen, pairs = history([*NESTED, (3, 5, 40)])
    assert (seen[-1], pairs) == ({"012", "01234"}, [(0, 2), (1, 4), (3, 5)])


def test_augment_joins_two_blossoms():
    seen, pairs = history([*TRIANGLE, (3, 4, 1), (4, 5, 2), (3, 5, 2), (0, 3, 20)])
    assert (seen[-1], pairs) == ({"012", "345"}, [(0, 3), (1, 2), (4, 5)])


def test_relabel_odd_and_augment_through_before_it_expands():
    seen, pairs = history([*TRIANGLE, (2, 3, 20), (0, 4, 21), (3, 5, 23)])
    assert (seen[1:], pairs) == ([{"012"}, {"012"}], [(0, 4), (1, 2), (3, 5)])


def test_expand_entered_at_the_base():
    seen, pairs = history([*TRIANGLE, (2, 3, 6), (2, 4, 8), (3, 5, 90)])
    assert (seen[1:], pairs) == ([{"012"}, set()], [(0, 1), (2, 4), (3, 5)])


def test_expand_keeps_the_even_way_round_from_every_entry():
    for entry in range(1, 5):
        seen, pairs = history([*PENTAGON, (0, 5, 6), (entry, 6, 9), (5, 7, 90)])
        assert seen[2] == {"01234"}
        assert (entry, 6) in pairs
        assert (5, 7) in pairs


def test_expand_an_outer_blossom_and_keep_the_inner():
    seen, pairs = history([*NESTED, (3, 5, 12), (3, 6, 14), (5, 7, 90)])
    assert (seen[2:], pairs) == ([{"012", "01234"}, {"012"}], [(0, 2), (1, 4), (3, 6), (5, 7)])


def test_an_even_vertex_in_a_blossom_is_left_free_at_the_cap():
    request = Request(edge_graph([(0, 1, 2), (1, 2, 1), (0, 2, 2)]), gain=10.0)
    assert listed(solve(request).pairs) == [(1, 2)]


def test_repair_after_any_edge_of_a_blossom_changes():
    edges = [*NESTED, (3, 5, 40)]
    state = solve(Request(edge_graph(edges))).state
    for changed in range(len(edges)):
        for cost in (0, 9):
            today = [(u, v, cost if k == changed else c) for k, (u, v, c) in enumerate(edges)]
            request = Request(edge_graph(today), start=Start(state, None, None))
            check(request, solve(request).certificate())


def test_repair_after_any_vertex_of_a_blossom_leaves():
    graph = edge_graph([*NESTED, (3, 5, 40)])
    state = solve(Request(graph)).state
    for gone in range(6):
        stay, moves = np.delete(np.arange(6), gone), np.insert(np.arange(5), gone, -1)
        request = Request(graph.take(stay, stay), start=Start(state, moves, moves))
        check(request, solve(request).certificate())
