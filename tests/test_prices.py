"""`charge`, `penalties`, `unmatched_costs` and `current`, held to enumeration and to SciPy."""

import json
import re
import tracemalloc
from decimal import Decimal
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from streaming_mpm import Engine, SettingsError, Stage, StageError, solve
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.model.settings import MODES
from streaming_mpm.multistage.bounds import certified_bound
from streaming_mpm.service.store.packing import pack, unpack
from tests.support import brute
from tests.support.priced import priced_cases, priced_fleet, priced_stream
from tests.support.shared import ROOT

YARD = {"workers": ["ann", "bo"], "tasks": ["dock", "gate"], "costs": [[1, 4], [3, 2]]}


def answers(messages, **settings):
    engine = Engine(**settings)
    return [a for m in messages for a in engine.push(Stage.from_dict(m))] + engine.flush()


@pytest.mark.parametrize("block", range(2))
def test_greedy_gives_and_proves_each_stages_optimum(block):
    for seed in range(100 * block, 100 * block + 100):
        messages, settings = priced_stream(seed)
        engine, before = Engine(mode="greedy", pair_costs=True, **settings), None
        for message in messages:
            stage, table = Stage.from_dict(message), brute.Table(message)
            problem = stage.problem(engine.settings)
            verify(match(problem, engine.ledger.previous, settings["penalty"]))
            [answer] = engine.push(stage)
            best = brute.optimum([message], before, **settings)
            assert brute.total([message], [answer.pairs], before, **settings) == best, seed
            assert answer.cost + answer.transition == best, seed
            assert answer.pair_costs == [table.costs[table.pair(*pair)] for pair in answer.pairs]
            after = table.matching(answer.pairs)
            if settings["objective"] == "min":
                assert answer.changes == len(table.charged(before, after, **settings)), seed
            before = after


@pytest.fixture(scope="module")
def cases():
    return list(priced_cases(range(1000, 1090)))


@pytest.mark.parametrize("mode", MODES)
def test_a_mode_is_legal_and_bounded_and_restarts_unchanged(cases, mode):
    for case in cases:
        engine = Engine(mode=mode, bound=True, **case.settings)
        restarted, given = Engine.restore(engine.snapshot()), []
        for t, message in enumerate(case.messages):
            stage = Stage.from_dict(message | {"forecast": case.messages[t + 1 : t + 3]})
            given += (new := engine.push(stage))
            assert [m.to_dict() for m in restarted.push(stage)] == [m.to_dict() for m in new], case
            restarted = Engine.restore(unpack(pack(restarted.snapshot())))
        assert restarted.bound == engine.bound, case
        given += engine.flush()
        assert brute.total(case.messages, [m.pairs for m in given], **case.settings) == engine.total
        assert case.sign * engine.bound <= case.sign * case.optimum, case


def test_a_window_mostly_closes_greedys_distance_from_the_optimum():
    distances = []
    for seed in range(120):
        messages, settings = priced_stream(seed, 2, 3)
        best = float(brute.optimum(messages, **settings))
        totals = (answers(messages, mode=m, **settings)[-1].total for m in ("greedy", "window"))
        distances.append([abs(total - best) for total in totals])
    greedy, window = np.transpose(distances)
    assert (window <= greedy).all() and window.sum() < greedy.sum() / 3


def test_exact_finds_the_optimum_of_the_whole_stream(cases):
    for case in cases:
        plan = solve(map(Stage.from_dict, case.messages), method="exact", **case.settings)
        chosen = [matching.pairs for matching in plan.matchings]
        assert brute.total(case.messages, chosen, **case.settings) == case.optimum, case
        assert (plan.total, plan.status) == (case.optimum, "optimal"), case


def test_a_published_method_claims_its_ratio_only_under_the_papers_conditions(cases):
    tried = 0
    for case in cases:
        method = "max-combiner" if case.sign < 0 else f"metric{len(case.messages)}"
        if method in ("metric2", "metric3", "max-combiner"):
            plan = solve(map(Stage.from_dict, case.messages), method=method, **case.settings)
            chosen = [matching.pairs for matching in plan.matchings]
            assert brute.total(case.messages, chosen, **case.settings) == plan.total, case
            assert case.sign * plan.bound <= case.sign * case.optimum, case
            if any(m.get("penalties") or "current" in m for m in case.messages):
                tried += 1
                assert plan.matchings[0].guarantee is None, case
    assert tried > 20


