import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

from streaming_mpm import Engine, Settings, Stage, StageError
from streaming_mpm.formats.codec import decode, encode

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

COSTS = {("ann", "dock"): 1, ("ann", "gate"): 4, ("bo", "dock"): 3}
EDGES = pd.DataFrame([(*pair, c) for pair, c in COSTS.items()], columns=["worker", "task", "cost"])
MATRIX = EDGES.pivot(index="worker", columns="task", values="cost")


def allowed(stage, objective="min"):
    p = stage.problem(Settings(penalty=0, objective=objective))
    edges = zip(*p.graph.edges(), strict=True)
    return {(p.left[i], p.right[j]): abs(cost) for i, j, cost in edges}


FRAMES = {
    "pivot": MATRIX,
    "pivot with no values": EDGES.pivot(index="worker", columns="task"),
    "reordered": MATRIX.iloc[::-1, ::-1],
    "nullable": MATRIX.astype("Int64"),
    "arrow": MATRIX.convert_dtypes(dtype_backend="pyarrow"),
    "objects": pd.DataFrame({"dock": [Decimal(1), 3], "gate": [4.0, pd.NA]}, ["ann", "bo"]),
    "dict of dicts": pd.DataFrame.from_dict(
        {"ann": {"dock": 1, "gate": 4}, "bo": {"dock": 3}}, orient="index"
    ),
    "edges": EDGES,
    "other names": EDGES.set_axis(["Driver ID", "order", "distance_km"], axis=1).assign(note="x"),
    "categories": EDGES.astype({"worker": "category", "task": "string"}),
    "melted": MATRIX.reset_index().melt("worker", value_name="cost"),
    "one stage": EDGES.assign(stage=3).set_axis(["x", "y", "z"]),
    "series": EDGES.groupby(["worker", "task"])["cost"].min(),
    "series with no names": pd.Series(COSTS),
    "edges by worker": EDGES.set_index("worker"),
    "indexed edges": EDGES.assign(note="x").set_index(["task", "worker"]),
}


@pytest.mark.parametrize("objective", ["min", "max"])
@pytest.mark.parametrize("name", FRAMES)
def test_every_shape_of_frame_gives_the_same_pairs(name, objective):
    stage = Stage.from_frame(FRAMES[name])
    assert allowed(stage, objective) == COSTS
    assert allowed(Stage.from_dict(decode(encode(stage.to_dict(), "json"))[0]), objective) == COSTS


def test_shuffled_frames_keep_their_workers_and_agree_with_scipy():
    rng = np.random.default_rng(0)
    costs = np.where(rng.random((9, 12)) < 0.3, np.nan, rng.random((9, 12)))
    frame = pd.DataFrame(costs, [f"w{k}" for k in range(9)], range(100, 112))
    rows, columns = linear_sum_assignment(np.nan_to_num(costs, nan=np.inf))
    expected = {(f"w{i}", 100 + j) for i, j in zip(rows, columns, strict=True)}
    engine = Engine(penalty=0.1)
    for _ in range(3):
        shuffled = frame.iloc[rng.permutation(9), rng.permutation(12)]
        for given in (shuffled, shuffled.stack(future_stack=True)):
            [matching] = engine.push(Stage.from_frame(given))
            assert set(matching.to_frame().itertuples(index=False, name=None)) == expected
            assert matching.changes == 0


def test_keywords_name_the_columns():
    frame = EDGES.set_axis(["who", 7, "fare"], axis=1).assign(cost=0)
    stage = Stage.from_frame(frame, worker="who", task=7, cost="fare", stage=4)
    assert (allowed(stage), stage.number) == (COSTS, 4)


def test_a_row_with_one_end_lists_a_vertex():
    frame = pd.DataFrame({"worker": [1, 2, None], "task": [7, None, 8], "cost": [5, None, None]})
    [matching] = Engine(penalty=0).push(Stage.from_frame(frame))
    assert (matching.pairs, matching.unmatched) == ([(1, 7)], {"workers": [2], "tasks": [8]})


@pytest.mark.parametrize("frame", [EDGES[:0], MATRIX[:0], MATRIX[[]], pd.DataFrame()])
def test_an_empty_frame(frame):
    pairs = Engine(penalty=0).push(Stage.from_frame(frame))[0].to_frame()
    assert (len(pairs), list(pairs)) == (0, ["worker", "task"])


@pytest.mark.parametrize("tasks", [["driver", "depot"], ["u", "v"], ["a", "b"]])
def test_the_tasks_of_a_matrix_may_sound_like_ends(tasks):
    frame = pd.DataFrame([[1, 2]], ["ann"], tasks)
    assert allowed(Stage.from_frame(frame)) == {("ann", tasks[0]): 1, ("ann", tasks[1]): 2}


