import numpy as np
import pytest

from benchmarks.streams import Case, synthetic
from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.multistage.bounds.dual_ascent import DualAscent
from streaming_mpm.multistage.exact import exact
from streaming_mpm.multistage.local_search import LocalSearch
from streaming_mpm.multistage.rounding import dive, follow_prices
from streaming_mpm.multistage.stream_pairs import StreamPairs, StreamVertices
from tests.support import brute
from tests.support.priced import priced_cases
from tests.support.solvable import solvable
from tests.support.streams import problems_of


def carry_on():
    return None


def searched(problems, penalty, start):
    vertices = StreamVertices(problems)
    every = vertices.keys([Pairs(*problem.graph.edges()[:2]) for problem in problems])
    search = LocalSearch(StreamPairs(vertices, every), float(penalty), start)
    search.descend(carry_on, 10_000)
    return search.matchings


@pytest.mark.parametrize("cases", [solvable, priced_cases])
def test_moves_are_legal_never_lose_and_mostly_reach_the_optimum(cases):
    reached = []
    for case in cases(range(200)):
        problems, penalty = case.problems(), case.settings["penalty"]
        start = [match(problem).pairs for problem in problems]
        found = brute.named(problems, searched(problems, penalty, start))
        total = brute.total(case.messages, found, **case.settings)
        before = sequence_loss(problems, start, penalty)
        assert case.sign * total <= before + 1e-9, case
        if before > case.sign * case.optimum + 1e-9:
            reached.append(total == pytest.approx(case.optimum))
    assert len(reached) > 30
    assert np.mean(reached) > 0.6


def test_a_move_that_only_pays_over_several_stages():
    """A swap saves 2 in each of stages 1 to 5, and costs 8 once."""
    matrices = [[[0, 99], [99, 0]]] + [[[1, 0], [0, 1]]] * 5
    problems = problems_of([{"costs": costs} for costs in matrices], penalty=4)
    start = [Pairs(np.arange(2), np.arange(2))] * 6
    assert sequence_loss(problems, searched(problems, 4, start), 4) == 8


def test_a_run_ends_where_a_vertex_is_away():
    sides = [["a", "b"], ["b", "a"], ["b"], ["a", "b"]]
    problems = problems_of([{"workers": w, "costs": [[1]] * len(w)} for w in sides], penalty=1)
    vertices = StreamVertices(problems)
    every = StreamPairs(vertices, vertices.keys([Pairs(*p.graph.edges()[:2]) for p in problems]))
    runs = np.split(every.stage[every.by_chain], np.flatnonzero(~every.continues)[1:])
    assert sorted(run.tolist() for run in runs) == [[0, 1], [0, 1, 2, 3], [3]]


@pytest.mark.parametrize("general", [False, True])
def test_rounding_comes_near_the_optimum(general):
    problems = Case("", synthetic("walk", 14, 10, general=general), 2.0).problems()
    ascent = DualAscent(problems, 2.0)
    ascent.approach(None, carry_on)
    optimum, shares = exact(problems, 2.0).bound, ascent.relaxation.shares.copy()
    for matchings in (follow_prices(ascent, carry_on), dive(ascent, 40, 1.0, carry_on)):
        assert sequence_loss(problems, matchings, 2.0) < 1.02 * optimum
    assert np.array_equal(ascent.relaxation.shares, shares)