@pytest.mark.parametrize("charge", ["new_pairs", "reassignments"])
@pytest.mark.parametrize("coverage", ["full", "optional"])
def test_on_a_fleet_lookahead_gains_and_the_bounds_are_close(charge, coverage):
    messages = priced_fleet(10, 8)
    settings = {"penalty": 2, "charge": charge, "coverage": coverage}
    best = solve(map(Stage.from_dict, messages), method="exact", **settings).total
    greedy = answers(messages, mode="greedy", **settings)[-1].total
    told = [m | {"forecast": messages[t + 1 : t + 7]} for t, m in enumerate(messages)]
    assert answers(told, mode="lookahead", **settings)[-1].total < (best + greedy) / 2
    engine = Engine(mode="greedy", bound=True, **settings)
    for message in messages:
        engine.push(Stage.from_dict(message))
    problems = [Stage.from_dict(message).problem(engine.settings) for message in messages]
    assert 0.85 * best < engine.bound <= best
    assert 0.99 * best < certified_bound(problems, 2.0) <= best


@pytest.mark.parametrize("charge", ["new_pairs", "reassignments"])
def test_larger_stages_of_points_agree_with_scipy(charge):
    engine, held = Engine(penalty=1, mode="greedy", coverage="optional", charge=charge), None
    for message in priced_fleet(400, 5):
        workers, tasks, own = message["workers"], message["tasks"], message["penalties"]
        penalties = np.array([own.get(worker, 1) for worker in workers]) * (held is not None)
        fines = [
            [message["unmatched_costs"][s][k] for k in message[s]] for s in ("workers", "tasks")
        ]
        costs = cdist(message["worker_points"], message["task_points"]) - np.add.outer(*fines)
        costs += penalties[:, None] * (charge == "new_pairs")
        fixed = sum(map(sum, fines))
        for worker, task in held or ():
            if worker in workers and task in tasks:
                costs[workers.index(worker), tasks.index(task)] -= own.get(worker, 1)
                fixed += own.get(worker, 1) * (charge == "reassignments")
        costs = np.minimum(costs, 0)
        [answer] = engine.push(Stage.from_dict(message))
        best = costs[linear_sum_assignment(costs)].sum() + fixed
        assert answer.cost + answer.transition == pytest.approx(best, rel=1e-12)
        held = answer.pairs


