"""Deltas that are solved from the last stage's forest."""

from fractions import Fraction
from itertools import islice, product

import numpy as np
import pytest

from benchmarks.deltas import CHANGES, FORMS, as_full_stages, feed
from streaming_mpm import Engine, Stage, StageError
from streaming_mpm.matching.general import delta as delta_module
from streaming_mpm.matching.general import solve as kernel
from streaming_mpm.matching.general import working_set
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.policies import greedy
from streaming_mpm.service.store.packing import pack, unpack
from tests.support.general_deltas import KINDS, World
from tests.support.general_graphs import by_networkx, exact_costs, listed


@pytest.fixture
def followed(monkeypatch):
    """Any delta may be followed. Lists, for each solve of a delta, whether it was."""
    monkeypatch.setattr(delta_module, "FEWEST_VERTICES", 0)
    monkeypatch.setattr(delta_module, "LARGEST_SHARE", 1)
    answers = []

    def noted(request, gain):
        answer = delta_module.solve_delta(request, gain)
        if request.start and request.version and request.version.parent is not None:
            answers.append(answer is not None)
        return answer

    monkeypatch.setattr(kernel, "solve_delta", noted)
    return answers


@pytest.fixture
def solutions(monkeypatch):
    """Ends with the last that an engine got."""
    found = [None]

    def noted(*arguments, **keywords):
        found[0] = match(*arguments, **keywords)
        return found[0]

    monkeypatch.setattr(greedy, "match", noted)
    return found


def answer_of(engine, message):
    """Its matching, or the reason why it was refused."""
    try:
        return engine.push(Stage.from_dict(message))[0]
    except StageError as refusal:
        return refusal.reason


def assert_as_good(solution, full, *, exact_ties, oracle):
    """Beside a solve of the full stage from nothing, and perhaps networkx, in exact fractions."""
    request, gain = full.request, full.request.gain
    costs, answers = exact_costs(request), (solution.pairs, full.pairs)
    ours, *others = [(pairs.size, sum(costs[pair] for pair in listed(pairs))) for pairs in answers]
    sizes = np.abs(np.append(solution.costs, full.costs)) + request.penalty
    for size, total in [*others, by_networkx(costs, gain)] if oracle else others:
        assert gain is not None or size == ours[0]
        excess = ours[1] - total - Fraction(gain or 0) * (ours[0] - size)
        assert excess <= sum(map(Fraction, sizes.tolist())) / 10**12
    kept = [pairs.within(request.previous, len(full.row_duals)).sum() for pairs in answers]
    assert kept[0] == kept[1] or not exact_ties


def run_stream(world, stages, solutions, oracle=False):
    """One engine takes the deltas that are accepted. Another also takes those that are refused,
    and is restarted now and then. Gives the number refused."""
    steady, shaken = (Engine(mode="greedy", **world.settings) for _ in range(2))
    message, after, refused = world.full(), world, 0
    for number in range(stages):
        if number % 5 == 3:
            shaken = Engine.restore(unpack(pack(shaken.snapshot())))
        answer, previous = answer_of(shaken, message), steady.ledger.previous
        problem = Stage.from_dict(after.full()).problem(steady.settings)
        if isinstance(answer, str):
            with pytest.raises(StageError) as refusal:
                match(problem, previous, steady.settings.penalty)
            assert refusal.value.reason == answer
            refused += 1
            if previous is None:
                break
        else:
            assert answer_of(steady, message) == answer
            verify(solution := solutions[0])
            np.testing.assert_array_equal(solution.costs, problem.graph.at(*solution.pairs))
            full = match(problem, previous, steady.settings.penalty)
            exact_ties = world.kind in ("ties", "integers")
            assert_as_good(solution, full, exact_ties=exact_ties, oracle=oracle)
            world = after
        message, after = world.step()
        message = after.full() if number % 17 == 16 else message | {"base": steady.cursor.number}
    return refused


@pytest.mark.parametrize("kind", KINDS)
def test_small_streams_equal_networkx(kind, followed, solutions):
    for seed in range(6):
        run_stream(World(seed, kind, 7 + 2 * seed), 12, solutions, oracle=True)
    assert any(followed) or kind == "mixed"


