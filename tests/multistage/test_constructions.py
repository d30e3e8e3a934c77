import random
from collections import Counter
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from streaming_mpm import StageError
from streaming_mpm.multistage.constructions import Triples, planted, theorem2, theorem3, theorem7
from streaming_mpm.multistage.exact import exact
from tests.support.streams import problems_of


def solved(instance):
    problems = problems_of(instance.messages, **instance.settings)
    result = exact(problems, instance.settings["penalty"])
    assert result.optimal
    return abs(result.bound)


def with_answer(size, triples):
    most = max(
        count
        for count in range(1, size + 1)
        for chosen in combinations(triples, count)
        if all(len(set(axis)) == count for axis in zip(*chosen, strict=True))
    )
    return Triples(size, triples, most)


@pytest.mark.parametrize("seed", range(5))
def test_planted_triples_hold_their_answer(seed):
    problem = planted(5, seed)
    assert problem == with_answer(5, problem.triples) == planted(5, seed)
    assert len(problem.triples) > 5
    assert all(max(Counter(axis).values()) <= 3 for axis in zip(*problem.triples, strict=True))


@pytest.mark.parametrize("construction", [theorem2, theorem3, theorem7])
@pytest.mark.parametrize(("size", "seed"), [(2, 0), (4, 1), (6, 2)])
def test_planted_optimum(construction, size, seed):
    instance = construction(planted(size, seed))
    assert solved(instance) == instance.optimum


@pytest.mark.parametrize("construction", [theorem3, theorem7])
def test_optimum_follows_the_most_disjoint_triples(construction):
    rng = random.Random(0)
    drawn = (sorted({tuple(rng.choices(range(4), k=3)) for _ in range(4)}) for _ in range(8))
    problems = [problem for triples in drawn if (problem := with_answer(4, triples)).disjoint == 2]
    assert problems
    for instance in map(construction, problems):
        assert solved(instance) == instance.optimum


def test_theorem2_flips_a_path_when_no_answer_exists():
    problem = with_answer(2, [(0, 0, 0), (1, 0, 1), (0, 1, 1), (1, 1, 0)])
    assert problem.disjoint == 1
    instance = theorem2(problem, path=25)
    assert instance.optimum is None
    assert solved(instance) >= 25


def test_theorem3_is_metric():
    for message in theorem3(planted(4)).messages:
        graph = nx.Graph()
        graph.add_weighted_edges_from(message["edges"])
        costs = nx.to_numpy_array(graph, nonedge=np.inf)
        np.fill_diagonal(costs, 0)
        assert (costs <= (costs[:, :, None] + costs[None, :, :]).min(axis=1)).all()


def test_sizes_that_do_not_work_are_refused():
    with pytest.raises(StageError, match="at least 2"):
        planted(1)
    with pytest.raises(StageError, match="even size"):
        theorem3(planted(3))
