"""From starting Python to having an `Engine`, with an empty kernel cache and with a full one."""

import os
import subprocess
import sys
import tempfile

from benchmarks.report import Table, duration, timed, verdict

_COMMAND = [sys.executable, "-c", "import streaming_mpm; streaming_mpm.Engine(penalty=1)"]


def run(quick: bool) -> None:
    table = Table("Start-up", ["Start", "Time", "Target"])
    starts = [("The first", 30), ("Later ones", 2)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ if quick else {**os.environ, "NUMBA_CACHE_DIR": cache}
        for name, target in starts[quick:]:
            seconds, _ = timed(subprocess.run, _COMMAND, env=environment, check=True)
            table.row(name, duration(seconds), verdict(f"{target} s", seconds <= target))