def test_larger_general_stages_agree_with_networkx():
    engine, held = Engine(penalty=1, mode="greedy", charge="reassignments"), []
    for fleet in priced_fleet(61, 3):
        nodes, points, own = fleet["workers"], fleet["worker_points"], fleet["penalties"]
        fines = fleet["unmatched_costs"]["workers"]
        graph, fixed = nx.Graph(), sum(fines.values())
        for (i, j), distance in np.ndenumerate(cdist(points, points)):
            if i < j:
                graph.add_edge(
                    nodes[i], nodes[j], weight=fines[nodes[i]] + fines[nodes[j]] - distance
                )
        for u, v in filter(lambda pair: graph.has_edge(*pair), held):
            graph[u][v]["weight"] += (penalty := (own.get(u, 1) + own.get(v, 1)) / 2)
            fixed += penalty
        gained = sum(graph[u][v]["weight"] for u, v in nx.max_weight_matching(graph, True))
        prices = {"penalties": own, "unmatched_costs": {"nodes": fines}}
        [answer] = engine.push(Stage.from_points(nodes=nodes, points=points, **prices))
        assert answer.cost + answer.transition == pytest.approx(fixed - gained, rel=1e-12)
        held = answer.pairs


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("charge", ["new_pairs", "reassignments"])
def test_a_delta_means_the_same_as_the_full_stage(general, charge):
    """Stages with and without prices alternate, so the shortcuts for deltas begin and end."""
    rng, count = np.random.default_rng(0), 301
    side, key = ("nodes", "points") if general else ("workers", "worker_points")
    points = rng.uniform(0, 17, (count, 2))
    fixed = {} if general else {"task_points": rng.uniform(0, 17, (count - 1, 2))}
    by_delta, in_full = (Engine(penalty=1, mode="greedy", charge=charge, bound=True) for _ in "ab")
    for engine in by_delta, in_full:
        [last] = engine.push(Stage.from_dict(fixed | {key: points}))
    for t in range(12):
        moved = rng.choice(count, 3, replace=False)
        points[moved] += rng.normal(0, 1, (3, 2))
        prices = {k: rng.uniform(0, 3) for k in range(0, count, 2)}
        rules = [
            {"penalties": prices},
            {"unmatched_costs": {side: prices}},
            {"current": last.pairs[9:]},
        ]
        rules = rules[t // 4] if t % 4 == 2 else {}
        delta = {"base": t, "delta": {"change": {side: moved.tolist(), key: points[moved]}}}
        [last] = by_delta.push(Stage.from_dict(delta | rules))
        [full] = in_full.push(Stage.from_dict(fixed | {key: points} | rules))
        assert last.total == pytest.approx(full.total, rel=1e-12)
        assert 0.8 * last.total < by_delta.bound <= last.total


def test_priced_points_need_no_matrix():
    [_, *messages] = priced_fleet(4000, 3)
    engine = Engine(penalty=1, mode="greedy", charge="reassignments")
    tracemalloc.start()
    for message in messages:
        engine.push(Stage.from_dict(message))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000**2 / 4


@pytest.mark.parametrize("mode", MODES)
def test_an_idle_courier_takes_a_new_order_at_no_charge(mode):
    first = {"workers": ["ann"], "tasks": ["o1"], "costs": [[10]], "unmatched_cost": 200}
    stream = [first, first | {"tasks": ["o2"]}]
    settings = {"penalty": 500, "coverage": "optional", "mode": mode}
    assert answers(stream, **settings)[1].pairs == []
    last = answers(stream, charge="reassignments", **settings)[1]
    assert (last.pairs, last.changes, last.total) == ([("ann", "o2")], 0, 20)


def test_current_takes_the_place_of_the_previous_matching():
    crossed = [["ann", "gate"], ["bo", "dock"], ["cy", "dock"]]
    blocked = YARD | {"costs": [[1, None], [3, 2]], "current": crossed}
    stream = [YARD | {"current": crossed}, blocked, YARD | {"current": []}]
    first, second, third = answers(stream, penalty=3)
    assert (first.added, first.kept, first.total) == ([], 2, 7)
    assert (second.removed, second.changes) == ([("ann", "gate"), ("bo", "dock")], 2)
    assert (third.added, third.changes) == (second.pairs, 2)


def test_the_manuals_example():
    blocks = re.findall(r"```json\n(.*?)```", (ROOT / "docs/messages.md").read_text(), re.DOTALL)
    [message] = [json.loads(block) for block in blocks if '"penalties"' in block]
    assert answers([message], penalty=2)[0].pairs == [("ann", "dock"), ("bo", "lift")]


def test_prices_of_very_different_sizes_lose_nothing():
    tasks = {"tasks": ["dock", "gate", "lift"], "costs": [[1, 1.001, 9], [1.002, 1, 8]]}
    for urgency in 1e6, 1e15, 1e200:
        stage = YARD | tasks | {"unmatched_costs": {"tasks": {"lift": urgency}}}
        [answer] = answers([stage], penalty=1)
        assert (answer.pairs, answer.cost) == ([("ann", "dock"), ("bo", "lift")], 9)
        kept = YARD | tasks | {"current": [["ann", "lift"]], "penalties": {"ann": urgency}}
        [answer] = answers([kept], penalty=0, charge="reassignments")
        assert (answer.pairs, answer.total) == ([("ann", "lift"), ("bo", "gate")], 10)


@pytest.mark.parametrize("general", [False, True])
def test_huge_unmatched_costs_leave_the_small_costs_to_decide(general):
    tried = 0
    for seed in range(150):
        (*_, message), settings = priced_stream(seed, 1)
        if general == ("nodes" in message) and "unmatched_costs" in message:
            message["unmatched_costs"] = {
                side: {
                    name: {5: 2.0**70, 13: 2.0**200}.get(fine, fine)
                    for name, fine in dict(fines).items()
                }
                for side, fines in message["unmatched_costs"].items()
            }
            [answer] = answers([message], mode="greedy", **settings)
            best = brute.optimum([message], **settings)
            if abs(best) < 1000:
                tried += 1
                assert brute.total([message], [answer.pairs], **settings) == best, seed
    assert tried > 10


def test_the_keys_of_a_json_map_name_integer_ids():
    for penalties in {0: 5, 1: 7}, {1: 7, 0: 5}:
        stage = {"costs": [[1, None], [None, 1]], "current": [], "penalties": penalties}
        assert answers([json.loads(json.dumps(stage))], penalty=1)[0].transition == 12


@pytest.mark.parametrize(
    ("keys", "reason", "place"),
    [
        ({"penalties": {"cy": 1}}, "unknown_id", "penalties names 'cy'"),
        ({"penalties": {"dock": 1}}, "unknown_id", "among the workers"),
        ({"penalties": [["bo", 1], ["bo", 2]]}, "duplicate_id", "penalties names 'bo' twice"),
        ({"penalties": 3}, "bad_field", "penalties must map workers"),
        *(
            ({"penalties": {"ann": 1.5, "bo": value}}, "bad_field", "penalties['bo']")
            for value in (-1, np.nan, np.inf, 10**400, True, "2", None, [1], Decimal(2), np.ones(1))
        ),
        ({"unmatched_costs": {"tasks": {"ann": 1}}}, "unknown_id", "unmatched_costs.tasks"),
        (
            {"unmatched_costs": {"tasks": {"gate": -1}}},
            "bad_field",
            "unmatched_costs.tasks['gate']",
        ),
        ({"unmatched_costs": {"nodes": {}}}, "unknown_key", "unmatched_costs"),
        ({"unmatched_costs": 5}, "bad_field", "workers or tasks"),
        ({"current": [["ann", "dock"], ["ann", "gate"]]}, "duplicate_id", "[0] and current[1]"),
        ({"current": [["ann", "dock"], ["bo", "dock"]]}, "duplicate_id", "'dock' twice"),
        ({"current": [["ann"]]}, "bad_shape", "current"),
        ({"current": [["ann", 1.5]]}, "bad_id", "current"),
    ],
)
def test_a_refusal_names_the_place(keys, reason, place):
    with pytest.raises(StageError) as refusal:
        Stage.from_dict(YARD | keys)
    assert place in str(refusal.value)
    assert refusal.value.reason == reason


def test_charge_is_refused_under_max():
    with pytest.raises(SettingsError, match="charge 'reassignments' needs the objective 'min'"):
        Engine(penalty=1, objective="max", charge="reassignments")


def as_delta(before, after):
    """Return what turns one message of edges into another, with the latter's prices and rules."""
    sides = [side for side in ("workers", "tasks", "nodes") if side in after]
    old, new = ({(u, v): cost for u, v, cost in m["edges"]} for m in (before, after))
    stay = {name for side in sides for name in after[side]}
    remove = {side: [k for k in before[side] if k not in after[side]] for side in sides}
    add = {side: [k for k in after[side] if k not in before[side]] for side in sides}
    remove["edges"] = [list(pair) for pair in old if pair not in new and stay.issuperset(pair)]
    change = {"edges": [[*pair, cost] for pair, cost in new.items() if old.get(pair) != cost]}
    rules = {key: after[key] for key in after.keys() - {*sides, "edges"}}
    return rules | {"delta": {"remove": remove, "add": add, "change": change}}


@pytest.mark.parametrize("mode", MODES)
def test_priced_deltas_of_edges_agree_with_enumeration(mode):
    streams = (priced_stream(seed, 4, 3 + (mode == "greedy")) for seed in range(2000, 2150))
    for messages, settings in (stream for stream in streams if "edges" in stream[0][0]):
        deltas = [as_delta(*pair) | {"base": t} for t, pair in enumerate(pairwise(messages))]
        engine, given = Engine(mode=mode, bound=True, **settings), []
        for t, message in enumerate([messages[0], *deltas]):
            given += engine.push(Stage.from_dict(message))
            engine = Engine.restore(unpack(pack(engine.snapshot()))) if t == 2 else engine
        chosen = [answer.pairs for answer in given + engine.flush()]
        assert brute.total(messages, chosen, **settings) == engine.total, messages
        if mode == "greedy":
            before = None
            for message, answer in zip(messages, given, strict=True):
                best = brute.optimum([message], before, **settings)
                assert answer.cost + answer.transition == best, messages
                before = brute.Table(message).matching(answer.pairs)
        else:
            sign = -1 if settings["objective"] == "max" else 1
            assert sign * engine.bound <= sign * brute.optimum(messages, **settings), messages
