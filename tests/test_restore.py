"""Streams full of ties, on which any state that a snapshot lacks would show in the answers."""

import pytest

from streaming_mpm import Engine, Stage
from streaming_mpm.service.store.packing import pack, unpack
from tests.support.yard import grid_stream

MODES = [
    {"mode": "greedy"},
    {"mode": "patient"},
    {"mode": "window"},
    {"mode": "window", "window": 3},
    {"mode": "window", "rolling": True},
    {"mode": "window", "window": 3, "rolling": True},
    {"mode": "lookahead", "forecasts": "learned"},
]


def play(messages, restored=False, **settings):
    """Each push's answers and bound. If `restored`, the engine is rebuilt before every stage."""
    engine, seen = Engine(penalty=1, **settings), []
    for message in messages:
        if restored:
            engine = Engine.restore(unpack(pack(engine.snapshot())))
        seen.append(
            ([found.to_dict() for found in engine.push(Stage.from_dict(message))], engine.bound)
        )
    return seen


@pytest.mark.parametrize(
    "settings", MODES, ids=lambda settings: "-".join(map(str, settings.values()))
)
@pytest.mark.parametrize("kind", ["equal", "unequal", "general", "edges"])
@pytest.mark.usefixtures("searched_points")
def test_neither_a_restart_nor_the_bound_changes_an_answer(kind, settings):
    messages = grid_stream(len(kind), 12, kind)
    steady = play(messages, bound=True, **settings)
    assert steady[-1][1] is not None
    assert play(messages, restored=True, bound=True, **settings) == steady
    unbounded = play(messages, restored=True, **settings)
    assert [answers for answers, _ in unbounded] == [answers for answers, _ in steady]
