"""The time from starting Python to having an `Engine`, with the kernel cache empty and full."""

import os
import subprocess
import sys
import tempfile

from benchmarks.report import Table, duration, timed

_COMMAND = [sys.executable, "-c", "import streaming_mpm; streaming_mpm.Engine(penalty=1)"]


def run(quick: bool) -> None:
    table = Table("Start-up", ["Start", "Time"])
    starts = ["The first, which compiles the kernels", "Later ones"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ if quick else {**os.environ, "NUMBA_CACHE_DIR": cache}
        for name in starts[quick:]:
            seconds, _ = timed(subprocess.run, _COMMAND, env=environment, check=True)
            table.row(name, duration(seconds))
