import networkx as nx
import numpy as np
import pytest

from streaming_mpm import Engine, Stage, StageError


def answer(stage, **settings):
    (matching,) = Engine(penalty=0, mode="greedy", **settings).push(stage)
    return matching


def weighted(edges, kind=nx.Graph, weight="weight"):
    graph = kind()
    graph.add_weighted_edges_from(edges, weight)
    return graph


@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_networkx_and_hands_the_matching_back(seed):
    graph = nx.gnp_random_graph(15, 0.25, seed)
    rng = np.random.default_rng(seed)
    nx.set_edge_attributes(graph, {edge: rng.integers(-3, 20) for edge in graph.edges}, "weight")
    plain = weighted((u, v, int(cost)) for u, v, cost in graph.edges(data="weight"))
    for objective, theirs in (("min", nx.min_weight_matching), ("max", nx.max_weight_matching)):
        matching = answer(Stage.from_graph(graph), objective=objective)
        assert matching.cost == sum(graph.edges[pair]["weight"] for pair in theirs(plain))
        back = matching.to_graph()
        assert list(back) == list(graph)
        assert nx.is_matching(graph, set(back.edges))
        assert nx.utils.edges_equal(back.edges, matching.pairs)


def test_isolated_nodes_and_self_loops_stay_unmatched():
    graph = weighted([("a", "b", 0), ("c", "c", -5)])
    graph.add_node("d")
    matching = answer(Stage.from_graph(graph))
    assert (matching.pairs, matching.unmatched) == ([("a", "b")], {"nodes": ["c", "d"]})


def test_the_weight_can_be_named_or_left_out():
    graph = weighted([(0, 1, 7), (1, 2, 4)], weight="minutes")
    assert answer(Stage.from_graph(graph, weight="minutes")).cost == 4
    assert answer(Stage.from_graph(graph, weight=None)).cost == 1


def test_workers_make_a_stage_two_sided_whichever_way_edges_run():
    graph = weighted([("dock", "ann", 1), ("bo", "dock", 3), ("bo", "gate", 2)])
    matching = answer(Stage.from_graph(graph, workers={"bo", "ann"}))
    assert matching.pairs == [("ann", "dock"), ("bo", "gate")]
    sides = dict(matching.to_graph().nodes(data="bipartite"))
    assert sides == {"ann": 0, "bo": 0, "dock": 1, "gate": 1}


def test_a_worker_and_a_task_with_one_id_stay_apart():
    back = answer(Stage.from_matrix([[1, 9], [9, 1]])).to_graph()
    assert list(back.edges) == [(("worker", 0), ("task", 0)), (("worker", 1), ("task", 1))]


def test_an_empty_graph_is_an_ordinary_stage():
    assert len(answer(Stage.from_graph(nx.Graph())).to_graph()) == 0


@pytest.mark.parametrize(
    ("graph", "keywords", "reason", "words"),
    [
        (weighted([(0, 1, 1)], nx.DiGraph), {}, "bad_graph", "directed"),
        (weighted([(0, 1, 1)], nx.MultiGraph), {}, "bad_graph", "multigraph"),
        ([(0, 1, 1)], {}, "bad_graph", "networkx graph"),
        (nx.path_graph(2), {}, "bad_graph", "0 – 1 has no 'weight'"),
        (nx.grid_2d_graph(2, 2), {"weight": None}, "bad_id", r"\(0, 0\)"),
        (weighted([(0, 1, 1)]), {"workers": [7]}, "unknown_id", "7"),
        (weighted([(0, 1, 1)]), {"workers": [0, 1]}, "bad_graph", "two workers"),
        (weighted([(0, 1, float("nan"))]), {}, "bad_number", "NaN"),
    ],
)
def test_refusals(graph, keywords, reason, words):
    with pytest.raises(StageError, match=words) as refusal:
        answer(Stage.from_graph(graph, **keywords))
    assert refusal.value.reason == reason