def test_general_frames():
    edges = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "weight": [1, 2]})
    [matching] = Engine(penalty=0, pair_costs=True).push(Stage.from_frame(edges))
    assert matching.to_frame().to_dict("records") == [{"u": "a", "v": "b", "cost": 1}]
    assert Stage.from_frame(edges, general=False).form.graph.two_sided
    triangle = edges.pivot(index="source", columns="target", values="weight")
    triangle = triangle.reindex(index=[*"abc"], columns=[*"cab"])
    assert allowed(Stage.from_frame(triangle, general=True)) == {("a", "b"): 1, ("b", "c"): 2}
    with pytest.warns(UserWarning, match="general=True"):
        Stage.from_frame(triangle[[*"abc"]])


def test_summaries_are_left_out_with_a_warning():
    margins = EDGES.pivot_table("cost", "worker", "task", margins=True)
    for frame in (margins, MATRIX.assign(Total=MATRIX.sum(axis=1))):
        with pytest.warns(UserWarning, match="as summaries") as caught:
            assert allowed(Stage.from_frame(frame)) == COSTS
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("frame", "keywords", "words"),
    [
        (MATRIX.assign(notes=["new", None]), {}, "'notes' holds text such as 'new'; drop it"),
        (MATRIX.reset_index(), {}, r"set_index\('worker'\)"),
        (pd.DataFrame({"van_id": [7], "dock": [1]}), {}, r"set_index\('van_id'\)"),
        (MATRIX > 2, {}, "the column 'dock': row 0 is False"),
        (pd.DataFrame({"u": [1], "v": [2]}), {}, "no column for the cost among 'u', 'v'"),
        (pd.DataFrame({"p": [1], "q": [2], "cost": [3]}), {}, "name it with worker="),
        (EDGES.assign(profit=1), {}, "choose one with cost="),
        (EDGES, {"cost": "cots"}, "the nearest is 'cost'"),
        (EDGES.assign(stage=[0, 0, 1]), {}, "several stages"),
        (pd.concat([MATRIX, MATRIX], keys=[0, 1]), {}, "several stages"),
        (EDGES.assign(task=["dock", "dock", "gate"]), {}, "both join 'ann' and 'dock'"),
        (EDGES.assign(task=["dock", None, "gate"]), {}, "row 1 has a cost, but no 'task'"),
        (MATRIX.set_axis(["ann", "ann"]), {}, "lists 'ann' twice"),
        (MATRIX.set_axis([0.5, 1.5]), {}, "an id is a string or"),
        (MATRIX, {"general": True}, "the same labels"),
        ([[1]], {}, "expected a pandas DataFrame"),
    ],
)
def test_refusals_say_what_to_do(frame, keywords, words):
    with pytest.raises(StageError, match=words):
        Stage.from_frame(frame, **keywords)


def test_other_constructors_warn_if_labels_would_be_lost():
    frame = MATRIX.fillna(9)
    for ids in ((), (frame.index,), (["bo", "ann"], frame.columns)):
        with pytest.warns(UserWarning, match="Stage.from_frame") as caught:
            stage = Stage.from_matrix(frame, *ids)
        assert caught[0].filename == __file__
        assert stage.to_dict() == Stage.from_matrix(frame.to_numpy(), *ids).to_dict()
    with pytest.warns(UserWarning, match="give its index"):
        Stage.from_points(points=frame)
    Stage.from_matrix(frame, frame.index, iter(["x", "y"]))
    Stage.from_matrix(pd.DataFrame(np.eye(2)))
    Stage.from_points(points=frame.reset_index(drop=True))


def test_the_package_loads_no_pandas():
    code = "import sys; from streaming_mpm import *; Stage.from_matrix([[1]]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"pandas" not in loaded.split()


def test_a_series_gives_prices_and_a_frame_gives_pairs():
    rules = {"penalties": {"bo": 20}, "capacities": {"ann": 2}, "current": [("bo", "dock")]}
    plain = Stage.from_frame(MATRIX, unmatched_costs={"tasks": {"gate": 9.5}}, **rules)
    stage = Stage.from_frame(
        MATRIX,
        penalties=pd.Series(rules["penalties"]),
        capacities=pd.Series(rules["capacities"]),
        unmatched_costs={"tasks": pd.Series({"gate": 9.5})},
        current=EDGES.loc[[2], ["worker", "task"]],
    )
    assert stage.to_dict() == plain.to_dict()
    with pytest.raises(StageError, match="'bo' twice"):
        Stage.from_frame(MATRIX, penalties=pd.Series([1, 2], ["bo", "bo"]))


def test_a_slip_that_voids_all_of_current_gets_a_warning():
    with pytest.warns(UserWarning, match="the worker comes first") as caught:
        Stage.from_frame(MATRIX, current=[("dock", "ann")])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="7 is not"):
        Stage.from_matrix([[1]], current=[("0", "0")])
    for current in [("cy", "dock")], [(2, 0)]:  # These may well have left.
        assert not Stage.from_matrix([[1, 2, 3]], current=current).rules.current.size


def test_a_setting_among_a_stage_s_keys_is_called_one():
    with pytest.raises(StageError, match="'max_changes' is a setting") as refusal:
        Stage.from_frame(MATRIX, max_changes=3)
    assert refusal.value.reason == "unknown_key"
