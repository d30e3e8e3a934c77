import csv
import json

import pytest
from click.testing import CliRunner

from streaming_mpm.cli.main import cli
from tests.support.osrm import CENTRE, NEAR_BY_AIR, NEAR_BY_ROAD, ORDER
from tests.support.servers import free_port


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


@pytest.fixture
def in_helsinki(tmp_path):
    rows = [f"{name},{lat},{lon}" for name, (lat, lon) in enumerate([NEAR_BY_AIR, NEAR_BY_ROAD])]
    (tmp_path / "couriers.csv").write_text("\n".join(["worker,lat,lon", *rows]))

    def run(url, *orders):
        rows = [",".join(map(str, [k, 0, *way])) for k, way in enumerate(orders)]
        text = "\n".join(["order,placed,lat,lon,to_lat,to_lon", *rows])
        flags = ["--workers", tmp_path / "couriers.csv", "--router", url, "--format", "json"]
        return CliRunner().invoke(cli, ["simulate", "-", *map(str, flags)], input=text)

    return run


def test_with_a_router_workers_are_chosen_by_road_and_drive_by_it(osrm, in_helsinki):
    result = in_helsinki(osrm.url, (*ORDER, *CENTRE))
    waits = [json.loads(line)["mean_wait"] for line in result.stdout.splitlines()]
    assert waits == [osrm.table([NEAR_BY_ROAD], [ORDER]).item()] * 2
    assert "straight" not in result.stderr
    assert "went straight: 1" in in_helsinki(osrm.url, (*ORDER, 60.3, 24.9)).stderr


def test_a_router_that_cannot_be_used_ends_the_run(in_helsinki, simulate):
    url = f"http://127.0.0.1:{free_port()}"
    result = in_helsinki(url, (*ORDER, *CENTRE))
    assert (result.exit_code, result.stdout) == (1, "")
    assert "the router failed: it cannot be reached" in result.stderr
    assert "needs latitudes" in simulate("--router", url).stderr
