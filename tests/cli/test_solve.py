import json
import os
import pty
import signal
import subprocess
import sys
import termios

import msgpack
import psutil
import pytest
from click.testing import CliRunner

from benchmarks.streams import synthetic
from streaming_mpm.cli.main import cli

YARD = [[[1, 4], [3, 2]], [[3, 2], [2, 3]], [[None, 2], [2, 3]]]
LINES = "".join(json.dumps({"workers": ["ann", "bo"], "costs": costs}) + "\n" for costs in YARD)


def run(*flags, given=LINES):
    return CliRunner().invoke(cli, ["solve", "-", *map(str, flags)], input=given)


@pytest.mark.parametrize("method", ["auto", "exact", "metric3"])
def test_it_prints_one_object(method):
    result = run("--penalty", 2, "--method", method)
    assert (result.exit_code, result.stderr) == (0, "")
    plan = json.loads(result.stdout)
    assert plan["bound"] <= 15 == plan["total"] == plan["matchings"][-1]["total"]
    assert plan["gap"] < 0.01
    assert plan["matchings"][2]["pairs"] == [["ann", 1], ["bo", 0]]


def test_other_formats_and_the_plot(tmp_path):
    assert msgpack.unpackb(run("--penalty", 2, "--format", "msgpack").stdout_bytes)["total"] == 15
    result = run("--penalty", 2, "--format", "summary", "--plot", tmp_path / "plan.svg")
    assert result.stdout.splitlines()[-1].endswith(",15.0,auto")
    assert result.stderr == "total 15, bound 15, gap 0.000%\n"
    assert "<svg" in (tmp_path / "plan.svg").read_text()


def test_running_out_of_time_is_said_and_is_no_failure():
    result = run("--penalty", 2, "--time-limit", 0)
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (0, "time_limit")
    assert result.stderr.startswith("Out of time: total 15, bound 11")


@pytest.mark.parametrize(
    ("flags", "given", "code", "said"),
    [
        ([], LINES, 2, "penalty is required"),
        (["--penalty", 1, "--time-limit", "nan"], LINES, 2, "time_limit"),
        (["--penalty", 1, "--method", "metric2"], LINES, 1, "exactly 2 stages"),
        (["--penalty", 1], LINES + '{"costs": [[NaN]]}', 1, "line 4"),
    ],
)
def test_refusals(flags, given, code, said):
    result = run(*flags, given=given)
    assert (result.exit_code, result.stdout) == (code, "")
    assert said in result.stderr


@pytest.mark.parametrize(("method", "step"), [("auto", b"rounding"), ("exact", b"exact program")])
def test_a_terminal_shows_progress_and_ctrl_c_gives_the_best_so_far(tmp_path, method, step):
    stream, output = tmp_path / "walk.jsonl", tmp_path / "plan.json"
    graphs = (stage.form.graph for stage in synthetic("walk", 100, 50))
    points = ({"worker_points": g.row_points, "task_points": g.col_points} for g in graphs)
    stream.write_text("\n".join(json.dumps(stage, default=list) for stage in points))
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    command = [sys.executable, "-m", "streaming_mpm", "solve", stream, "--penalty", "6"]
    with (
        output.open("wb") as data,
        subprocess.Popen(
            [*command, "--method", method, "--time-limit", "200"],
            stdout=data,
            stderr=terminal,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process,
    ):
        os.close(terminal)
        shown, helpers = b"", []
        while step not in shown or (method == "exact" and not helpers):
            shown += os.read(screen, 4096)
            helpers = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        while b"Interrupted: total" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    plan = json.loads(output.read_bytes())
    assert (process.returncode, plan["status"], len(plan["matchings"])) == (0, "interrupted", 50)
    assert 0 < plan["bound"] < plan["total"]
    assert not any(helper.is_running() for helper in helpers)
