"""Caches stay apart from their graphs, and last no longer than they are needed."""

import gc
import pickle
import weakref
from dataclasses import replace

import numpy as np
import pytest

from streaming_mpm import Engine, Settings, Stage
from streaming_mpm.matching.costs.cache import cache_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.cursor import Cursor

SIZE = 200
OBJECTIVES = pytest.mark.parametrize("objective", ["min", "max"])


def stream(has_points, count):
    """A full stage, and then deltas that each move one task or reprice one edge."""
    rng, ids = np.random.default_rng(0), range(SIZE)
    if has_points:
        here, there = rng.random((2, SIZE, 2))
        yield Stage.from_dict({"worker_points": here, "task_points": there})
    else:
        edges = [[i, (i + k) % SIZE, rng.random()] for i in ids for k in range(3)]
        yield Stage.from_dict({"workers": ids, "tasks": ids, "edges": edges})
    for k in range(count):
        moved = {"tasks": [k], "task_points": rng.random((1, 2))}
        change = moved if has_points else {"edges": [[k, k, rng.random()]]}
        yield Stage.from_dict({"base": k, "delta": {"change": change}})


@OBJECTIVES
def test_every_graph_keeps_its_costs_and_transpose_when_later_deltas_branch_from_it(objective):
    cursor, seen = Cursor(), []
    for stage in stream(False, 6):
        _, twin, _ = cursor.advance(stage)
        _, full, cursor = cursor.advance(stage)
        for branch in (twin, full):
            graph = branch.problem(Settings(0, objective)).graph
            transposed(graph)
            seen.append((graph, graph.dense()))
    for graph, costs in seen:
        np.testing.assert_array_equal(graph.dense(), costs)
        np.testing.assert_array_equal(transposed(graph).dense(), costs.T)


def test_a_transpose_is_right_when_the_objective_changes_between_deltas():
    cursor = Cursor()
    for k, stage in enumerate(stream(False, 8)):
        _, full, cursor = cursor.advance(stage)
        graph = full.problem(Settings(0, "max" if k % 4 > 1 else "min")).graph
        np.testing.assert_array_equal(transposed(graph).dense(), graph.dense().T)


def test_a_cache_is_no_part_of_its_graph():
    graph = next(stream(False, 0)).form.graph
    assert graph.size == 3 * SIZE
    before = pickle.dumps(graph)
    transposed(graph)
    assert pickle.dumps(graph) == before
    doubled = replace(graph, costs=2 * graph.costs)
    assert graph.version is not None
    assert doubled.version is None
    assert cache_of(doubled).transpose is None


@OBJECTIVES
@pytest.mark.parametrize("has_points", [False, True])
def test_old_graphs_and_caches_are_freed_without_the_garbage_collector(has_points, objective):
    engine, stages = Engine(penalty=1, mode="greedy", objective=objective), []
    gc.disable()
    try:
        for stage in stream(has_points, 8):
            engine.push(stage)
            graph = engine.cursor.base.graph
            kept = graph, cache_of(graph), cache_of(graph).trees[1]
            stages.append([weakref.ref(item) for item in kept])
        assert all(ref() is None for refs in stages[:-2] for ref in refs)
        del engine, graph, kept
        assert all(ref() is None for refs in stages for ref in refs)
    finally:
        gc.enable()
