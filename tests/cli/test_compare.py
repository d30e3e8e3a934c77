import csv
import json

import pytest
from click.testing import CliRunner

from streaming_mpm.cli.main import cli
from tests.support.shared import shared_file

TABLE = "stage,worker,dock,gate\n0,ann,1,4\n0,bo,3,2\n1,ann,3,2\n1,bo,2,3\n2,ann,1,4\n2,bo,3,2\n"


def compare(*arguments, data=TABLE):
    return CliRunner().invoke(cli, ["compare", *arguments], input=data, catch_exceptions=False)


def test_the_table_has_afresh_first_at_each_penalty(tmp_path):
    plot = tmp_path / "trade.svg"
    result = compare(
        "-", "--penalty", "2", "--penalty", "0", "--mode", "greedy", "--plot", str(plot)
    )
    assert result.exit_code == 0
    assert result.stderr == (
        "standard input: read as a matrix: stage 'stage'; worker 'worker'; tasks 'dock', 'gate'\n"
    )
    assert [line.split()[:7] for line in result.stdout.splitlines()[1:6]] == [
        ["afresh", "2", "10.00", "4", "18.00", "50.00%", "0.00%"],
        ["greedy", "2", "12.00", "0", "12.00", "0.00%", "33.33%"],
        [],
        ["afresh", "0", "10.00", "4", "10.00", "0.00%", "0.00%"],
        ["greedy", "0", "10.00", "4", "10.00", "0.00%", "0.00%"],
    ]
    assert "penalty 2" in plot.read_text()


def test_csv_and_json_hold_the_same_rows():
    flags = "-", "--penalty", "2", "--format"
    listed = list(csv.DictReader(compare(*flags, "csv").stdout.splitlines()))
    objects = list(map(json.loads, compare(*flags, "json").stdout.splitlines()))
    assert [row["mode"] for row in listed] == [
        *("afresh", "greedy", "window", "patient", "lookahead", "rolling", "learned")
    ]
    assert [float(row["total"]) for row in listed] == [row["total"] for row in objects]


@pytest.mark.parametrize(
    ("flags", "data", "code", "words"),
    [
        ([], TABLE, 2, "--penalty"),
        (["--penalty", "1", "--penalty", "-1"], TABLE, 2, "penalty must be"),
        (["--penalty", "1"], "[]", 1, "no stages"),
        (["--penalty", "1"], '{"costs": [[1]]}\n{"costs": [[NaN]]}', 1, "line 2"),
        (["--penalty", "1", "--coverage", "strict"], '{"costs": [[1, 2]]}', 1, "stage 0"),
    ],
)
def test_bad_input(flags, data, code, words):
    result = compare("-", *flags, data=data)
    assert (result.exit_code, result.stdout) == (code, "")
    assert words in result.stderr


def test_the_modes_save_on_the_raw_bus_file():
    files = str(shared_file("tracks/buses.csv.gz")), "--tasks", str(shared_file("tracks/stops.csv"))
    cut = "--every", "120s", "--stale", "360s", "--penalty", "500"
    effort = "--mode", "greedy", "--mode", "patient", "--time-limit", "0"
    result = compare(*files, *cut, *effort, "--format", "json")
    afresh, *modes = map(json.loads, result.stdout.splitlines())
    assert "dropped 3 rows with the position 0, 0" in result.stderr
    assert len(modes) == 2
    for row in modes:
        assert row["saving"] > 0.03
        assert row["cost"] > afresh["cost"]
        assert row["changes"] < afresh["changes"]
