import base64
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from streaming_mpm import Limits, Settings, Stage, StageError
from streaming_mpm.model.parse.numbers import pack

INF = np.inf
SIDES = {"workers": ["a", "b"], "tasks": ["x", "y"]}
TABLE = np.array([[1, 0], [3, 4]])
TRIPLES = np.array([[0, 0, 1], [0, 1, 0], [1, 0, 3], [1, 1, 4]])


def packed(array, dtype="float64"):
    return {"dtype": dtype, "shape": list(array.shape), "data": array.astype(dtype).tobytes()}


def costs_of(message, objective="min"):
    return Stage.from_dict(message).problem(Settings(0, objective)).graph.dense()


@pytest.mark.parametrize(
    "message",
    [
        {"costs": TABLE.tolist()},
        {"costs": np.asfortranarray(TABLE, np.float32)},
        {"costs": TABLE.astype(">f8")},
        *({"costs": packed(TABLE, dtype)} for dtype in ("float64", "float32", "int32", "int64")),
        {"costs": packed(TABLE) | {"data": base64.b64encode(packed(TABLE)["data"]).decode()}},
        {"costs": sparse.coo_array((TRIPLES[:, 2], TRIPLES[:, :2].T))},
        {"costs": sparse.coo_array((TRIPLES[:, 2], TRIPLES[:, :2].T)).tocsr()},
        {"workers": [0, 1], "tasks": [0, 1], "edges": packed(TRIPLES[::-1])},
        {
            **SIDES,
            "edges": [["b", "y", 4], ["a", "x", 1], ["a", "y", 0], ["b", "x", 3], ["a", "x", 1]],
        },
        {
            **SIDES,
            "edges": {
                k: packed(TRIPLES[:, c], "int32")
                for c, k in enumerate(["rows", "columns", "costs"])
            },
        },
    ],
)
def test_every_spelling_gives_the_same_costs(message):
    np.testing.assert_array_equal(costs_of(message), TABLE)
    np.testing.assert_array_equal(costs_of(Stage.from_dict(message).to_dict()), TABLE)


@pytest.mark.parametrize(("objective", "sign"), [("min", 1), ("max", -1)])
def test_null_and_the_objectives_infinity_forbid(objective, sign):
    matrix = {"costs": [[None, 2], [3, sign * INF]]}
    edges = {
        **SIDES,
        "edges": [["a", "x", None], ["a", "y", 2], ["b", "x", 3], ["b", "y", sign * INF]],
    }
    for message in (matrix, edges):
        for form in (message, Stage.from_dict(message).to_dict()):
            np.testing.assert_array_equal(
                costs_of(form, objective), [[INF, 2 * sign], [3 * sign, INF]]
            )


def test_distances():
    points = {"worker_points": [[0, 0]], "task_points": [[3, 4], [0, 90]]}
    assert costs_of(points).tolist() == [[5, 90]]
    assert costs_of(points | {"distance": "manhattan", "max_distance": 7}).tolist() == [[7, INF]]
    quarter = np.pi / 2 * 6_371_008.8
    assert costs_of(points | {"distance": "haversine"})[0, 1] == pytest.approx(quarter, rel=1e-14)


@pytest.mark.parametrize(
    ("message", "shape"),
    [
        ({"costs": []}, (0, 0)),
        ({"costs": [], "workers": [], "tasks": ["x"]}, (0, 1)),
        ({"costs": [[], []]}, (2, 0)),
        ({"worker_points": [], "task_points": [[1, 2, 3]]}, (0, 1)),
        ({**SIDES, "edges": []}, (2, 2)),
        ({"nodes": ["lonely"], "edges": [[1, 1, 5], [1, "1", 2]]}, (3, 3)),
    ],
)
def test_empty_sides_and_isolated_vertices(message, shape):
    assert costs_of(message).shape == shape


