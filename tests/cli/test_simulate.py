import csv
import json

import pytest
from click.testing import CliRunner

from streaming_mpm.cli.main import cli


@pytest.fixture
def simulate(tmp_path):
    workers = tmp_path / "workers.csv"
    workers.write_text("worker,x,y\nann,0,0\nbo,5000,0\n")

    def run(*flags, orders="order,when,x,y,service\no1,0,0,0,90\no2,30,50,0,0\n"):
        arguments = ["simulate", "-", "--workers", str(workers), *map(str, flags)]
        return CliRunner().invoke(cli, arguments, input=orders, catch_exceptions=False)

    return run


def test_a_row_for_the_simple_rule_and_one_for_each_penalty(simulate, tmp_path):
    result = simulate("--penalty", 0, "--penalty", 60, "--plot", tmp_path / "waits.svg")
    assert [line.split() for line in result.stdout.splitlines()[1:4]] == [
        ["nearest", "free", "2", "0", "0:08:15", "0:15:40", "0:16:30", "0", "0", "4,950"],
        ["penalty", "0", "s", "2", "0", "0:00:35", "0:01:06", "0:01:10", "0", "0", "50"],
        ["penalty", "60", "s", "2", "0", "0:00:35", "0:01:06", "0:01:10", "0", "0", "50"],
    ]
    assert "go 5 units of x and y a second" in result.stderr
    assert "nearest free" in (tmp_path / "waits.svg").read_text()


def test_csv_and_json_hold_the_same_rows(simulate):
    listed = csv.DictReader(simulate("--speed", 10, "--format", "csv").stdout.splitlines())
    objects = map(json.loads, simulate("--speed", 10, "--format", "json").stdout.splitlines())
    assert [float(row["longest_wait"]) for row in listed] == [495, 65]
    assert [row["longest_wait"] for row in objects] == [495, 65]


def test_a_day_with_nothing_served_still_prints_and_plots(simulate, tmp_path):
    result = simulate(
        "--plot",
        tmp_path / "waits.png",
        "--placed-column",
        "t0",
        orders="t0,x,y,skills\n0,0,0,van\n",
    )
    assert result.stdout.splitlines()[2].split()[3:6] == ["0", "1", "-"]


@pytest.mark.parametrize("flag", ["--speed", "--penalty", "--max-distance"])
def test_a_bad_setting_is_a_usage_error(simulate, flag):
    result = simulate(flag, -1)
    assert (result.exit_code, result.stdout) == (2, "")
    assert flag[2:].replace("-", "_") in result.stderr
