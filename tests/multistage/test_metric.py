from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from streaming_mpm import StageError
from streaming_mpm.matching.solver import match
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.multistage.approximation import completion, metric, overlay, shortcuts
from streaming_mpm.multistage.approximation.metric import metric2, metric3
from streaming_mpm.multistage.approximation.shared_pairs import SharedPairs
from streaming_mpm.multistage.constructions import planted, theorem2, theorem3
from streaming_mpm.multistage.exact import exact
from tests.support import brute, paper
from tests.support.streams import FORMS, KINDS, problems_of, random_settings, random_stream

METHODS = {2: metric2, 3: metric3}
TRANSCRIBED = {2: paper.metric2, 3: paper.metric3}
both_methods = pytest.mark.parametrize("stages", [2, 3])


def metric_stream(seed, stages, kind, form, pairs):
    """Points that drift, in general position, listed in a new order at each stage."""
    rng = np.random.default_rng(seed)
    points, drift = rng.random((2 * pairs, 2)), rng.choice([0.05, 0.3, 2])
    messages = []
    for _ in range(stages):
        points = points + rng.normal(0, drift, points.shape)
        if kind == "general":
            left = right = rng.permutation(2 * pairs).tolist()
            message, placed = {"nodes": left}, {"points": points[left]}
        else:
            left, right = rng.permutation(pairs).tolist(), (pairs + rng.permutation(pairs)).tolist()
            message = {"workers": left, "tasks": right}
            placed = {"worker_points": points[left], "task_points": points[right]}
        costs = cdist(points, points)
        edges = [[u, v, costs[u, v]] for u in left for v in right if u < v]
        bodies = {"matrix": {"costs": costs[np.ix_(left, right)]}, "edges": {"edges": edges}}
        messages.append(message | bodies.get(form, placed))
    return messages


def as_sets(messages, problems, matchings):
    """In the terms of `tests.support.paper`."""
    named = zip(map(brute.Table, messages), brute.named(problems, matchings), strict=True)
    return [{frozenset(table.ends(pair)) for pair in table.matching(m)} for table, m in named]


@both_methods
@pytest.mark.parametrize("kind", KINDS)
def test_the_sweep_equals_the_transcription_at_every_k(stages, kind, monkeypatch):
    monkeypatch.setattr(shortcuts, "_CELLS_AT_ONCE", 30)
    monkeypatch.setattr(overlay, "_CELLS_AT_ONCE", 30)
    for seed in range(18):
        messages = metric_stream(seed, stages, kind, FORMS[seed % 3], 1 + seed % 7)
        penalty = [0.05, 0.3, 1, 4][seed % 4]
        problems, plain = problems_of(messages, penalty=penalty), paper.stages_of(messages)
        expected = TRANSCRIBED[stages](plain, penalty)
        totals = [sum(paper.parts(plain, solution, penalty)) for solution in expected]

        shared = SharedPairs(problems, penalty)
        fast = shortcuts.Shortcuts(shared, [match(problem).pairs for problem in problems])
        solutions = [fast.solution(k) for k in range(shared.most + 1)]
        assert [as_sets(messages, problems, solution) for solution in solutions] == expected
        scores = fast.scores(None)
        assert scores.cost + penalty * scores.changes == pytest.approx(totals)
        matchings, ratio = METHODS[stages](problems, penalty)
        assert sequence_loss(problems, matchings, penalty) == pytest.approx(min(totals))
        assert ratio == 3


@both_methods
@pytest.mark.parametrize("kind", KINDS)
def test_the_papers_inequality(stages, kind):
    """3c* + D* for two stages, and 3c* + 2D* for three."""
    for seed in range(40):
        messages = metric_stream(seed, stages, kind, FORMS[seed % 3], 2 + seed % 4)
        penalty = [0.05, 0.3, 1, 4, 50][seed % 5]
        problems = problems_of(messages, penalty=penalty)
        best = as_sets(messages, problems, exact(problems, penalty).matchings)
        cost, transitions = paper.parts(paper.stages_of(messages), best, penalty)
        total = sequence_loss(problems, METHODS[stages](problems, penalty).matchings, penalty)
        assert cost + transitions - 1e-9 <= total <= 3 * cost + (stages - 1) * transitions


@both_methods
@pytest.mark.parametrize("rules", [False, True])
def test_any_stream_gets_legal_matchings_and_only_a_true_ratio(stages, rules):
    ratios = set()
    for seed in range(150):
        settings = random_settings(seed, objective="min")
        messages = random_stream(seed, stages, rules=rules, coverage=settings["coverage"])
        problems = problems_of(messages, **settings)
        try:
            best = brute.optimum(messages, **settings)
        except brute.RefusedError:
            with pytest.raises(StageError, match="perfect"):
                METHODS[stages](problems, settings["penalty"])
            continue
        matchings, ratio = METHODS[stages](problems, settings["penalty"])
        total = brute.total(messages, brute.named(problems, matchings), **settings)
        assert ratio is None or total <= 3 * best
        ratios.add(ratio)
    assert ratios == {None, 3}


