import fcntl
import gzip
import json
import os
import pty
import re
import struct
import subprocess
import sys
import termios
import zlib
from subprocess import PIPE

import msgpack
import pytest
from click.testing import CliRunner

from streaming_mpm.cli.inputs import duration
from streaming_mpm.cli.main import cli
from tests.support.shared import ROOT

SIDES = {"workers": ["ann", "bo"], "tasks": ["dock", "gate"]}
STAGES = [
    {"stage": k, **SIDES, "costs": costs}
    for k, costs in enumerate(([[1, 4], [3, 2]], [[3, 2], [2, 3]], [[None, 2], [2, 3]]))
]
LINES = [json.dumps(stage).encode() + b"\n" for stage in STAGES]
TABLE = b"stage,worker,dock,gate\n0,ann,1,4\n0,bo,3,2\n1,ann,3,2\n1,bo,2,3\n2,ann,inf,2\n2,bo,2,3\n"
GREEDY = ["--penalty", "2", "--mode", "greedy"]
COMMAND = [sys.executable, "-m", "streaming_mpm", "replay", "-", *GREEDY]


def replay(data, *flags):
    return CliRunner().invoke(cli, ["replay", "-", *flags], input=data, catch_exceptions=False)


def totals(result):
    return [json.loads(line)["total"] for line in result.stdout.splitlines()]


def test_every_format_gives_the_same_bytes():
    plain = replay(b"".join(LINES), *GREEDY, "--feed", "yard")
    assert (plain.exit_code, plain.stderr, totals(plain)) == (0, "", [3, 9, 17])
    assert plain.stdout.startswith('{"version":1,"feed":"yard","stage":0,"pairs":[["ann","dock"]')
    for data in (gzip.compress(b"".join(map(msgpack.packb, STAGES))), TABLE):
        assert replay(data, *GREEDY, "--feed", "yard").stdout == plain.stdout


def test_a_refusal_is_reported_and_the_feed_goes_on():
    bad = b'{"stage": 1, "costs": [[NaN]]}\n'
    result = replay(LINES[0] + bad + LINES[1] + LINES[0] + LINES[2], *GREEDY)
    assert (result.exit_code, totals(result)) == (1, [3, 9, 17])
    refused, skipped = result.stderr.splitlines()
    assert refused.startswith("Error: standard input, line 2: ")
    assert skipped == "standard input, line 4: skipped a repeat of stage 0"


def test_a_window_is_flushed_even_if_the_file_breaks_off():
    data = gzip.compress(b"".join(LINES))[:-4]
    result = replay(data, "--penalty", "2", "--mode", "window")
    assert (result.exit_code, len(totals(result))) == (1, 3)
    assert "cut off" in result.stderr


def test_other_outputs(tmp_path):
    packed = replay(TABLE, *GREEDY, "--format", "msgpack", "--plot", str(tmp_path / "costs.svg"))
    unpacker = msgpack.Unpacker()
    unpacker.feed(packed.stdout_bytes)
    assert [matching["total"] for matching in unpacker] == [3, 9, 17]
    assert "transition cost" in (tmp_path / "costs.svg").read_text()
    rows = replay(TABLE, *GREEDY, "--format", "csv").stdout.splitlines()
    assert (len(rows), rows[-1]) == (7, "2,,bo,dock,added")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "penalty is required"),
        ([*GREEDY, "--every", "soon"], "is not a duration"),
        ([*GREEDY, "--every", "0s"], "from a microsecond"),
        ([*GREEDY, "--every", "2min"], "--every is for tracks"),
        ([*GREEDY, "--charset", "klingon"], "unknown encoding"),
        ([*GREEDY, "--timezone", "Mars"], "unknown time zone"),
        ([*GREEDY, "--separator", "ab"], "not one character"),
        ([*GREEDY, "--plot", "costs.txt"], "must end in"),
        ([*GREEDY, "--plot", "no/such/costs.png"], "cannot write"),
    ],
)
def test_wrong_usage_exits_with_2(flags, words):
    result = replay(TABLE, *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("120s", 120), ("2 min", 120), ("1h30m", 5400), (".5S", 0.5)]
)
def test_durations(text, seconds):
    assert duration(text) == seconds


def test_a_pipe_is_answered_line_by_line_until_its_reader_leaves():
    zipper = zlib.compressobj(wbits=31)
    with subprocess.Popen(COMMAND, stdin=PIPE, stdout=PIPE, stderr=PIPE, bufsize=0) as process:
        for line, total in zip(LINES, [3, 9, None], strict=True):
            if total is None:
                process.stdout.close()
            process.stdin.write(zipper.compress(line) + zipper.flush(zlib.Z_SYNC_FLUSH))
            if total is not None:
                assert json.loads(process.stdout.readline())["total"] == total
        assert process.wait() == 0
        assert b"Error" not in process.stderr.read()


def test_a_terminal_gets_a_progress_bar():
    terminal, its_end = pty.openpty()
    fcntl.ioctl(its_end, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    result = subprocess.run(COMMAND, input=b"".join(LINES), stdout=PIPE, stderr=its_end, check=True)
    os.close(its_end)
    assert b" stages/s" in os.read(terminal, 4096)
    assert totals(result) == [3, 9, 17]
    os.close(terminal)


def test_help_loads_neither_the_compiler_nor_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "streaming_mpm", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "streaming_mpm.formats.source" in loaded
    assert loaded.isdisjoint({"numba", "pandas", "matplotlib"})


def test_the_tables_in_the_manual_are_read():
    tables = re.findall(r"```csv\n(.*?)```", (ROOT / "docs" / "files.md").read_text(), re.DOTALL)
    flags = [], [], ["--every", "2min"]
    edges, matrix, tracks = (replay(t, *GREEDY, *f) for t, f in zip(tables, flags, strict=True))
    assert (totals(edges), totals(matrix)) == ([3, 7], [3, 11])
    assert json.loads(tracks.stdout)["pairs"] == [["007", "012"]]
