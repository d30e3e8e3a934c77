"""`max_changes` in every mode and in `solve`, against enumeration and HiGHS."""

from statistics import fmean

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.suites.budget import FAMILIES, highs_optimum
from streaming_mpm import Engine, Stage, StageError, solve
from streaming_mpm.matching.budget import core, search
from streaming_mpm.planning.compare import compare
from tests.support import budgets
from tests.support.priced import priced_stream

MODES = [{"mode": "greedy"}, {"mode": "patient"}, {"mode": "lookahead"}, {"mode": "window"}]
MODES += [{"mode": "window", "window": 3}]


def case(seed, length=4, most=4):
    messages, settings = priced_stream(seed, length, most)
    penalty = settings["penalty"] if seed % 2 else 0.5
    return messages, settings | {"penalty": penalty, "max_changes": seed // 2 % 4}


def play(messages, **settings):
    engine = Engine(**settings)
    answers = [answer for message in messages for answer in engine.push(Stage.from_dict(message))]
    return answers + engine.flush()


def test_greedy_gives_the_optimum_within_the_budget():
    bitten = 0
    for seed in range(200):
        messages, settings = case(seed)
        answers = play(messages, mode="greedy", **settings)
        for answer, loss, legal in budgets.checked_steps(messages, answers, settings):
            assert loss == min(legal.values()), seed
            assert answer.guarantee == {"ratio": 1, "scope": "stage"}, seed
        bitten += answers != play(messages, mode="greedy", **settings | {"max_changes": None})
    assert bitten > 60


@pytest.mark.parametrize("limit", [(search, "SOLVES", 0), (core, "CORE_VERTICES", 4)])
def test_a_search_that_is_cut_short_claims_only_what_holds(limit, monkeypatch):
    monkeypatch.setattr(*limit)
    unproved = 0
    for seed in range(200):
        messages, settings = case(seed)
        settings["max_changes"] = 1 + seed % 2
        answers = play(messages, mode="greedy", **settings)
        before = None
        for message, (answer, loss, legal) in zip(
            messages, budgets.checked_steps(messages, answers, settings), strict=True
        ):
            table = budgets.Table(message)
            assert loss <= min(
                budgets.losses(table, before, settings | {"max_changes": 0}).values()
            )
            if answer.guarantee:
                assert loss <= answer.guarantee["ratio"] * min(legal.values()) + 1e-9, seed
            unproved += answer.guarantee != {"ratio": 1, "scope": "stage"}
            before = table.matching(answer.pairs)
    assert unproved > 10


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_every_mode_keeps_the_budget_and_survives_a_restart(mode):
    for seed in range(25):
        messages, settings = case(seed, 5, 3)
        sent = [m | {"forecast": messages[k + 1 : k + 3]} for k, m in enumerate(messages)]
        engine, answers = Engine(**settings, **mode, bound=True), []
        for message in sent:
            engine = Engine.restore(engine.snapshot())
            answers += engine.push(Stage.from_dict(message))
        answers += engine.flush()
        assert answers == play(sent, **settings, **mode)
        total = sum(loss for _, loss, _ in budgets.checked_steps(messages, answers, settings))
        sign = -1 if settings["objective"] == "max" else 1
        assert sign * engine.total == total
        if engine.bound is not None and seed % 2:
            assert sign * engine.bound <= budgets.least_loss(messages, settings) + 1e-9


@pytest.mark.parametrize("method", ["exact", "auto"])
def test_solve_finds_the_best_plan_within_the_budget(method):
    for seed in range(90 if method == "exact" else 15):
        messages, settings = case(seed, 2 + seed % 3, 3)
        plan = solve(map(Stage.from_dict, messages), method=method, **settings)
        loss = sum(step[1] for step in budgets.checked_steps(messages, plan.matchings, settings))
        assert (loss, plan.status) == (budgets.least_loss(messages, settings), "optimal"), seed


def test_a_published_method_claims_no_ratio_for_a_plan_that_had_to_be_repaired():
    stages = [Stage.from_points(worker_points=[x, [5]], task_points=[[3], [7]]) for x in ([0], [9])]
    free, held = (solve(stages, 0.5, method="metric2", max_changes=k) for k in (2, 1))
    assert (free.matchings[1].changes, free.matchings[1].guarantee["ratio"]) == (2, 3)
    assert (held.matchings[1].changes, held.matchings[1].guarantee) == (0, None)


def test_compare_holds_the_modes_to_the_budget_but_not_solving_afresh():
    stages = [Stage.from_matrix(costs) for costs in ([[0, 9], [9, 0]], [[9, 0], [0, 9]])]
    afresh, *modes = compare(stages, [1], max_changes=1)
    assert afresh.changes == 2
    assert {row.changes for row in modes} == {0}


@pytest.mark.parametrize("name", FAMILIES)
def test_larger_stages_come_close_to_highs(name):
    nodes, distances = range(24) if name.startswith("general") else None, []
    for budget in 2, 3, 5, 7:
        before, costs = FAMILIES[name](np.random.default_rng(budget), 24)
        [first] = Engine(penalty=0).push(Stage.from_matrix(before, nodes=nodes))
        stage = Stage.from_matrix(costs, nodes=nodes, current=first.pairs)
        [answer] = Engine(penalty=0, mode="greedy", max_changes=budget).push(stage)
        optimum = highs_optimum(costs, first.pairs, 0, budget, nodes is not None)
        assert answer.changes <= budget
        assert 1 - 1e-6 <= answer.total / optimum <= answer.guarantee["ratio"] + 1e-6
        distances.append(answer.total / optimum - 1)
    assert fmean(distances) < 0.005


def test_a_large_budget_is_spent_although_all_moves_tie():
    edges = [[k, k ^ side, 1 - side] for k in range(1000) for side in (0, 1)]
    ids, current = list(range(1000)), [[k, k] for k in range(1000)]
    stage = {"workers": ids, "tasks": ids, "edges": edges, "current": current}
    [answer] = play([stage], penalty=0.25, mode="greedy", max_changes=600)
    assert (answer.changes, answer.cost, answer.guarantee["ratio"]) == (600, 400, 1)


def test_small_budgets_keep_improving_a_large_stage():
    random = np.random.default_rng(0)
    workers, tasks = random.uniform(0, 20, (2, 300, 2))
    [first] = Engine(penalty=0).push(Stage.from_matrix(cdist(workers, tasks)))
    moved = {"worker_points": workers + random.normal(0, 1, workers.shape), "task_points": tasks}
    stream = [moved | {"current": first.pairs}, *[moved] * 5]
    answers = play(stream, penalty=0, mode="greedy", max_changes=3)
    assert all(2 <= answer.changes <= 3 for answer in answers)
    assert (np.diff([answer.cost for answer in answers]) < 0).all()


@pytest.mark.parametrize("general", [False, True])
def test_deltas_give_the_answers_of_full_stages(general):
    random = np.random.default_rng(1)
    points, tasks = random.uniform(0, 9, (2, 20, 2))
    side, key = ("nodes", "points") if general else ("workers", "worker_points")
    rest = {} if general else {"task_points": tasks}
    full, deltas = [{key: points.copy(), **rest}], []
    for base in range(12):
        moved = random.choice(20, 4, replace=False)
        points[moved] = random.uniform(0, 9, (4, 2))
        full.append({key: points.copy(), **rest})
        deltas.append(
            {"base": base, "delta": {"change": {side: moved.tolist(), key: points[moved]}}}
        )
    settings = {"penalty": 0.1, "mode": "greedy", "max_changes": 3}
    expected, answers = play(full, **settings), play([full[0], *deltas], **settings)
    assert [answer.pairs for answer in answers] == [answer.pairs for answer in expected]
    assert max(answer.changes for answer in answers) == 3


@pytest.mark.parametrize("huge", [1e9, 1e18, 1e300])
def test_huge_costs_do_not_hide_a_small_saving(huge):
    costs = np.full((5, 5), huge)
    costs[:2, :2], costs[2:, 2:] = [[2, 1], [1, 2]], [[5, 1, huge], [huge, 5, 1], [1, huge, 5]]
    stage = {"costs": costs, "current": [[k, k] for k in range(5)]}
    found = [play([stage], penalty=0, mode="greedy", max_changes=k)[0].cost for k in range(6)]
    assert found == [19, 19, 17, 7, 7, 5]


def test_a_budget_that_holds_on_to_a_cost_too_large_for_a_total_is_refused():
    stage = {"costs": [[1e308, 1], [1, 1e308]], "current": [[0, 0], [1, 1]]}
    with pytest.raises(StageError, match="forbid a pair with null"):
        play([stage], penalty=1, max_changes=1)
