from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from benchmarks.streams import Case, synthetic
from streaming_mpm import Engine, Stage, StageError
from streaming_mpm.matching.solver import match
from streaming_mpm.model.settings import MODES
from streaming_mpm.multistage.bounds import RunningBound, certified_bound
from tests.support import brute
from tests.support.shared import shared_stream
from tests.support.solvable import rescaled, solvable
from tests.support.streams import random_stream


def bounds_of(engine, stages):
    bounds = []
    for stage in stages:
        engine.push(stage)
        bounds.append(engine.bound)
    return bounds


@pytest.mark.parametrize("mode", MODES)
def test_it_holds_at_every_prefix(mode):
    for case in solvable(range(100 * MODES.index(mode), 100 * MODES.index(mode) + 100)):
        engine = Engine(**case.settings, mode=mode, bound=True)
        for message in [*case.messages, None]:
            engine.push(Stage.from_dict(message)) if message else engine.flush()
            optimum = brute.optimum(case.messages[: engine.ledger.totals.stages], **case.settings)
            assert case.sign * engine.bound <= case.sign * optimum, case
            assert case.sign * engine.bound <= case.sign * engine.total


@pytest.mark.parametrize("prices", [None, np.nan, np.inf, 1e308, -3.0])
def test_it_holds_whatever_the_prices(prices):
    """Only prices so large that their sums overflow may leave a stream with no bound."""
    holds = []
    for case in solvable(range(30)):
        bound = RunningBound()
        for problem in case.problems():
            given = None if prices is None else np.resize([prices, 1.0], len(problem.right))
            bound.add(problem, match(problem).pairs, float(case.settings["penalty"]), given)
        if prices != 1e308 or bound.value is not None:
            holds.append(case.sign * bound.value <= case.sign * case.optimum)
    assert holds
    assert all(holds)


@pytest.mark.parametrize("objective", ["min", "max"])
def test_it_holds_while_the_penalty_changes(objective):
    sign, swaps = (1 if objective == "min" else -1), ([0, 1], [1, 0])
    for seed in range(60):
        random = np.random.default_rng(seed)
        costs, penalties = random.integers(9, size=(5, 2, 2)), random.choice([0, 1, 2, 30], 5)
        engine = Engine(penalty=1, objective=objective, coverage="full", bound=True)
        for matrix, penalty in zip(costs, penalties, strict=True):
            engine.configure(penalty=float(penalty))
            engine.push(Stage.from_matrix(matrix))
        totals = [
            sum(costs[t][[0, 1], swaps[way]].sum() for t, way in enumerate(ways))
            + 2 * penalties[1:] @ ((np.diff(ways) != 0) == (objective == "min"))
            for ways in product((0, 1), repeat=5)
        ]
        assert sign * engine.bound <= min(sign * total for total in totals)


@pytest.mark.parametrize("scale", [1e-300, 1 / 3, 1e290])
@pytest.mark.filterwarnings("error")
def test_it_holds_in_exact_arithmetic(scale):
    for seed in range(25):
        messages = [rescaled(m, scale.__mul__) for m in random_stream(seed, 4, form="matrix")]
        engine = Engine(penalty=scale / 7, bound=True)
        bound = bounds_of(engine, map(Stage.from_dict, messages))[-1]
        assert Fraction(bound) <= brute.optimum(messages, penalty=scale / 7)


@pytest.mark.parametrize("shape", [(9, 9), (6, 11), (11, 6)])
@pytest.mark.parametrize("objective", ["min", "max"])
@pytest.mark.parametrize("unmatched_cost", [None, 0, 2])
def test_with_no_penalty_it_is_the_total(shape, objective, unmatched_cost):
    coverage = "full" if unmatched_cost is None else "optional"
    engine = Engine(penalty=0, objective=objective, coverage=coverage, mode="greedy", bound=True)
    for costs in np.random.default_rng(0).normal(3, 6, (5, *shape)):
        engine.push(Stage.from_matrix(costs, unmatched_cost=unmatched_cost))
    assert engine.bound == pytest.approx(engine.total, rel=1e-9)


@pytest.mark.parametrize(("general", "share"), [(False, 0.93), (True, 0.88)])
def test_it_is_near_the_bound_with_hindsight(general, share):
    case = Case("", synthetic("walk", 40, 20, general=general), 2.0)
    bound = bounds_of(Engine(penalty=2, bound=True), case.stages)[-1]
    assert bound > share * certified_bound(case.problems(), 2.0)


def test_on_the_buses():
    stages = map(Stage.from_dict, shared_stream("buses-to-stops"))
    assert 0.96 < bounds_of(Engine(penalty=500, bound=True), stages)[-1] / 16_616_783 < 1.004


def test_a_restored_engine_gives_the_same_bounds():
    stages = synthetic("noise", 30, 8)
    engine = Engine(penalty=2, bound=True)
    bounds_of(engine, stages[:4])
    restored = bounds_of(Engine.restore(engine.snapshot()), stages[4:])
    assert restored == bounds_of(engine, stages[4:])
    assert 0 < restored[0] < restored[-1]


def test_a_refusal_and_a_reused_matrix_change_nothing():
    matrices = [stage.form.graph.dense() for stage in synthetic("walk", 20, 5)]
    expected = bounds_of(Engine(penalty=1, bound=True), map(Stage.from_matrix, matrices))
    engine, reused, bounds = Engine(penalty=1, bound=True), np.empty((20, 20)), []
    for matrix in matrices:
        reused[:] = np.nan
        with pytest.raises(StageError):
            engine.push(Stage.from_matrix(reused))
        reused[:] = matrix
        bounds += bounds_of(engine, [Stage.from_matrix(reused)])
    assert bounds == expected
    assert 0 < bounds[0] < bounds[-1]


def test_it_is_none_where_it_would_not_be_about_the_total():
    stage = Stage.from_matrix([[1.0]])
    assert bounds_of(Engine(penalty=1), [stage]) == [None]

    late = Engine(penalty=1)
    late.push(stage)
    late.configure(bound=True)
    assert bounds_of(late, [stage]) == [None]

    turned = Engine(penalty=1)
    turned.configure(bound=True, objective="max")
    assert bounds_of(turned, [stage] * 2) == pytest.approx([1, 3])
    turned.configure(objective="min")
    assert bounds_of(Engine.restore(turned.snapshot()), [stage] * 2) == [None, None]


def test_memory_is_flat_even_when_every_pair_is_tied():
    engine = Engine(penalty=1e6, bound=True)
    for costs in np.random.default_rng(0).integers(2, size=(30, 200, 200)):
        engine.push(Stage.from_matrix(costs))
        assert len(engine.snapshot()["bound"]["slacks"]["rows"]) <= 30 * 200
