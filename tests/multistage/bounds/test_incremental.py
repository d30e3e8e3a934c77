"""The running bound on runs of deltas."""

from contextlib import suppress
from itertools import islice, product

import numpy as np
import pytest

from benchmarks.deltas import as_full_stages, feed
from streaming_mpm import Engine, Stage, StageError, solve
from streaming_mpm.multistage.bounds import repricing, running
from streaming_mpm.multistage.bounds.terms import StageTerms
from streaming_mpm.service.store.packing import pack, unpack
from tests.model.test_deltas import streams
from tests.support import general_deltas

KINDS = pytest.mark.parametrize(("general", "has_points"), list(product((False, True), repeat=2)))


@pytest.fixture
def every_delta_is_small(monkeypatch):
    monkeypatch.setattr(running, "FEWEST_ROWS", 1)
    monkeypatch.setattr(running, "LARGEST_SHARE", 1)
    monkeypatch.setattr(running, "_STALE_SHARE", 1.5)


def case(seed, general, has_points, size, stages):
    """Settings and messages. Some streams have a full stage, a radius, or unmatched costs."""
    objective, coverage = list(product(("min", "max"), ("full", "optional")))[seed % 4]
    settings = {"penalty": [1, 0, 4, 30, 0.3][seed % 5], "objective": objective}
    messages, fulls = streams(seed, general, has_points, size, stages)
    if seed % 7 == 3:
        messages[stages // 2] = fulls[stages // 2]
    for message in messages:
        if coverage == "optional":
            message["unmatched_cost"] = 6 * (seed % 8 < 4) + seed % 3
        if has_points and seed % 9 < 3 and "delta" not in message:
            message["max_distance"] = 200 // size
    return settings | {"coverage": coverage}, messages


def final_bound(messages, **settings):
    engine = Engine(mode="greedy", bound=True, **settings)
    for message in messages:
        engine.push(Stage.from_dict(message))
    return engine.bound


@KINDS
@pytest.mark.usefixtures("every_delta_is_small")
def test_it_never_passes_the_optimum(general, has_points):
    for seed in range(12):
        settings, messages = case(seed, general, has_points, 8, 5)
        best = solve(map(Stage.from_dict, messages), method="exact", **settings).total
        sign = -1 if settings["objective"] == "max" else 1
        assert sign * final_bound(messages, **settings) <= sign * best + 1e-7, seed


@KINDS
@pytest.mark.usefixtures("every_delta_is_small")
def test_it_counts_reassignments_and_never_passes_their_optimum(general, has_points):
    counted = 0
    for seed in range(24):
        settings, messages = case(seed, general, has_points, 4 + seed % 3, 5)
        if settings["objective"] == "min":
            settings["charge"] = "reassignments"
            best = solve(map(Stage.from_dict, messages), method="exact", **settings).total
            bound = final_bound(messages, **settings)
            assert bound <= best + 1e-7, seed
            counted += bound > final_bound(messages, **settings | {"penalty": 0}) + 1e-7
    assert counted


def slacks_by_id(held, penalty):
    """What the bound holds each pair's slack to be at least."""
    held = held.as_slacks() if hasattr(held, "as_slacks") else held
    table = np.repeat(held.rest_slack[:, None], len(held.right), axis=1)
    table[held.rows, held.cols] = held.amounts
    return held.left, held.right, np.minimum(table, penalty)


@pytest.fixture
def checked_steps(monkeypatch, every_delta_is_small):
    """Lists the steps on deltas. In none is a pair charged more, with the slack that it is left,
    than it costs with its old slack."""
    steps, valued = [], []
    incremental_step, dual_value = running._incremental_step, StageTerms.dual_value

    def checked(held, terms, *rest):
        penalty = terms.charges.rebate
        problem, (left, right, old) = terms.problem, slacks_by_id(held, penalty)
        value, state = incremental_step(held, terms, *rest)
        steps.append(valued[-1])
        old = np.pad(old, (0, 1), constant_values=penalty)
        old = old[np.ix_(left.find(problem.left.values), right.find(problem.right.values))]
        charged, prices = steps[-1][1][:, None], steps[-1][2]
        paid = charged + prices + slacks_by_id(state, penalty)[2]
        rounding = 1e-14 * (np.abs(charged) + np.abs(prices) + penalty)
        assert np.all(paid <= problem.graph.dense() + terms.charges.new - penalty + old + rounding)
        return value, state

    monkeypatch.setattr(
        StageTerms, "dual_value", lambda *step: valued.append(step) or dual_value(*step)
    )
    monkeypatch.setattr(running, "_incremental_step", checked)
    return steps


@KINDS
def test_every_step_keeps_the_invariant_on_every_pair(general, has_points, checked_steps):
    for seed in range(12):
        settings, messages = case(seed, general, has_points, 40, 10)
        final_bound(messages, **settings)
    assert len(checked_steps) > 100


def run_world(world, stages, mode):
    """With refusals, restarts and changes of penalty. The bound never passes the total."""
    engine = Engine(mode=mode, bound=True, **world.settings)
    message, after, sign = world.full(), world, -1 if engine.settings.objective == "max" else 1
    for number in range(stages):
        with suppress(StageError):
            engine.push(Stage.from_dict(message))
            world = after
        if number % 4 == 3:
            engine = Engine.restore(unpack(pack(engine.snapshot())))
        if number % 7 == 6:
            engine.configure(penalty=float(world.rng.choice([0, 0.5, 20])))
        assert sign * engine.bound <= sign * engine.total
        message, after = world.step()
        number = engine.cursor.number
        message = after.full() if number is None else message | {"base": number}


@pytest.mark.parametrize("kind", general_deltas.KINDS)
def test_the_invariant_outlasts_wild_costs_refusals_and_new_settings(kind, checked_steps):
    for seed in range(6):
        mode = ["greedy", "patient", "window"][(seed + len(kind)) % 3]
        run_world(general_deltas.World(seed, kind, 20), 12, mode)
    assert len(checked_steps) > 40


@pytest.mark.parametrize("name", ["workers", "tasks"])
def test_the_invariant_holds_when_an_id_leaves_and_joins_in_one_delta(name, checked_steps):
    rng, key = np.random.default_rng(0), f"{name[:-1]}_points"
    messages = [next(feed("points", "nudged", 30, 1, False))]
    for base in range(20):
        ids = {name: [int(rng.integers(30))]}
        delta = {"remove": ids, "add": ids | {key: rng.uniform(0, 5, (1, 2))}}
        messages.append({"base": base, "delta": delta})
    final_bound(messages, penalty=1)
    assert len(checked_steps) == 20


@pytest.mark.parametrize(("size", "touched"), [(running.FEWEST_ROWS - 2, 1), (320, 21)])
@pytest.mark.parametrize("general", [False, True])
def test_a_delta_that_is_not_small_counts_as_its_full_stage(size, touched, general):
    """Two-sided prices start from the kernel's duals, which depend on how the stage was solved."""
    messages = list(islice(feed("points", "redrawn", size, touched, general), 5))
    whole = final_bound(as_full_stages(messages), penalty=1)
    assert final_bound(messages, penalty=1) == pytest.approx(whole, rel=1e-9 if general else 1e-3)


@KINDS
@pytest.mark.usefixtures("every_delta_is_small")
def test_a_restored_engine_gives_the_same_bounds(general, has_points):
    for seed in range(4):
        settings, messages = case(seed, general, has_points, 40, 8)
        steady, restarted = (Engine(mode="greedy", bound=True, **settings) for _ in range(2))
        for message in messages:
            restarted = Engine.restore(unpack(pack(restarted.snapshot())))
            for engine in (steady, restarted):
                engine.push(Stage.from_dict(message))
            assert restarted.bound == steady.bound is not None


@pytest.mark.parametrize(("form", "general"), [("random", False), ("points", True)])
def test_it_is_nearly_as_tight_as_on_full_stages(form, general):
    messages = list(islice(feed(form, "redrawn", 600, 2, general), 60))
    whole = final_bound(as_full_stages(messages), penalty=1)
    assert final_bound(messages, penalty=1) > 0.95 * whole


@pytest.mark.parametrize(("form", "general"), list(product(("nearest", "points"), (False, True))))
def test_a_delta_reads_few_rows(form, general, monkeypatch):
    messages, read = feed(form, "nudged", 3000, 1, general), []
    engine, listed = Engine(penalty=1, mode="greedy", bound=True), repricing.cheapest_columns
    monkeypatch.setattr(
        repricing, "cheapest_columns", lambda *a: read.append(len(a[1])) or listed(*a)
    )
    for message in islice(messages, 5):
        read.clear()
        engine.push(Stage.from_dict(message))
    assert 0 < sum(read) < 300
