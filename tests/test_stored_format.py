"""The keys of an engine's snapshot are a stored format: users' state files hold them.

A key may be added if `restore` copes without it. Renaming or dropping one needs a migration.
"""

import pytest

from streaming_mpm import Engine, Stage
from streaming_mpm.model.settings import MODES


def keys(names="", **nested):
    """The dotted paths of a map with these plain keys, and these keys that hold other maps."""
    inner = {f"{name}.{path}" for name, paths in nested.items() for path in paths}
    return {*names.split(), *nested, *inner}


def paths_in(state):
    """The dotted paths in a snapshot. The items of a list count as the list itself."""
    if isinstance(state, dict):
        return keys(**{key: paths_in(value) for key, value in state.items()})
    return set().union(*map(paths_in, state)) if isinstance(state, list | tuple) else set()


PACKED = keys("dtype shape data")
STAGE = keys("workers tasks distance", worker_points=PACKED, task_points=PACKED)
PAIRING = keys("left right rows cols")
WARM = keys("left right", state=keys("levels mate u v"))
PATIENT = keys(
    warm=WARM,
    memory=keys("costs signs calm unit breadth points", pairing=PAIRING),
    outlook=keys("age stayed ended tenures moments"),
)
POLICIES = {
    "greedy": keys(warm=WARM | keys(state=keys("costs favoured terms version"))),
    "window": keys(
        warm=WARM, buffer=STAGE | PAIRING | WARM, lineages=keys(**{"0": keys("version layouts")})
    ),
    "patient": PATIENT,
    "lookahead": PATIENT
    | keys(
        book=keys(warm=WARM, sketches=keys("digest best near row_duals col_duals")),
        trust=keys("missed moved", promise=PAIRING),
    ),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.usefixtures("searched_points")
def test_a_snapshot_has_the_keys_of_the_first_release(mode):
    engine, found = Engine(penalty=1, mode=mode, bound=True), set()
    forms = [{"worker_points": [[0, k], [2, 1]], "task_points": [[1, 1], [3, 0]]} for k in range(4)]
    for k in range(3):
        engine.push(Stage.from_points(**forms[k], forecast=[forms[k + 1]], time=k))
        found |= paths_in(engine.snapshot())
    assert found == keys(
        settings=keys("penalty objective coverage mode window bound charge max_changes pair_costs")
        | keys("rolling forecasts"),
        ledger=keys("feed stages changes matching_cost transition_cost total", previous=PAIRING),
        cursor=keys("run number version layouts", base=STAGE),
        policy=POLICIES[mode],
        waiting=keys("time" if mode == "window" else ""),
        bound=keys("loss maximise", slacks=PAIRING | keys("amounts beyond")),
    )
