"""Whole streams through the solver, each stage against enumeration in exact fractions."""

import random
from fractions import Fraction

import pytest

from streaming_mpm import Settings, Stage, StageError
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.model.problem import Pairing
from tests.support import brute
from tests.support.streams import random_settings, random_stream


def follow(messages, settings):
    """Each answered stage's message, pairs and solution, with the matching before it."""
    previous = before = warm = None
    for message in messages:
        problem = Stage.from_dict(message).problem(Settings(**settings))
        try:
            solution = match(problem, previous, settings["penalty"], warm=warm)
        except StageError as error:
            assert error.reason == "no_perfect_matching"
            with pytest.raises(brute.RefusedError):
                brute.optimum([message], **settings)
            continue
        verify(solution)
        [pairs] = brute.named([problem], [solution.pairs])
        yield message, pairs, before
        previous, warm = Pairing(problem.left, problem.right, solution.pairs), solution.warm
        before = brute.Table(message).matching(pairs)


@pytest.mark.parametrize("rules", [False, True])
@pytest.mark.parametrize("batch", range(6))
def test_each_stage_is_optimal(batch, rules):
    for seed in range(50 * batch, 50 * batch + 50):
        settings = random_settings(seed)
        stream = random_stream(seed, 6, rules=rules, coverage=settings["coverage"])
        for message, pairs, before in follow(stream, settings):
            found = brute.total([message], [pairs], before, **settings)
            assert float(found) == pytest.approx(
                float(brute.optimum([message], before, **settings)), rel=1e-12
            ), seed


@pytest.mark.parametrize("batch", range(4))
def test_a_tie_keeps_as_many_pairs_as_it_can(batch):
    for seed in range(60 * batch, 60 * batch + 60):
        rng = random.Random(seed)
        settings = random_settings(seed, penalty=rng.choice([0, 0.5, 1]))
        stream = [matrix_stage(rng, lambda rng=rng: rng.randint(0, 2)) for _ in range(6)]
        for message, pairs, before in follow(stream, settings):
            if before is None:
                continue
            table, best = brute.Table(message), brute.optimum([message], before, **settings)
            maximise = settings["objective"] == "max"
            optima = [
                matching
                for matching in table.matchings(settings["coverage"])
                if best
                == table.value(matching, maximise)
                + Fraction(settings["penalty"])
                * len(matching & before if maximise else matching - before)
            ]
            assert table.matching(pairs) in optima, seed
            assert len(table.matching(pairs) & before) == max(len(m & before) for m in optima), seed


def matrix_stage(rng, cost):
    workers, tasks = (rng.sample(range(5), rng.randint(2, 4)) for _ in range(2))
    holes = rng.choice([0, 0.3, 0.6])
    costs = [[None if rng.random() < holes else cost() for _ in tasks] for _ in workers]
    return {"workers": workers, "tasks": tasks, "costs": costs}


SIZES = {
    "one scale a stage": lambda rng, unit: rng.uniform(-1, 3) * unit,
    "any scale a cost": lambda rng, unit: 10 ** rng.uniform(-300, 300),
    "either sign": lambda rng, unit: rng.choice([-1, 1]) * 10 ** rng.uniform(-300, 300),
    "a few huge": lambda rng, unit: (
        rng.choice([1e300, 1e18, -1e200]) if rng.random() < 0.25 else rng.random()
    ),
    "a large offset": lambda rng, unit: 1e15 + rng.randint(0, 9),
}


@pytest.mark.parametrize("sizes", SIZES)
def test_costs_from_tiny_to_huge(sizes):
    for seed in range(80):
        rng = random.Random(seed)
        settings = random_settings(seed, penalty=rng.choice([0, 1e-300, 1, 1e9, 1e300]))
        units = (10.0 ** rng.choice([-300, -20, 0, 20, 300]) for _ in range(5))
        stream = [
            matrix_stage(rng, lambda unit=unit, rng=rng: SIZES[sizes](rng, unit)) for unit in units
        ]
        for message, pairs, before in follow(stream, settings):
            found = brute.total([message], [pairs], before, **settings)
            best = brute.optimum([message], before, **settings)
            assert abs(found - best) <= abs(best) * Fraction(1, 10**12), seed
