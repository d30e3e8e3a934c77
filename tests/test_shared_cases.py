"""Published optima, and inputs of the kinds that have broken other solvers."""

import gzip
import json

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from streaming_mpm import Engine, Stage, StageError
from tests.support.shared import shared_file, shared_stream


def two_sided_cases():
    cases = map(json.loads, shared_file("cases.jsonl").read_text().splitlines())
    return [case for case in cases if not case["name"].startswith("general")]


def check_case(engine, case):
    if case["expect"].get("refused"):
        with pytest.raises(StageError):
            engine.push(Stage.from_dict(case["stage"]))
        return
    [matching] = engine.push(Stage.from_dict(case["stage"]))
    assert matching.cost == pytest.approx(case["expect"]["cost"], rel=1e-12, abs=0), case["name"]
    assert len(matching.pairs) == case["expect"]["pairs"], case["name"]


@pytest.mark.parametrize("mode", ["greedy", "patient"])
@pytest.mark.parametrize("before", [None, 1e-300, 1, 1e300])
def test_each_case_gives_its_value_cold_and_warm(mode, before):
    rng = np.random.default_rng(0)
    for case in two_sided_cases():
        engine = Engine(mode=mode, **case["settings"])
        if before:
            engine.push(Stage.from_matrix(rng.random((4, 4)) * before))
        check_case(engine, case)
        check_case(engine, case)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("assign100", 305),
        ("assign300", 626),
        ("assign500", 991),
        ("assignp800", 2239),
        ("assignp3000", 18696),
    ],
)
def test_or_library(name, optimum):
    text = gzip.decompress(shared_file(f"or-library/{name}.txt.gz").read_bytes())
    size, *numbers = map(int, text.split())
    if name.startswith("assignp"):
        ids = range(1, size + 1)
        message = {"workers": ids, "tasks": ids, "edges": np.reshape(numbers, (-1, 3))}
    else:
        message = {"costs": np.reshape(numbers, (size, size))}
    [matching] = Engine(penalty=0, mode="greedy", coverage="strict").push(Stage.from_dict(message))
    assert matching.cost == optimum


@pytest.mark.parametrize("penalty", [100, 2000])
def test_each_bus_stage_equals_scipy(penalty):
    engine, previous = Engine(penalty=penalty, mode="greedy"), []
    for message in shared_stream("buses-to-stops"):
        (lat, lon), (lat2, lon2) = (
            np.radians(message[k]).T for k in ("worker_points", "task_points")
        )
        lat, lon = lat[:, None], lon[:, None]
        half = (
            np.sin((lat - lat2) / 2) ** 2
            + np.cos(lat) * np.cos(lat2) * np.sin((lon - lon2) / 2) ** 2
        )
        costs = 2 * 6_371_008.8 * np.arcsin(np.sqrt(half))
        for bus, stop in previous:
            if bus in message["workers"]:
                costs[message["workers"].index(bus), message["tasks"].index(stop)] -= penalty
        [matching] = engine.push(Stage.from_dict(message))
        best = costs[linear_sum_assignment(costs)].sum()
        assert matching.cost - penalty * matching.kept == pytest.approx(best, abs=1e-5)
        previous = matching.pairs
