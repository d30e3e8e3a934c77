import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from streaming_mpm import Engine, SettingsError, Stage, StageError
from tests.support.streams import random_settings, random_stream

SIDES = {"workers": ["ann", "bo"], "tasks": ["dock", "gate"]}
YARD = [[[1, 4], [3, 2]], [[3, 2], [2, 3]], [[None, 2], [2, 3]]]


def greedy(penalty=2, **settings):
    return Engine(penalty=penalty, mode="greedy", **settings)


def push(engine, costs, **keys):
    [matching] = engine.push(Stage.from_matrix(costs, **keys))
    return matching


def test_the_message_of_a_forced_swap():
    engine = greedy(feed="yard")
    matchings = [push(engine, costs, **SIDES) for costs in YARD]
    assert [matching.total for matching in matchings] == [3, 9, 17]
    assert matchings[2].to_dict() == {
        "version": 1,
        "feed": "yard",
        "stage": 2,
        "pairs": [("ann", "gate"), ("bo", "dock")],
        "added": [("ann", "gate"), ("bo", "dock")],
        "removed": [("ann", "dock"), ("bo", "gate")],
        "unmatched": {"workers": [], "tasks": []},
        "cost": 4,
        "changes": 2,
        "kept": 0,
        "transition": 4,
        "total": 17,
        "method": "greedy",
        "guarantee": {"ratio": 1, "scope": "stage"},
    }


def test_a_pair_whose_worker_left_is_removed():
    engine = greedy()
    push(engine, YARD[0], **SIDES)
    matching = push(engine, [[9, 1]], workers=["bo"], tasks=["dock", "gate"], time=5, meta={"a": 1})
    assert (matching.removed, matching.added, matching.kept) == ([("ann", "dock")], [], 1)
    assert matching.unmatched == {"workers": [], "tasks": ["dock"]}
    assert (matching.time, matching.to_dict()["meta"]) == (5, {"a": 1})


def test_numbers_rise_within_a_run_and_a_new_run_keeps_the_matching():
    engine = greedy()
    assert [push(engine, YARD[0], stage=number).stage for number in (None, 7, None)] == [0, 7, 8]
    with pytest.raises(StageError, match="stage 8 came after stage 8"):
        push(engine, YARD[0], stage=8)
    matching = push(engine, YARD[1], run="tuesday")
    assert (matching.stage, matching.kept, matching.run) == (0, 2, "tuesday")


@pytest.mark.parametrize("shape", [(3, 3), (70, 40), (40, 70), (130, 130)])
@pytest.mark.parametrize(("objective", "bad"), [("min", np.nan), ("min", -np.inf), ("max", np.inf)])
def test_a_bad_cell_anywhere_is_named_and_changes_nothing(shape, objective, bad):
    rng = np.random.default_rng(0)
    disturbed, steady = greedy(objective=objective), greedy(objective=objective)
    for row, col in [(0, 0), (shape[0] - 1, shape[1] - 1), *rng.integers(0, shape, (10, 2))]:
        costs = rng.integers(0, 4, shape).astype(float)
        spoilt = costs.copy()
        spoilt[row, col] = bad
        with pytest.raises(StageError, match=rf"costs\[{row}\]\[{col}\]"):
            push(disturbed, spoilt)
        assert push(disturbed, costs) == push(steady, costs)


@pytest.mark.parametrize("mode", ["greedy", "window", "patient", "lookahead"])
def test_the_callers_array_is_neither_changed_nor_kept(mode):
    rng, buffer = np.random.default_rng(0), np.empty((9, 9))
    reusing, copying = Engine(penalty=0.3, mode=mode), Engine(penalty=0.3, mode=mode)
    ours, wanted = [], []
    for costs in rng.random((5, 9, 9)):
        buffer[:] = costs
        ours += reusing.push(Stage.from_matrix(buffer))
        np.testing.assert_array_equal(buffer, costs)
        buffer[:] = np.nan
        wanted += copying.push(Stage.from_matrix(costs))
    assert ours + reusing.flush() == wanted + copying.flush()


@pytest.mark.parametrize("mode", ["greedy", "window", "patient"])
def test_a_restored_engine_breaks_ties_the_same_way(mode):
    for seed in range(25):
        settings = random_settings(seed, mode=mode, coverage=None)
        steady, restarted = Engine(**settings), Engine(**settings)
        for message in random_stream(seed, 6, size=7):
            restarted = Engine.restore(restarted.snapshot())
            stages = Stage.from_dict(message), Stage.from_dict(message)
            assert restarted.push(stages[0]) == steady.push(stages[1]), seed


