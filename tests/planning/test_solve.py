import math
import signal
import time

import numpy as np
import psutil
import pytest

from benchmarks.streams import Case, synthetic, with_forecasts
from streaming_mpm import Engine, SettingsError, Stage, StageError, solve
from streaming_mpm.model.settings import MODES
from streaming_mpm.multistage import constructions
from streaming_mpm.multistage.exact import exact
from streaming_mpm.planning.plan import gap
from tests.support import brute
from tests.support.shared import shared_stream
from tests.support.solvable import solvable
from tests.support.streams import random_stream

YARD = [[[1, 4], [3, 2]], [[3, 2], [2, 3]], [[None, 2], [2, 3]]]


def checked(messages, method="auto", **settings):
    """A plan whose matchings are legal, add up to its total, and whose bound holds."""
    search = {name: settings.pop(name) for name in ("time_limit", "target_gap") if name in settings}
    plan = solve(map(Stage.from_dict, messages), method=method, **settings, **search)
    answers = [matching.pairs for matching in plan.matchings]
    assert plan.total == pytest.approx(float(brute.total(messages, answers, **settings)))
    sign = -1 if settings.get("objective") == "max" else 1
    assert sign * plan.bound <= sign * brute.optimum(messages, **settings) + 1e-12
    return plan


def test_hindsight_swaps_a_stage_before_greedy_does():
    plan = solve([Stage.from_matrix(costs, time=t) for t, costs in enumerate(YARD)], penalty=2)
    assert (plan.total, plan.bound, plan.gap, plan.status) == (15, 15, 0, "optimal")
    message = plan.to_dict()
    assert list(message) == ["total", "bound", "gap", "method", "status", "matchings"]
    assert [(m["stage"], m["time"], m["method"]) for m in message["matchings"]] == [
        (t, t, "auto") for t in range(3)
    ]
    assert message["matchings"][-1]["total"] == 15


@pytest.mark.parametrize(("method", "seeds"), [("auto", range(120)), ("exact", range(120, 160))])
def test_small_streams_are_solved_exactly(method, seeds):
    for case in solvable(seeds):
        plan = checked(case.messages, method, **case.settings)
        assert plan.total == pytest.approx(float(case.optimum)), case
        assert (plan.gap, plan.status) == (0, "optimal")


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_with_no_time_there_is_still_a_plan_and_a_bound(method):
    for case in solvable(range(40)):
        plan = checked(case.messages, method, **case.settings, time_limit=0)
        assert plan.status in ("optimal", "time_limit")
        assert math.isfinite(plan.gap)


@pytest.mark.parametrize(
    ("method", "objective", "stages"),
    [("metric2", "min", 2), ("metric3", "min", 3), ("max-combiner", "max", 4)],
)
def test_published_methods_carry_a_bound_and_their_ratio(method, objective, stages):
    for seed in range(8):
        messages = random_stream(seed, stages, form="points", churn=0, forbidden=0)
        plan = checked(messages, method, penalty=2, objective=objective)
        assert plan.matchings[0].method == plan.method == method
        assert plan.matchings[0].guarantee == {
            "ratio": 3 if objective == "min" else 0.5,
            "scope": "stream",
        }


@pytest.mark.parametrize(
    ("method", "objective", "stages", "said"),
    [
        ("metric2", "min", 3, "exactly 2 stages"),
        ("metric3", "min", 0, "exactly 3 stages"),
        ("metric2", "max", 2, "objective 'min'"),
        ("max-combiner", "min", 2, "objective 'max'"),
    ],
)
def test_a_published_method_says_what_it_is_for(method, objective, stages, said):
    with pytest.raises(StageError, match=said):
        solve([Stage.from_matrix([[1]])] * stages, 1, objective, method=method)


@pytest.mark.parametrize("method", ["auto", "exact", "max-combiner"])
def test_no_stages(method):
    plan = solve([], 1, "max", method=method)
    assert (plan.matchings, plan.total, plan.bound, plan.gap) == ([], 0, 0, 0)


@pytest.mark.parametrize("theorem", ["theorem2", "theorem3", "theorem7"])
def test_the_planted_optimum_of_a_hard_instance_is_found(theorem):
    instance = getattr(constructions, theorem)(constructions.planted(4))
    plan = solve(map(Stage.from_dict, instance.messages), **instance.settings)
    assert plan.total == plan.bound == instance.optimum


@pytest.mark.parametrize(("general", "target"), [(False, 0.01), (True, 0.03)])
def test_auto_beats_every_mode_and_gives_the_same_plan_twice(general, target):
    stages = with_forecasts(synthetic("walk", 24, 14, general=general), 2)
    plan = solve(stages, 2)
    assert plan.gap < target
    assert plan.to_dict() == solve(stages, 2).to_dict()
    for mode in MODES:
        engine = Engine(penalty=2, mode=mode)
        for stage in stages:
            engine.push(stage)
        engine.flush()
        assert plan.total <= engine.total


