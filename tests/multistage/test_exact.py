import math

import numpy as np
import pytest

from streaming_mpm import Stage, StageError
from streaming_mpm.model.problem import Pairing
from streaming_mpm.model.settings import Settings
from streaming_mpm.multistage.exact import exact, size
from tests.support import brute
from tests.support.streams import problems_of, random_settings, random_stream


def assert_optimal(messages, **settings):
    problems = problems_of(messages, **settings)
    result = exact(problems, settings["penalty"])
    best = pytest.approx(float(brute.optimum(messages, **settings)), rel=1e-12, abs=0)
    assert result.optimal
    assert brute.total(messages, brute.named(problems, result.matchings), **settings) == best
    assert (-result.bound if settings.get("objective") == "max" else result.bound) == best


@pytest.mark.parametrize("rules", [False, True])
def test_equals_brute_force(rules):
    for seed in range(100):
        settings = random_settings(seed)
        messages = random_stream(seed, 1 + seed % 4, rules=rules, coverage=settings["coverage"])
        try:
            brute.optimum(messages, **settings)
        except brute.RefusedError:
            with pytest.raises(StageError, match="perfect"):
                exact(problems_of(messages, **settings), settings["penalty"])
        else:
            assert_optimal(messages, **settings)


def test_counts_the_change_from_a_previous_matching():
    for seed in range(40):
        settings = random_settings(seed, coverage=["full", "optional"][seed % 2])
        messages = random_stream(seed)
        first, *problems = problems_of(messages, **settings)
        (pairs,) = exact([first], 0).matchings
        result = exact(problems, settings["penalty"], Pairing(first.left, first.right, pairs))
        before = brute.Table(messages[0]).matching(*brute.named([first], [pairs]))
        answers = brute.named(problems, result.matchings)
        assert brute.total(messages[1:], answers, before, **settings) == pytest.approx(
            brute.optimum(messages[1:], before, **settings)
        )


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e-20, 0), (1e200, 0), (0.125, 2e7)])
def test_costs_of_any_scale(scale, offset):
    costs = np.random.default_rng(1).integers(0, 9, (3, 4, 4)) * scale + offset
    assert_optimal([{"costs": matrix.tolist()} for matrix in costs], penalty=2 * scale)


@pytest.mark.parametrize("penalty", [0.3, 1e30])
def test_huge_costs_do_not_hide_small_ones(penalty):
    costs = np.random.default_rng(2).random((3, 4, 4))
    costs[:, 0, 0], costs[1, 2, 3] = 1e18, 1e100
    assert_optimal([{"costs": matrix.tolist()} for matrix in costs], penalty=penalty)


def test_no_stages():
    assert exact([], 1.0) == ([], 0.0, True)


def test_out_of_time_claims_nothing():
    costs = np.random.default_rng(3).random((6, 30, 30))
    result = exact(problems_of([{"costs": c} for c in costs], penalty=0.1), 0.1, time_limit=0)
    assert result == (None, -math.inf, False)


def test_size_counts_allowed_pairs():
    for seed in range(60):
        messages = random_stream(seed)
        allowed = sum(len(brute.Table(message).costs) for message in messages)
        assert size(problems_of(messages, penalty=1)) == allowed


def test_refuses_a_huge_stream_before_building_it():
    stage = Stage.from_points(points=np.random.default_rng(4).random((200_000, 2)))
    with pytest.raises(StageError, match="19,999,900,000 allowed pairs") as refusal:
        exact([stage.problem(Settings(1))], 1)
    assert refusal.value.reason == "too_large"
