"""A stream of deltas against the same stream sent in full."""

import random

import numpy as np
import pytest

from streaming_mpm import Engine, Settings, Stage, StageError, solve
from streaming_mpm.matching.costs.cache import cache_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.cursor import in_full
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing
from streaming_mpm.model.score import score_stage

POINTS = {"workers": "worker_points", "tasks": "task_points", "nodes": "points"}


class World:
    """Vertices and edges kept in plain dicts, with each change also written down as a delta."""

    def __init__(self, seed, general, has_points, size):
        self.rng, self.general, self.has_points = random.Random(seed), general, has_points
        self.sides = {name: {} for name in (["nodes"] if general else ["workers", "tasks"])}
        self.edges, self.joined, self.churn = {}, 0, seed % 3
        self.delta = {"add": {}, "change": {}, "remove": {}}
        for name in self.sides:
            self.join(name, size)
        self.touch(6 * size)

    def point(self):
        return [self.rng.randint(0, 30), self.rng.randint(0, 30)]

    def join(self, name, count):
        new = {f"v{self.joined + k}": self.point() for k in range(count)}
        self.joined += count
        self.sides[name] |= new
        self.delta["add"] |= self.listed(name, new)

    def listed(self, name, members):
        points = {POINTS[name]: list(members.values())} if self.has_points else {}
        return {name: list(members), **points}

    def touch(self, count):
        if self.has_points:
            for name, members in self.sides.items():
                moved = {v: self.point() for v in self.rng.sample(list(members), 2)}
                members |= moved
                self.delta["change"] |= self.listed(name, moved)
            return
        sides, edits = [list(members) for members in self.sides.values()], {}
        for _ in range(count):
            pair = self.rng.choice(sides[0]), self.rng.choice(sides[-1])
            if self.edges and self.rng.random() < 0.4:
                pair = self.rng.choice(list(self.edges))
            edits[tuple(sorted(pair)) if self.general else pair] = self.rng.choice(
                [None, *range(-2, 9)]
            )
        self.edges = {p: cost for p, cost in (self.edges | edits).items() if cost is not None}
        listed = [[*pair, cost] for pair, cost in edits.items()]
        self.delta["change"]["edges"] = listed[1::2] + [e for e in listed[::2] if e[2] is not None]
        self.delta["remove"]["edges"] = [edge[:2] for edge in listed[::2] if edge[2] is None]

    def step(self, number):
        self.delta = {"add": {}, "change": {}, "remove": {}}
        for name, members in self.sides.items():
            gone = self.rng.sample(list(members), self.rng.randint(0, self.churn))
            self.delta["remove"][name] = gone
            self.sides[name] = {v: point for v, point in members.items() if v not in gone}
            self.edges = {p: cost for p, cost in self.edges.items() if not set(p) & set(gone)}
            self.join(name, self.rng.randint(0, self.churn))
        self.touch(8)
        return {"base": number - 1, "delta": self.delta}

    def full(self):
        message = {} if self.has_points else {"edges": [[*p, c] for p, c in self.edges.items()]}
        for name, members in self.sides.items():
            message |= self.listed(name, members)
        return message


def streams(seed, general, has_points, size=70, stages=12):
    world = World(seed, general, has_points, size)
    deltas, fulls = [world.full()], [world.full()]
    for number in range(1, stages):
        deltas.append(world.step(number))
        fulls.append(world.full())
    return deltas, fulls


KINDS = pytest.mark.parametrize(("general", "has_points"), [(g, p) for g in (0, 1) for p in (0, 1)])


@KINDS
@pytest.mark.usefixtures("searched_points")
def test_a_delta_gives_the_graph_and_the_optimum_of_the_full_stage(general, has_points):
    for seed in range(12):
        settings = Settings(seed % 4, "max" if seed % 5 > 2 else "min")
        deltas, fulls = streams(seed, general, has_points)
        previous = warm = None
        for stage, full in zip(in_full(map(Stage.from_dict, deltas)), fulls, strict=True):
            problem, wanted = stage.problem(settings), Stage.from_dict(full).problem(settings)
            assert tuple(problem.left.values) == tuple(wanted.left.values)
            np.testing.assert_array_equal(problem.graph.dense(), wanted.graph.dense())
            solution = match(problem, previous, settings.penalty, warm=warm, follow_deltas=True)
            verify(solution)
            np.testing.assert_allclose(solution.costs, wanted.graph.at(*solution.pairs))
            previous, warm = Pairing(problem.left, problem.right, solution.pairs), solution.warm