@pytest.mark.parametrize(
    ("message", "reason", "words"),
    [
        ({"cost": [[1]]}, "unknown_key", "nearest is 'costs'"),
        ({}, "bad_form", "needs costs"),
        ({"costs": [[1]], "edges": []}, "bad_form", "exactly one form"),
        ({"costs": [[1, 2], [3]]}, "bad_shape", r"costs\[1\] has 1 values"),
        ({"costs": [[1, "2"]]}, "bad_number", r"costs\[0\]\[1\] is '2'"),
        ({"costs": [[1], [True]]}, "bad_number", r"costs\[1\]\[0\] is True"),
        (
            {"costs": [[np.float32(1), pytest.param(10**400, id="huge")]]},
            "bad_number",
            r"costs\[0\]\[1\]",
        ),
        ({"costs": [[1]], "workers": ["a", "b"]}, "bad_shape", "workers lists 2 ids"),
        ({"costs": [[1], [2]], "workers": ["a", "a"]}, "duplicate_id", "'a' twice, at 0 and 1"),
        ({"costs": [[1]], "tasks": [1.5]}, "bad_id", r"tasks\[0\]"),
        ({"costs": [[1]], "tasks": "x"}, "bad_field", "tasks must be a list"),
        ({"costs": packed(TABLE) | {"shape": [10**6, 10**6]}}, "bad_shape", "has 32 bytes"),
        ({"costs": [[0, 1], [2, 0]], "nodes": ["a", "b"]}, "asymmetric", "'a' and 'b'"),
        ({**SIDES, "edges": [["a", "z", 1]]}, "unknown_id", r"edges\[0\] names 'z'"),
        ({**SIDES, "edges": [["a", "x", np.nan]]}, "bad_number", "'a' and 'x' is NaN"),
        ({"edges": [[1, 2, 3], [2, 1, 4]]}, "duplicate_edge", r"edges\[0\] and edges\[1\]"),
        ({"edges": [[1, 2]]}, "bad_shape", r"edges\[0\]"),
        ({"points": [[97, 30]], "distance": "haversine"}, "bad_point", "latitude"),
        ({"nodes": ["a"], "points": [[None, 1]]}, "bad_point", "point of 'a'"),
        ({"costs": [[1]], "stage": "1"}, "bad_field", "stage must be an integer"),
        ({"costs": [[1]], "forecast": [{"costs": 1}]}, "bad_field", r"forecast\[0\]: costs"),
        ({"costs": [[1, 2]], "pins": [[0, 0], [0, 1]]}, "bad_rule", "more pairs than it can hold"),
        ({"costs": [[1]], "unmatched_cost": 2}, "bad_rule", "needs coverage 'optional'"),
        ({"costs": [[1]], "capacities": {"0": -1}}, "bad_field", "integer ≥ 0"),
        ({"points": [[1]], "capacities": {"0": 2}}, "bad_rule", "need workers and tasks"),
    ],
)
def test_a_refusal_names_the_cause_and_the_place(message, reason, words):
    with pytest.raises(StageError, match=words) as refusal:
        costs_of(message)
    assert refusal.value.reason == reason


def test_a_limit_admits_its_own_size_and_no_more():
    assert Stage.from_matrix(TABLE, limits=Limits(vertices=4, edges=4)).form.graph.shape == (2, 2)
    for limits in (Limits(vertices=3), Limits(edges=3)):
        with pytest.raises(StageError, match="4 is past the limit"):
            Stage.from_matrix(TABLE, limits=limits)


@pytest.mark.parametrize("second", [3, "c", 2**63, np.int64(3)])
def test_the_ends_of_edges_may_be_ids_of_any_kind(second):
    form = Stage.from_dict({"edges": [[1, second, 1.5], [2, 1, 2.5]]}).form
    assert [(type(node), node) for node in form.left.values[::2]] == [(int, 1), (int, 2)]
    assert form.left[1] == second
    assert form.graph.dense()[0].tolist() == [INF, 1.5, 2.5]