@pytest.mark.parametrize(
    "second",
    [
        pytest.param({"costs": [[1, 2], [2, -1]]}, id="a negative cost"),
        pytest.param({"costs": [[1, 2], [2, 1]], "tasks": [0, 2]}, id="a new task"),
        pytest.param({"costs": [[1, 2, 2], [2, 1, 2]]}, id="unequal sides"),
        pytest.param({"costs": [[1, 2], [2, 1]], "pins": [[0, 1]]}, id="a pin"),
        pytest.param({"costs": [[1, 2], [2, 1]], "nodes": [0, 1]}, id="another kind"),
        pytest.param({"costs": [[0, 1], [1, 90]]}, id="a shortcut dearer than its path"),
        pytest.param({"costs": [[0, 1], [1, None]]}, id="a forbidden shortcut"),
    ],
)
def test_no_ratio_where_a_condition_fails(second):
    first = {"costs": [[1, 2], [2, 1]]}
    assert metric2(problems_of([first, first], penalty=1), 1).ratio == 3
    assert metric2(problems_of([first, second], penalty=1), 1).ratio is None


def test_rounding_on_a_line_keeps_the_ratio():
    places = np.random.default_rng(0).random((2, 40, 1))
    messages = [{"nodes": range(40), "costs": cdist(line, line)} for line in places]
    assert metric2(problems_of(messages, penalty=0.1), 0.1).ratio == 3


def test_without_the_conditions_the_cheapest_shared_pairs_are_completed_optimally():
    for seed in range(20):
        costs = np.random.default_rng(seed).random((2, 3, 4))
        messages = [{"costs": matrix.tolist()} for matrix in costs]
        first, second = tables = [brute.Table(message) for message in messages]
        totals = []
        for k in range(4):
            held = min(
                (pairs for pairs in first.matchings("optional") if len(pairs) == k),
                key=lambda pairs: sum(table.value(pairs, False) for table in tables),
            )
            answers = [
                min(
                    filter(held.issubset, t.matchings("full")), key=lambda m, t=t: t.value(m, False)
                )
                for t in (first, second)
            ]
            totals.append(brute.total(messages, answers, penalty=0.3))
        problems = problems_of(messages, penalty=0.3)
        total = sequence_loss(problems, metric2(problems, 0.3).matchings, 0.3)
        assert total <= min(totals) + 1e-12


def test_shared_pairs_never_cost_a_stage_its_coverage():
    ends = [["a", "b", 5], ["c", "d", 5]]
    messages = [{"edges": [["b", "c", 0]]}, {"edges": [["b", "c", 0], *ends]}]
    matchings, _ = metric2(problems_of(messages, penalty=100), 100)
    assert [pairs.size for pairs in matchings] == [1, 2]


@both_methods
def test_the_search_over_k_comes_close_to_trying_all(stages, monkeypatch):
    rng = np.random.default_rng(stages)
    costs = rng.random((70, 80)) + 0.1 * rng.random((stages, 70, 80))
    problems = problems_of([{"costs": matrix} for matrix in costs], penalty=0.02)
    monkeypatch.setattr(metric, "MOST_FOR_EVERY_K", 150)
    searched = sequence_loss(problems, METHODS[stages](problems, 0.02).matchings, 0.02)
    monkeypatch.setattr(completion, "EVERY_K_UP_TO", 70)
    every = sequence_loss(problems, METHODS[stages](problems, 0.02).matchings, 0.02)
    assert searched == pytest.approx(every, rel=0.005)


def test_on_the_hard_constructions():
    hard, hopeless = theorem3(planted(6)), theorem2(planted(6))
    problems = problems_of(hard.messages, penalty=1)
    matchings, ratio = metric2(problems, 1)
    assert ratio == 3
    assert hard.optimum <= sequence_loss(problems, matchings, 1) <= 3 * hard.optimum
    assert metric2(problems_of(hopeless.messages, penalty=1), 1).ratio is None


def test_wrong_objective_or_number_of_stages():
    messages = [{"edges": [[u, v, 1] for u, v in combinations(range(4), 2)]}] * 3
    with pytest.raises(StageError, match="'metric2' takes exactly 2 stages, not 3"):
        metric2(problems_of(messages, penalty=1), 1)
    with pytest.raises(StageError, match="'metric3' takes exactly 3 stages, not 0"):
        metric3([], 1)
    with pytest.raises(StageError, match="'metric3' is for the objective 'min', not 'max'"):
        metric3(problems_of(messages, penalty=1, objective="max"), 1)


@pytest.mark.parametrize(("nodes", "words"), [(50_000, "max_distance"), (100_001, "vertices")])
def test_stages_that_are_too_large_are_refused(nodes, words):
    messages = [{"points": np.random.default_rng(0).random((nodes, 2))}] * 2
    with pytest.raises(StageError, match=words) as refusal:
        metric2(problems_of(messages, penalty=1), 1)
    assert refusal.value.reason == "too_large"