@KINDS
@pytest.mark.parametrize("mode", ["greedy", "window", "patient"])
def test_deltas_carry_on_from_a_snapshot_with_the_same_answers(general, has_points, mode):
    for seed in range(3):
        steady, restarted = Engine(penalty=1, mode=mode), Engine(penalty=1, mode=mode)
        for message in streams(seed, general, has_points, size=60, stages=8)[0]:
            restarted = Engine.restore(restarted.snapshot())
            assert restarted.push(Stage.from_dict(message)) == steady.push(Stage.from_dict(message))


@KINDS
@pytest.mark.parametrize("objective", ["min", "max"])
@pytest.mark.usefixtures("searched_points")
def test_what_a_long_run_of_deltas_carries_along_changes_no_answer(general, has_points, objective):
    """Buffers, transposes, trees and indexes of ids outlive a stage, but not a restart."""
    for seed in range(3):
        deltas, fulls = streams(seed, general, has_points, size=300, stages=25)
        steady, shaken = (Engine(penalty=1, mode="greedy", objective=objective) for _ in range(2))
        previous = None
        for number, (message, full) in enumerate(zip(deltas, fulls, strict=True)):
            if number % 7 == 5:
                shaken = Engine.restore(shaken.snapshot())
            if number % 7 == 2:
                with pytest.raises(StageError, match="unmatched_cost"):
                    shaken.push(Stage.from_dict({**message, "unmatched_cost": -1}))
            [answer] = steady.push(Stage.from_dict(message))
            assert shaken.push(Stage.from_dict(message)) == [answer]
            problem = Stage.from_dict(full).problem(steady.settings)
            scored = score_stage(problem, answer.pairing.on(problem), previous, 1)
            assert (answer.cost, answer.kept) == (pytest.approx(scored.cost), scored.kept)
            if number % 6 == 0:
                afresh = score_stage(problem, match(problem, previous, 1).pairs, previous, 1)
                assert answer.cost + answer.transition == pytest.approx(afresh.value)
            previous = answer.pairing


@pytest.mark.parametrize("general", [0, 1])
@pytest.mark.parametrize("objective", ["min", "max"])
def test_a_transpose_that_deltas_edit_in_place_stays_true(general, objective):
    inherited = 0
    for stage in in_full(map(Stage.from_dict, streams(2, general, False, size=60, stages=60)[0])):
        graph = stage.problem(Settings(0, objective)).graph
        inherited += cache_of(graph).transpose is not None
        np.testing.assert_array_equal(transposed(graph).dense(), graph.dense().T)
    assert inherited == 58


@pytest.mark.parametrize(("objective", "forbids"), [("min", np.inf), ("max", -np.inf)])
def test_an_infinite_cost_in_a_delta_removes_its_edge_or_is_refused(objective, forbids):
    engine = Engine(penalty=0, mode="greedy", objective=objective)
    engine.push(Stage.from_dict(BASE))
    wrong, right = (
        Stage.from_dict({"base": 0, "delta": {"change": {"edges": [["a", "x", cost]]}}})
        for cost in (-forbids, forbids)
    )
    with pytest.raises(StageError, match=r"'a' and 'x' is .inf"):
        engine.push(wrong)
    assert engine.push(right)[0].pairs == [("b", "y")]


def test_ids_are_found_after_many_have_left_joined_and_come_back():
    rng, ids = np.random.default_rng(0), Ids(range(400))
    everyone = list(range(450))
    for _ in range(60):
        leaving = rng.choice(len(ids), 3, replace=False)
        stayed = [name for k, name in enumerate(ids.values) if k not in leaving]
        joining = rng.choice(sorted(set(everyone) - set(stayed)), 3, replace=False).tolist()
        old, (ids, _) = ids, ids.replacing(leaving, joining)
        plain = Ids(stayed + joining)
        assert ids.values == plain.values
        assert ids.find(everyone).tolist() == plain.find(everyone).tolist()
        assert old.old_to_new(ids).tolist() == plain.find(old.values).tolist()


