"""Lookahead mode against enumeration, HAAL and patient mode."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from benchmarks.haal import haal
from benchmarks.streams import MOTIONS, Case, synthetic, with_forecasts
from streaming_mpm import Engine, Stage, StageError
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.policies.forecast import solved as solved_forecast
from tests.support import brute
from tests.support.shared import shared_stream
from tests.support.streams import KINDS, random_settings, random_stream

STRAIGHT, CROSSED = [[0, 1], [1, 0]], [[1, 0], [0, 1]]


def play(stages, mode="lookahead", **settings):
    engine = Engine(mode=mode, **settings)
    return [engine.push(stage)[0] for stage in stages]


def total(stages, mode="lookahead", **settings):
    return play(stages, mode, **settings)[-1].total


def haal_plan(stages, penalty, ahead):
    problems = Case("", stages, penalty).problems()
    return problems, haal([problems[k : k + 1 + ahead] for k in range(len(stages))], penalty)


def haal_total(stages, penalty, ahead):
    return sequence_loss(*haal_plan(stages, penalty, ahead), penalty)


@pytest.mark.parametrize("empty", [{}, {"forecast": []}])
def test_with_no_forecast_it_is_patient(empty):
    for seed in range(20):
        settings = random_settings(seed, coverage=None)
        stages = [Stage.from_dict(message | empty) for message in random_stream(seed, 10, size=8)]
        assert play(stages, **settings) == play(stages, "patient", **settings)


def test_it_moves_at_once_for_a_saving_that_will_last_and_never_for_one_that_will_not():
    for later, changes in ((CROSSED, 2), (STRAIGHT, 0)):
        forecast = [{"costs": later}] * 6
        stages = [Stage.from_matrix(STRAIGHT), Stage.from_matrix(CROSSED, forecast=forecast)]
        last = play(stages, penalty=3)[-1]
        assert (last.changes, last.method, last.guarantee) == (changes, "lookahead", None)


@pytest.mark.parametrize(
    "later",
    [
        {"workers": ["bo"], "tasks": ["dock"], "costs": [[1]]},
        {"workers": ["ann", "bo"], "tasks": ["dock"], "costs": [[None], [1]]},
        {
            "workers": ["ann", "bo"],
            "tasks": ["dock"],
            "costs": [[0], [1]],
            "pins": [["bo", "dock"]],
        },
        {
            "workers": ["ann", "bo"],
            "tasks": ["dock"],
            "costs": [[0], [1]],
            "capacities": {"ann": 0},
        },
    ],
)
def test_it_avoids_a_worker_who_is_about_to_be_unavailable(later):
    stage = Stage.from_matrix([[0], [1]], ["ann", "bo"], ["dock"], forecast=[later])
    assert play([stage], penalty=5)[0].pairs == [("bo", "dock")]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("objective", "coverage"), [*product(["min", "max"], ["full", "optional"])]
)
def test_told_the_whole_stream_it_loses_little_to_the_optimum(kind, objective, coverage):
    regrets = {"lookahead": 0, "greedy": 0}
    for seed in range(40):
        settings = {"penalty": [1, 3, 7][seed % 3], "objective": objective, "coverage": coverage}
        messages = random_stream(seed, 5, kind=kind, size=3, rules=seed % 2, coverage=coverage)
        stages = with_forecasts([Stage.from_dict(message) for message in messages], 4)
        optimum = brute.optimum(messages, **settings)
        for mode in regrets:
            regrets[mode] += abs(total(stages, mode, **settings) - optimum)
    assert regrets["lookahead"] < 0.4 * regrets["greedy"]


def test_it_beats_patient_and_haal_on_moving_points():
    ratios = []
    for motion, penalty in product(MOTIONS, (0.5, 4)):
        stages = synthetic(motion, 30, 40, seed=21)
        ours = total(with_forecasts(stages, 6), penalty=penalty)
        assert ours < total(stages, "patient", penalty=penalty)
        ratios.append(ours / haal_total(stages, penalty, 6))
    assert np.mean(ratios) < 1


def test_it_beats_haal_on_the_buses():
    stages = [Stage.from_dict(message) for message in shared_stream("buses-to-stops")]
    bound, theirs = 19_906_193, haal_total(stages, 2000, 2)
    assert theirs / bound == pytest.approx(1.067, abs=0.001)
    assert total(with_forecasts(stages, 2), penalty=2000) < theirs
    assert total(with_forecasts(stages, 6), penalty=2000) < 1.03 * bound


def test_forecasts_that_keep_proving_wrong_are_set_aside():
    stages, others = (synthetic("walk", 60, seed=seed) for seed in (22, 23))
    misled = [replace(s, forecast=tuple(others[k + 1 : k + 7])) for k, s in enumerate(stages)]
    answers = play(misled, penalty=1)
    assert {matching.method for matching in answers[1:]} == {"patient"}
    assert answers[-1].total < 1.02 * total(stages, "patient", penalty=1)


def test_trust_returns_when_forecasts_do_well_again():
    stages = synthetic("walk", 40, 30, seed=24)
    told = with_forecasts(stages, 3, error=5)[:10] + with_forecasts(stages, 3)[10:]
    methods = [matching.method for matching in play(told, penalty=1)]
    assert (methods[9], methods[20]) == ("patient", "lookahead")


def test_a_forecast_with_a_bad_cost_is_refused_by_its_place():
    engine = Engine(penalty=1, mode="lookahead")
    forecast = [{"costs": STRAIGHT}, {"costs": np.array([[0, np.nan], [1, 0]])}]
    with pytest.raises(StageError, match=r"forecast\[1\]: costs\[0\]\[1\]") as refusal:
        engine.push(Stage.from_matrix(CROSSED, forecast=forecast))
    assert refusal.value.reason == "bad_number"
    assert engine.push(Stage.from_matrix(CROSSED))[0].stage == 0


def test_a_forecast_stage_is_solved_again_only_if_it_was_revised(monkeypatch):
    solved, match = [], solved_forecast.match
    monkeypatch.setattr(
        solved_forecast, "match", lambda *a, **k: solved.append(1) or match(*a, **k)
    )
    costs = np.random.default_rng(0).random((6, 4, 4))
    engine, counts = Engine(penalty=1, mode="lookahead"), []
    for k in range(3):
        costs[3, 0, 0] += k == 2
        engine.push(
            Stage.from_matrix(costs[k], forecast=[{"costs": c} for c in costs[k + 1 : k + 4]])
        )
        counts.append(len(solved))
    assert counts == [4, 5, 7]


def test_the_haal_baseline_plays_the_first_assignment_of_the_best_cut():
    """Against the description, followed word for word."""
    stages, penalty, ahead = synthetic("walk", 8, 12, seed=25), 0.7, 3
    costs, played = np.array([stage.form.graph.dense() for stage in stages]), None
    for now, pairs in enumerate(haal_plan(stages, penalty, ahead)[1]):
        window, options = costs[now : now + 1 + ahead], []
        for cuts in product([0, 1], repeat=len(window) - 1):
            held, chosen, value = played, [], 0
            for interval in np.split(window, np.flatnonzero(cuts) + 1):
                summed = interval.sum(axis=0)
                if held is not None:
                    summed += penalty * (np.arange(8) != held[:, None])
                rows, held = linear_sum_assignment(summed)
                chosen.append(held)
                value += summed[rows, held].sum()
            options.append((value, chosen[0]))
        played = min(options, key=lambda option: option[0])[1]
        assert pairs.cols.tolist() == played.tolist()
