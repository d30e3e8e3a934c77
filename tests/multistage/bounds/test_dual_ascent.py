import tracemalloc
from itertools import count

import numpy as np
import pytest

from benchmarks.streams import Case, synthetic
from streaming_mpm import Stage
from streaming_mpm.multistage.bounds import certified_bound
from streaming_mpm.multistage.exact import exact
from tests.support import brute
from tests.support.shared import shared_stream
from tests.support.solvable import rescaled, solvable
from tests.support.streams import problems_of, random_settings, random_stream


def test_the_bound_holds_and_is_nearly_always_the_optimum():
    short = []
    for case in solvable(range(200)):
        loss = case.sign * case.optimum
        bound = certified_bound(case.problems(), case.settings["penalty"], float(loss))
        assert bound <= loss, case
        short.append(loss - bound > 0.01 * (abs(loss) + 1))
    assert len(short) > 150
    assert np.mean(short) < 0.03


@pytest.mark.parametrize(
    ("change", "unit"),
    [
        (lambda cost: cost / 3, 0.1),
        (lambda cost: cost * 1e-300, 1e-300),
        (lambda cost: cost * 1e290, 1e290),
        (lambda cost: cost / 7 + 1e13, 0.3),
        (lambda cost: 1e18 if cost == 1 else cost / 10, 0.1),
        (lambda cost: -1e18 if cost == 1 else 1e18 if cost == 2 else cost / 10, 0.1),
        (lambda cost: cost / 10, 1e17),
    ],
    ids=["thirds", "tiny", "huge", "offset", "outliers", "cancelling", "huge penalty"],
)
@pytest.mark.filterwarnings("error")
def test_rounding_never_lifts_the_bound_past_the_optimum(change, unit):
    for seed in range(12):
        settings = random_settings(seed, coverage=["full", "optional"][seed % 2])
        settings["penalty"] *= unit
        messages = [rescaled(m, change) for m in random_stream(seed, 3, form="matrix", size=3)]
        loss = brute.optimum(messages, **settings) * (-1 if settings["objective"] == "max" else 1)
        bound = certified_bound(problems_of(messages, **settings), settings["penalty"])
        assert -np.inf < bound <= loss, seed


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize(("motion", "penalty"), [("walk", 2.0), ("noise", 0.5), ("drift", 6.0)])
def test_close_below_highs_on_larger_streams(motion, penalty, general):
    problems = Case("", synthetic(motion, 14, 8, general=general), penalty).problems()
    optimum = exact(problems, penalty).bound
    assert 0.99 * optimum <= certified_bound(problems, penalty) <= optimum


def test_the_buses_are_bounded_as_well_as_by_the_published_prototype():
    problems = problems_of(shared_stream("buses-to-stops"), penalty=500)
    bound = certified_bound(problems, 500, incumbent=16_616_783)
    assert 0.9995 * 16_616_783 < bound < 1.004 * 16_616_783


def test_a_bound_that_is_stopped_early_is_weaker_and_still_holds():
    problems = Case("", synthetic("walk", 12, 10), 2.0).problems()
    bounds = []
    for polls in (0, 25, 300):
        calls = count()
        bounds.append(certified_bound(problems, 2.0, stop=lambda c=calls, p=polls: next(c) >= p))
    assert bounds[0] < bounds[1] < bounds[2] <= exact(problems, 2.0).bound


def test_no_stages_lose_nothing():
    assert certified_bound([], 1.0) == 0


def test_many_points_are_never_made_a_matrix():
    random = np.random.default_rng(0)
    workers, tasks = random.uniform(0, 70, (2, 5000, 2))
    stages = [
        Stage.from_points(worker_points=workers + t, task_points=tasks, max_distance=3)
        for t in (0, 0.1)
    ]
    problems, calls = Case("", stages, 1.0, "max").problems(), count()
    tracemalloc.start()
    certified_bound(problems, 1.0, stop=lambda: next(calls) > 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000 * 5000 * 8 / 3