@pytest.mark.parametrize(
    ("edge", "reason"),
    [([True, 0, 1.0], "bad_id"), ([-1, 0, 1.0], "unknown_id"), ([1, 0, True], "bad_number")],
)
def test_one_odd_value_among_numbered_edges_is_refused(edge, reason):
    with pytest.raises(StageError) as refusal:
        Stage.from_dict({"workers": range(2), "tasks": range(2), "edges": [[0, 0, 1.0], edge]})
    assert refusal.value.reason == reason


def test_a_list_of_ids_that_comes_again_is_indexed_once_and_checked_always():
    def sides(workers, **keys):
        form = Stage.from_dict({"workers": workers, "tasks": ids, "edges": []}, **keys).form
        return form.left, form.right

    ids = list(range(1000))
    first = sides(ids)
    workers, tasks = sides(list(ids))
    assert workers is not tasks
    assert workers is first[0]
    assert tasks is first[1]
    assert sides([0, "other", *ids[2:]])[0][1] == "other"
    for odd, reason in ((1.0, "bad_id"), (True, "bad_id"), (2, "duplicate_id")):
        with pytest.raises(StageError) as refusal:
            sides([0, odd, *ids[2:]])
        assert refusal.value.reason == reason
    names = ["a long name", "short"]
    held = sides(names)
    assert sides(np.array(names))[0] is held[0]
    with pytest.raises(StageError, match="id length"):
        sides(names, limits=Limits(id_length=5))


@pytest.mark.parametrize("empty", [[], np.array([]), pack(np.array([]))])
def test_an_empty_array_is_an_empty_side(empty):
    assert Stage.from_points(worker_points=empty, task_points=[[1, 2]]).form.graph.shape == (0, 1)
    assert Stage.from_matrix(empty, [], ["dock"]).form.graph.shape == (0, 1)
    assert Stage.from_dict({"edges": empty}).form.graph.shape == (0, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [np.float16, np.float32, np.int8, np.longdouble])
def test_a_price_may_be_any_numpy_number(kind):
    assert Settings(penalty=kind(2)).penalty == 2
    stage = Stage.from_points(
        points=[[0]], max_distance=kind(2), unmatched_cost=kind(2), penalties={0: kind(2)}
    )
    assert stage.to_dict()["unmatched_cost"] == 2


def test_a_whole_float_numbers_a_stage():
    for number in (0.0, np.float32(0)):
        assert repr(Stage.from_dict({"stage": number, "costs": [[1]]}).number) == "0"
    assert repr(Stage.from_dict({"delta": {"base": 3.0}}).delta.base) == "3"
    for number in (0.5, np.inf, np.nan, 1e17):
        with pytest.raises(StageError, match="stage must be an integer"):
            Stage.from_dict({"stage": number, "costs": [[1]]})


def test_labelled_costs_are_refused_with_advice():
    with pytest.raises(StageError, match=r"give a list of rows.*Stage\.from_frame"):
        Stage.from_matrix({"ann": {"dock": 1}})
    with pytest.raises(StageError, match=r"costs\[0\]\[2\] is 'new'.*column of ids or remarks"):
        Stage.from_matrix([[1, 4, "new"], [3, 2, ""]])


@pytest.mark.parametrize(
    "odd",
    [True, False, np.True_, "2.5", [2.5], np.array([2.5]), 2j, pytest.param(10**400, id="huge")],
)
def test_what_is_no_number_is_found_among_floats(odd):
    with pytest.raises(StageError, match=r"costs\[1\]\[0\] is .*not a number"):
        Stage.from_matrix([[0.1, 0.7], [odd, 0.3]])


@pytest.mark.parametrize("odd", [0, 1, 2**70, 1.0, np.float32(2.5), Fraction(5, 2), Decimal(3)])
@pytest.mark.parametrize("row", [list, tuple, iter])
def test_any_real_number_in_any_kind_of_row_is_read_among_floats(odd, row):
    stage = Stage.from_matrix([[0.1, 0.7], row([odd, 0.3])])
    assert stage.form.graph.matrix.tolist() == [[0.1, 0.7], [float(odd), 0.3]]