@pytest.mark.parametrize("kind", KINDS)
def test_long_streams_equal_their_full_stages(kind, followed, solutions):
    run_stream(World([0, 1, 2, 3, 5][KINDS.index(kind) % 5], kind, 45), 50, solutions)
    assert any(followed) or kind == "mixed"


@pytest.mark.parametrize("kind", ["ties", "grid"])
def test_a_delta_with_no_perfect_matching_leaves_the_engine_whole(kind, followed, solutions):
    refused = sum(run_stream(World(4 + 6 * k, kind, 20), 20, solutions) for k in range(4))
    assert refused > 5
    assert sum(followed) > 20


@pytest.mark.parametrize(("form", "change"), list(product(FORMS, CHANGES)))
def test_with_no_ties_the_pairs_are_those_of_the_full_stages(form, change, followed, solutions):
    size = 400 + CHANGES.index(change)
    messages = list(islice(feed(form, change, size, 2, True), 8))
    ours, theirs = (Engine(penalty=0.2, mode="greedy") for _ in range(2))
    for message, full in zip(messages, as_full_stages(messages), strict=True):
        assert answer_of(theirs, full).pairs == answer_of(ours, message).pairs
        verify(solutions[0])
    assert np.mean(followed) > 0.7


SQUARE = [[0, 1, 5], [2, 3, 5], [0, 2, 7], [1, 3, 7], [4, 5, 6], [6, 7, 6]]


@pytest.mark.parametrize(
    ("edges", "cost"),
    [
        ([[4, 5, 1e300]], 1e300),
        ([[0, 2, -1e300]], -1e300),
        ([[u, v, 0] for u, v, _ in SQUARE], 0),
        (
            [[0, 1, 3e-200], [2, 3, 3e-200], [0, 2, 1e-200], [1, 3, 1e-200], [4, 5, 0], [6, 7, 0]],
            2e-200,
        ),
    ],
)
def test_costs_that_the_unit_cannot_hold_are_solved_in_full(edges, cost, followed):
    engine = Engine(penalty=0, mode="greedy")
    engine.push(Stage.from_dict({"edges": SQUARE}))
    [matching] = engine.push(Stage.from_dict({"base": 0, "delta": {"change": {"edges": edges}}}))
    assert (matching.cost, len(matching.pairs), followed) == (cost, 4, [False])


@pytest.mark.parametrize("form", ["nearest", "points"])
def test_a_nudge_reaches_few_vertices(form, monkeypatch):
    seen, answer = [], delta_module._DeltaSolver._answer
    monkeypatch.setattr(
        delta_module._DeltaSolver,
        "_answer",
        lambda f, *a: seen.append(f.seen.sum()) or answer(f, *a),
    )
    engine = Engine(penalty=1, mode="greedy")
    for message in islice(feed(form, "nudged", 3000, 3, True), 8):
        engine.push(Stage.from_dict(message))
    assert len(seen) == 6
    assert max(seen) < 150


def test_a_working_set_is_kept_only_by_deltas_and_while_it_is_narrow(followed, monkeypatch):
    monkeypatch.setattr(working_set, "WIDEST", 14)
    engine, widths = Engine(penalty=1, mode="greedy"), []
    for message in islice(feed("points", "redrawn", 400, 2, True), 30):
        engine.push(Stage.from_dict(message))
        state = engine.snapshot()["policy"]["warm"]["state"]
        widths.append(np.mean(state.get("reach_stop", 0) - state.get("reach_start", 0)))
    assert widths[0] == 0 < max(widths) <= 14
    assert followed == [width > 0 for width in widths[:-1]]
    assert set(followed[1:]) == {False, True}


@pytest.mark.parametrize(("rival", "wanted"), [(7, [True]), (1e-30, [False]), (0, [False])])
def test_one_tiny_cost_is_followed_unless_another_competes_with_it(rival, wanted, followed):
    engine = Engine(penalty=0, mode="greedy")
    engine.push(Stage.from_dict({"edges": [*SQUARE, [8, 9, 4], [9, 10, 5]]}))
    delta = {"change": {"edges": [[8, 9, 2e-30], [9, 10, rival]]}}
    [matching] = engine.push(Stage.from_dict({"base": 0, "delta": delta}))
    assert ((8, 9) in matching.pairs, followed) == (rival == 7, wanted)