@pytest.mark.parametrize(("name", "target"), [("buses-to-stops", 0.01), ("bus-pairs", 0.03)])
def test_the_real_streams_reach_their_gap(name, target):
    stages = map(Stage.from_dict, shared_stream(name))
    plan = solve(stages, 500, target_gap=target)
    assert 0 < plan.gap <= target
    assert plan.status == "finished"


def test_a_generator_may_reuse_one_array():
    matrices = [stage.form.graph.dense() for stage in synthetic("noise", 6, 5)]

    def reusing():
        array = np.empty((6, 6))
        for matrix in matrices:
            array[:] = matrix
            yield Stage.from_matrix(array)

    assert solve(reusing(), 1) == solve(map(Stage.from_matrix, matrices), 1)


def test_progress_only_ever_improves_and_ends_at_the_plan():
    reports = []
    plan = solve(synthetic("drift", 20, 12), 2, progress=reports.append, target_gap=0.005)
    known = [report for report in reports if report.gap is not None]
    assert {"bound", "rounding"} <= {report.step for report in known}
    assert [r.total for r in known] == sorted((r.total for r in known), reverse=True)
    assert [r.bound for r in known] == sorted(r.bound for r in known)
    assert known[-1].total == pytest.approx(plan.total)


def test_an_interrupt_at_any_step_gives_the_best_so_far():
    case = Case("", synthetic("walk", 12, 8), 2.0)
    optimum, reports = exact(case.problems(), 2.0).bound, []
    solve(case.stages, 2, progress=reports.append)
    for step in dict.fromkeys(report.step for report in reports if report.gap):

        def interrupt(report, step=step):
            if report.step == step and report.gap:
                raise KeyboardInterrupt

        plan = solve(case.stages, 2, progress=interrupt)
        assert plan.status == "interrupted"
        assert plan.bound <= optimum <= plan.total + 1e-9


def test_a_real_sigint_waits_for_a_safe_moment_and_the_handler_is_put_back():
    carried_on = []

    def interrupt(report):
        if report.step == "rounding" and not carried_on:
            signal.raise_signal(signal.SIGINT)
            carried_on.append(True)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        plan = solve(synthetic("walk", 12, 8), 2, progress=interrupt)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (plan.status, carried_on) == ("interrupted", [True])


def test_an_interrupt_before_any_plan_is_passed_on():
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(synthetic("walk", 4, 2), 1, progress=interrupt)


def test_highs_is_ended_when_time_is_up(monkeypatch):
    """The clock jumps past the limit once HiGHS's process is running."""
    others, clock, jump = set(psutil.Process().children()), time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(jump))

    def watch(_):
        if not jump and set(psutil.Process().children()) - others:
            jump.append(1e6)

    plan = solve(synthetic("walk", 50, 40), 6, method="exact", time_limit=1e5, progress=watch)
    assert (plan.status, len(plan.matchings)) == ("time_limit", 40)
    assert 0 < plan.bound < plan.total
    assert set(psutil.Process().children()) <= others


def test_highs_answers_from_its_own_process():
    stages = synthetic("noise", 60, 3)
    plan = solve(stages, 1, method="exact")
    assert plan.status == "optimal"
    assert plan.total == pytest.approx(exact(Case("", stages, 1.0).problems(), 1.0).bound)


@pytest.mark.parametrize(
    ("stages", "settings", "reason", "said"),
    [
        ([[[1]], [[math.nan]]], {}, "bad_number", "stage 1: costs"),
        ([[[1]], [[1, 2]]], {"coverage": "strict"}, "no_perfect_matching", "stage 1: "),
        ([np.ones((1001, 1000))], {"method": "exact"}, "too_large", "method 'auto'"),
    ],
)
def test_refusals_name_the_place(stages, settings, reason, said):
    with pytest.raises(StageError, match=said) as refusal:
        solve(map(Stage.from_matrix, stages), 1, **settings)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("stages", [None, Stage.from_matrix([[1]]), [{"costs": [[1]]}]])
def test_only_stages_are_taken(stages):
    with pytest.raises(StageError, match="solve takes"):
        solve(stages, 1)


@pytest.mark.parametrize(
    "wrong",
    [{"method": "exakt"}, {"time_limit": -1}, {"time_limit": math.nan}, {"target_gap": "1%"}],
)
def test_wrong_settings_are_named(wrong):
    with pytest.raises(SettingsError, match=next(iter(wrong))):
        solve([], 1, **wrong)


def test_the_gap_is_a_share_of_the_bound():
    assert [gap(*both) for both in ((5, 4), (3, 4), (-3, -4), (2, 0), (0, 0))] == [
        *(0.25, 0.25, 0.25, 1, 0)
    ]
