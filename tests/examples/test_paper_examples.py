import json
import re
import runpy
import sys

import pytest

from streaming_mpm import Stage, solve
from tests.support.shared import ROOT


@pytest.fixture
def run(capsys, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr()

    return run


def test_hard_instances_reach_their_known_optima(run):
    found = re.findall(
        r"Theorem (\d): known optimum (\S+), exact \2,", run("hard_instances.py").out
    )
    assert [number for number, _ in found] == ["2", "3", "7"]


def test_hard_instances_writes_a_stream(run):
    out, err = run("hard_instances.py", "--write", "7", "--size", "4")
    stages = [Stage.from_dict(json.loads(line)) for line in out.splitlines()]
    total = solve(stages, penalty=3, objective="max", method="exact").total
    assert err == f"Theorem 7: known optimum {total:g} with --penalty 3 --objective max\n"


def test_pair_people_names_seven_people_a_week(run):
    *weeks, total = run("pair_people.py").out.splitlines()
    people = [set(re.findall("[a-z]+", week)) - {"week", "alone", "kept"} for week in weeks]
    assert list(map(len, people)) == [7] * 5
    assert re.fullmatch(r"total benefit \d+", total)
