"""A bound must hold at any prices, however badly they are chosen."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from streaming_mpm.matching.solver import match
from streaming_mpm.model.objective import onward
from streaming_mpm.multistage.bounds.dual_ascent import DualAscent
from streaming_mpm.multistage.bounds.lagrangian import Prices, Subproblem, backwards, forwards
from streaming_mpm.multistage.bounds.odd_sets import OddSets
from streaming_mpm.multistage.bounds.terms import stage_terms
from tests.support.priced import priced_cases
from tests.support.solvable import solvable
from tests.support.streams import problems_of


def swept(problems, penalty, prices, width, in_reverse=False):
    stages = [
        Subproblem(stage_terms(p, match(p).pairs.size, penalty, not t), prices[t], width)
        for t, p in enumerate(problems)
    ]
    aheads = [onward(*both, penalty) for both in zip(problems, [*problems[1:], None], strict=True)]
    return sum(
        value for _, value in (backwards(stages, aheads) if in_reverse else forwards(stages))
    )


def shaken(prices, problem, random):
    """Prices near the best ones are those that would show a bound to be too high."""
    size = random.choice([0, 0.05, 1])
    cols = prices.cols + size * random.normal(size=len(prices.cols))
    odd_sets = prices.odd_sets
    if not problem.two_sided and random.random() < 0.3:
        members = csr_array(random.integers(2, size=(len(cols), 2), dtype=np.int8))
        odd_sets = OddSets(members, size * random.random(2))
    row_cap = random.choice([prices.row_cap, None, 5 * random.normal()])
    return Prices(cols, row_cap, odd_sets)


@pytest.mark.parametrize("cases", [solvable, priced_cases])
def test_no_prices_give_a_bound_past_the_optimum(cases):
    random, tight = np.random.default_rng(0), 0
    for case in cases(range(150)):
        problems, penalty = case.problems(), float(case.settings["penalty"])
        ascent = DualAscent(problems, penalty)
        for _ in range(3):
            ascent.tighten(lambda: None)
        for trial in range(4):
            good = zip(ascent.relaxation.prices(), problems, strict=True)
            prices = [shaken(*stage, random) for stage in good]
            bound = swept(problems, penalty, prices, 1 + trial // 2, in_reverse=trial % 2)
            assert bound <= case.sign * case.optimum, case
            tight += bound > case.sign * case.optimum - 0.25
    assert tight > 100


def test_a_lone_worker_needs_no_prices():
    """Staying on task 0 costs 1 + 4 + 1, and moving there and back costs 1 + 1 + 1 + 2 × 2."""
    problems = problems_of([{"costs": [row]} for row in ([1, 5], [4, 1], [1, 5])], penalty=2)
    free = [Prices(np.zeros(2))] * 3
    assert swept(problems, 2.0, free, 2) == pytest.approx(6)
    assert swept(problems, 1.0, free, 2) == pytest.approx(5)


def test_columns_that_are_not_followed_are_still_allowed_for():
    """Task 39 is never among the cheapest, and yet staying on it is best."""
    rows = [[0 if j // 13 == t else 9 for j in range(39)] + [1] for t in range(3)]
    problems = problems_of([{"costs": [row]} for row in rows], penalty=50)
    free = [Prices(np.zeros(40))] * 3
    assert swept(problems, 50.0, free, 1) <= 3
    assert swept(problems, 50.0, free, 40) == pytest.approx(3)


def test_an_odd_set_forbids_a_triangle_of_half_pairs():
    edges = [[0, 1, 0], [1, 2, 0], [0, 2, 0], [3, 4, 0], [4, 5, 0], [3, 5, 0], [2, 3, 8]]
    problems = problems_of([{"nodes": list(range(6)), "edges": edges}], penalty=1)
    triangles = csr_array(np.repeat(np.eye(2, dtype=np.int8), 3, axis=0))
    prices = Prices(np.full(6, 4.0), None, OddSets(triangles, np.full(2, 8.0)))
    assert swept(problems, 1.0, [prices], 5) == pytest.approx(8)
    assert swept(problems, 1.0, [prices._replace(odd_sets=None)], 5) <= 0