def test_a_forced_huge_cost_leaves_the_other_pairs_optimal():
    engine = greedy(penalty=0)
    for small, pairs in [(0.1, [(0, 0), (1, 1), (2, 2)]), (0.9, [(0, 1), (1, 0), (2, 2)])]:
        assert push(engine, [[small, 0.5, 1e18], [0.5, small, 1e18], [1e18] * 3]).pairs == pairs


def test_the_largest_float_is_harmless_until_it_is_needed():
    huge, engine = sys.float_info.max, greedy()
    assert push(engine, [[1, huge], [huge, 2]]).cost == 3
    with pytest.raises(StageError, match="forbid a pair with null"):
        push(engine, [[1, huge], [2, huge]])


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        ([[1, None, None], [1, None, None], [1, 1, 1]], "workers 'a', 'b' have only the tasks 0"),
        ([[1, 1, 1], [None] * 3, [1, 1, 1]], "workers 'b' have no allowed pair"),
        ([[1, 1, 1, None]] * 3, "tasks 3 have no allowed pair"),
    ],
)
def test_strict_names_who_cannot_all_be_matched(costs, words):
    with pytest.raises(StageError, match=words):
        push(greedy(coverage="strict"), costs, workers=["a", "b", "c"])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "penalty is required"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": float("nan")}, "penalty must be"),
        ({"penalty": 1, "mode": "gready"}, "nearest is 'greedy'"),
        ({"penalty": 1, "objectiv": "max"}, "nearest is 'objective'"),
        ({"penalty": 1, "window": 4}, "2 or 3"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(SettingsError, match=words):
        Engine(**settings)


def test_large_points_and_edges_never_become_a_matrix():
    rng, count = np.random.default_rng(0), 20_000
    points = {"worker_points": rng.random((count, 2)), "task_points": rng.random((count // 2, 2))}
    edges = np.column_stack([np.arange(count), np.arange(count), np.ones(count)])
    for message in (points, {"workers": range(count), "tasks": range(count), "edges": edges}):
        engine = greedy()
        tracemalloc.start()
        [matching] = engine.push(Stage.from_dict(message))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(matching.pairs) >= count // 2
        assert peak < count * count / 4


def python(script):
    return subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    )


def test_help_does_not_load_the_compiler():
    script = """
import sys
from streaming_mpm.cli.main import cli
for name in [[], *([command] for command in cli.list_commands(None))]:
    cli([*name, "--help"], standalone_mode=False)
print(sorted({"numba", "llvmlite"} & set(sys.modules)))
"""
    assert python(script).stdout.splitlines()[-1] == "[]"


def test_nothing_is_compiled_or_loaded_during_a_stage():
    script = """
import numpy as np
from numba.core import event
from streaming_mpm import Engine, Stage
from tests.support.streams import random_stream
from streaming_mpm.model.settings import MODES
engines = [Engine(penalty=1, mode=mode, bound=True) for mode in MODES]
streams = [random_stream(seed, 3, size=5) for seed in range(30)]
costs = np.random.default_rng(0).random((60, 70))
views = costs, costs.T, costs[::2], np.broadcast_to(costs, costs.shape)
streams.append([{"costs": view} for view in views])
with event.install_recorder("numba:compiler_lock") as recorder:
    for engine in engines:
        for message in (message for stream in streams for message in stream):
            stage = Stage.from_dict({**message, "forecast": [message]})
            engine.push(stage)
            engine.push(Stage.from_dict(stage.to_dict()))
print(len(recorder.buffer))
"""
    assert python(script).stdout.strip() == "0"


@pytest.mark.parametrize("capacity", [1, 3])
def test_the_changes_of_a_long_matching_are_the_difference_of_two_sets(capacity):
    rng, engine, before = np.random.default_rng(capacity), greedy(0.2), set()
    workers = list(range(4800 // capacity))
    here, there = rng.uniform(0, 70, (len(workers), 2)), rng.uniform(0, 70, (4800, 2))
    for stage in range(4):
        there += rng.normal(0, 0.2, there.shape)
        workers[-1] += stage == 3
        rules = {"capacities": dict.fromkeys(workers, capacity)}
        [matching] = engine.push(
            Stage.from_points(workers=workers, worker_points=here, task_points=there, **rules)
        )
        pairs = set(matching.pairs)
        assert sorted(matching.added) == sorted(pairs - before) != []
        assert sorted(matching.removed) == sorted(before - pairs)
        assert matching.kept == len(pairs & before)
        before = pairs