def test_solve_takes_deltas():
    deltas, fulls = streams(1, False, False, size=5, stages=4)
    plans = (solve(map(Stage.from_dict, s), penalty=1, method="exact") for s in (deltas, fulls))
    assert next(plans).total == next(plans).total


BASE = {"workers": ["a", "b"], "tasks": ["x", "y"], "edges": [["a", "x", 1], ["b", "y", 2]]}


@pytest.mark.parametrize(
    ("message", "reason", "words"),
    [
        ({"base": 7, "delta": {}}, "wrong_base", "the last stage is 0; send a full stage"),
        ({"base": 0, "run": "new", "delta": {}}, "wrong_base", "no stage yet"),
        ({"delta": {}}, "bad_field", "needs one base"),
        ({"base": 0, "delta": {"ad": {}}}, "unknown_key", "nearest is 'add'"),
        ({"base": 0, "delta": {}, "edges": []}, "bad_form", "edges does not go with delta"),
        ({"base": 0, "delta": {"add": {"workers": ["a"]}}}, "duplicate_id", "'a'"),
        ({"base": 0, "delta": {"remove": {"tasks": ["z"]}}}, "unknown_id", "'z'"),
        ({"base": 0, "delta": {"add": {"nodes": [1]}}}, "bad_delta", "delta.add.nodes"),
        ({"base": 0, "delta": {"add": {"edges": [["a", "z", 1]]}}}, "unknown_id", "'z'"),
        ({"base": 0, "delta": {"add": {"edges": [["a", "y", np.nan]]}}}, "bad_number", "NaN"),
        ({"base": 0, "delta": {}, "pins": [["a", "y"]]}, "bad_rule", "forbidden"),
    ],
)
def test_a_refused_delta_leaves_the_base_whole(message, reason, words):
    engine = Engine(penalty=0, mode="greedy")
    engine.push(Stage.from_dict(BASE))
    with pytest.raises(StageError, match=words) as refusal:
        engine.push(Stage.from_dict(message))
    assert refusal.value.reason == reason
    change = {"base": 0, "change": {"edges": [["b", "y", 5]]}}
    [matching] = engine.push(Stage.from_dict({"delta": change}))
    assert (matching.stage, matching.cost) == (1, 6)


def test_a_delta_cannot_build_on_a_matrix():
    engine = Engine(penalty=0)
    engine.push(Stage.from_matrix([[1]]))
    with pytest.raises(StageError, match=r"was a matrix.*send a full stage"):
        engine.push(Stage.from_dict({"base": 0, "delta": {}}))


def test_a_stage_refused_after_it_took_the_transpose_over_changes_no_later_answer():
    deltas, _ = streams(0, False, False)
    engines = [Engine(penalty=2, mode="greedy") for _ in range(2)]
    for number, message in enumerate(deltas):
        if number:
            huge = {"workers": ["w"], "tasks": ["t"], "edges": [["w", "t", 1e308]]}
            refused = {"base": number - 1, "delta": {"add": huge, "remove": {"workers": ["v0"]}}}
            with pytest.raises(StageError, match="totals can hold"):
                engines[0].push(Stage.from_dict(refused))
        first, second = (engine.push(Stage.from_dict(message)) for engine in engines)
        assert first == second


@KINDS
@pytest.mark.parametrize("objective", ["min", "max"])
@pytest.mark.usefixtures("searched_points")
def test_equal_streams_of_deltas_give_equal_snapshots(general, has_points, objective):
    settings = {"penalty": 2, "mode": "greedy", "objective": objective, "bound": True}
    first, second, hopping = (Engine(**settings) for _ in range(3))
    for message in streams(0, general, has_points, size=120, stages=5)[0]:
        hopping = Engine.restore(hopping.snapshot())
        answers = [engine.push(Stage.from_dict(message)) for engine in (first, second, hopping)]
        np.testing.assert_equal(first.snapshot(), second.snapshot())
        assert (answers[0], first.bound) == (answers[2], hopping.bound)
