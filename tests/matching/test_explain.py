"""`Engine.explain`, against enumeration."""

import math
import random
from collections import Counter
from itertools import product

import numpy as np
import pytest

from streaming_mpm import Engine, Stage, StageError
from streaming_mpm.service.store.packing import pack
from tests.support import budgets
from tests.support.brute import Table
from tests.support.priced import priced_stream


def test_every_pair_is_explained_as_enumeration_would():
    obstacles = Counter()
    for seed in range(150):
        messages, settings = priced_stream(seed, 3)
        settings["max_changes"] = [None, None, 0, 1, 2][seed % 5]
        engine, before = Engine(mode="greedy", **settings), None
        for message in messages:
            table, stage = Table(message), Stage.from_dict(message)
            pairs = list(product(stage.form.left.values, stage.form.right.values))
            asked = random.Random(seed).sample(pairs, min(len(pairs), 6))
            explained = [engine.explain(stage, pair) for pair in asked]
            chosen = table.matching(engine.push(stage)[0].pairs)
            legal = budgets.losses(table, before, settings)
            for pair, why in zip(asked, explained, strict=True):
                having = [loss for pairs, loss in legal.items() if table.pair(*pair) in pairs]
                assert why.extra == min(having, default=math.inf) - legal[chosen], (seed, pair)
                assert why.exact and (why.obstacle is None) == bool(having)
                added, removed = table.matching(why.added), table.matching(why.removed)
                assert removed <= chosen and not added & chosen
                if having:
                    assert table.pair(*pair) in chosen - removed | added
                    assert legal[chosen - removed | added] == min(having)
                obstacles[why.obstacle] += 1
            before = chosen
    assert obstacles.keys() == {None, "forbidden", "capacity", "pins", "coverage", "max_changes"}


@pytest.mark.parametrize("mode", ["greedy", "patient", "window"])
@pytest.mark.parametrize("form", ["points", "edges"])
def test_explaining_deltas_changes_nothing(mode, form):
    rng = np.random.default_rng(0)
    first = {
        "worker_points": rng.integers(0, 4, (40, 2)),
        "task_points": rng.integers(0, 4, (40, 2)),
    }
    if form == "edges":
        edges = [[i, (i + k) % 40, (i * k) % 3] for i in range(40) for k in range(5)]
        first = {"workers": list(range(40)), "tasks": list(range(40)), "edges": edges}
    asked, left_alone = engines = [Engine(penalty=1, mode=mode) for _ in range(2)]
    for engine in engines:
        engine.push(Stage.from_dict(first))
    for base in range(6):
        change = {"workers": [base], "worker_points": [rng.integers(0, 4, 2)]}
        change = change if form == "points" else {"edges": [[base, base + 9, -5]]}
        delta = Stage.from_dict({"base": base, "delta": {"change": change}})
        state = pack(asked.snapshot())
        assert asked.explain(delta, (0, 1)).extra < math.inf
        assert pack(asked.snapshot()) == state
        assert asked.push(delta) == left_alone.push(delta)


def test_only_the_moves_that_the_pair_needs_are_listed():
    why = Engine(penalty=0).explain(Stage.from_matrix(np.zeros((8, 8)) + np.eye(8)), (3, 3))
    assert why.extra == 1
    assert (3, 3) in why.added
    columns = dict(why.added)
    rows = {col: row for row, col in why.removed}
    cycle = [3]
    while rows[columns[cycle[-1]]] != 3:
        cycle.append(rows[columns[cycle[-1]]])
    assert len(cycle) == len(why.added)


def test_a_stage_that_was_answered_can_be_explained_with_its_penalties():
    engine = Engine(penalty=2, coverage="strict")
    stage = Stage.from_matrix([[1, 4], [3, 2]], ["ann", "bo"], ["dock", "gate"], stage=7)
    engine.push(stage)
    assert engine.explain(stage, ("ann", "gate")).extra == 4 + 2 * 2


def test_a_huge_cost_elsewhere_does_not_round_the_answer_away():
    stage = Stage.from_matrix([[1, 2, None], [2, 1, None], [None, None, 1e18]])
    assert Engine(penalty=0).explain(stage, (0, 1)).extra == 2


@pytest.mark.parametrize(
    ("pair", "reason", "words"),
    [
        (("ann", "shed"), "unknown_id", "'shed', not among the tasks"),
        (("dock", "ann"), "unknown_id", "'dock', not among the workers"),
        ("ann", "bad_field", "two ids"),
        ((1.5, "dock"), "bad_id", "pair"),
    ],
)
def test_a_bad_pair_is_refused(pair, reason, words):
    with pytest.raises(StageError, match=words) as refusal:
        Engine(penalty=1).explain(Stage.from_matrix([[1]], ["ann"], ["dock"]), pair)
    assert refusal.value.reason == reason
