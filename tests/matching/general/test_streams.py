"""General stages through `Engine`: the recorded cases and streams, and random ones."""

import json
from fractions import Fraction

import networkx as nx
import pytest

from streaming_mpm import Engine, Stage, StageError
from tests.support import brute
from tests.support.shared import shared_file, shared_stream
from tests.support.streams import random_settings, random_stream


def push(engine, message):
    [matching] = engine.push(Stage.from_dict(message))
    return matching


def general_cases():
    cases = map(json.loads, shared_file("cases.jsonl").read_text().splitlines())
    return [case for case in cases if case["name"].startswith("general")]


@pytest.mark.parametrize("warm", [False, True])
def test_the_recorded_cases(warm):
    cases = general_cases()
    assert len(cases) >= 7
    for case in cases:
        engine, expect = Engine(**case["settings"], mode="greedy"), case["expect"]
        if warm:
            ends = list(dict.fromkeys(end for edge in case["stage"]["edges"] for end in edge[:2]))
            push(engine, {"nodes": ends, "points": [[1e9 * k * k] for k in range(len(ends))]})
        if expect.get("refused"):
            with pytest.raises(StageError):
                push(engine, case["stage"])
            continue
        for _ in range(2):
            matching = push(engine, case["stage"])
            assert matching.cost == pytest.approx(expect["cost"], rel=1e-12), case["name"]
            assert len(matching.pairs) == expect.get("pairs", len(matching.pairs))


@pytest.mark.parametrize("form", ["matrix", "edges", "points"])
def test_random_streams_equal_brute_force(form):
    for seed in range(70):
        settings, previous = random_settings(seed, mode="greedy"), None
        engine = Engine(**settings)
        for message in random_stream(seed, 4, kind="general", form=form, size=2 + seed % 2):
            try:
                best = brute.optimum([message], previous, **settings)
            except brute.RefusedError:
                with pytest.raises(StageError):
                    push(engine, message)
                continue
            pairs = push(engine, message).pairs
            ours = brute.total([message], [pairs], previous, **settings)
            assert float(ours) == pytest.approx(float(best), rel=1e-12, abs=1e-12)
            previous = brute.Table(message).matching(pairs)


def assert_equals_networkx(messages, penalty, objective="min", coverage=None, every=1):
    engine = Engine(penalty=penalty, objective=objective, coverage=coverage, mode="greedy")
    full = engine.settings.effective_coverage == "full"
    previous = None
    for number, message in enumerate(messages):
        table = brute.Table(message)
        chosen = table.matching(push(engine, message).pairs)
        if number % every == 0:
            sign, fee = (1, 0) if objective == "max" else (-1, 0 if previous is None else penalty)
            profits = {
                pair: sign * cost - Fraction(fee) + Fraction(penalty) * (pair in (previous or ()))
                for pair, cost in table.costs.items()
            }
            graph = nx.Graph((*pair, {"weight": float(value)}) for pair, value in profits.items())
            best = table.matching(nx.max_weight_matching(graph, maxcardinality=full))
            assert not full or len(chosen) == len(best)
            ours, theirs = (float(sum(profits[pair] for pair in m)) for m in (chosen, best))
            assert ours == pytest.approx(theirs, rel=1e-12, abs=1e-9)
        previous = chosen


@pytest.mark.parametrize("form", ["matrix", "edges", "points"])
def test_larger_random_streams_equal_networkx(form):
    for seed in range(5):
        settings = random_settings(seed, coverage=["full", "optional"][seed % 2])
        messages = random_stream(
            seed, 3, kind="general", form=form, size=20, churn=0.1 * (seed % 3)
        )
        assert_equals_networkx(messages, **settings)


@pytest.mark.parametrize("penalty", [0.5, 2])
def test_office_contacts_equal_networkx(penalty):
    assert_equals_networkx(shared_stream("office-contacts"), penalty, "max")


def test_bus_pairs_equal_networkx():
    """networkx takes most of a second for each stage, so it is asked about every sixth."""
    assert_equals_networkx(shared_stream("bus-pairs"), 500, every=6)


def test_a_restored_engine_breaks_ties_the_same_way():
    messages = random_stream(0, 3, kind="general", form="matrix", size=25, churn=0.02)
    engine = Engine(penalty=0, mode="greedy")
    for message in [message for message in messages for _ in range(2)]:
        restored = Engine.restore(engine.snapshot())
        assert push(restored, message) == push(engine, message)
