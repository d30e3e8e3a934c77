"""Run the exact program in a subprocess, since HiGHS ignores Ctrl-C and can overrun its limit."""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

from streaming_mpm.model.errors import SolverError
from streaming_mpm.model.problem import Problem
from streaming_mpm.multistage.exact import ExactResult, exact
from streaming_mpm.multistage.polling import Poll

_HIGHS_SHARE = 0.9
"""HiGHS is given this share of the time left. It needs the rest to stop and return its best."""
_SECONDS_PER_POLL = 0.05
"""The parent notices a time limit or Ctrl-C within this long."""


def exact_in_subprocess(
    problems: Sequence[Problem],
    penalty: float,
    seconds: float | None,
    poll: Poll,
    max_changes: int | None = None,
) -> ExactResult:
    """Call `exact` in a new process, which is killed as soon as `poll` raises."""
    deadline = None if seconds is None else time.time() + _HIGHS_SHARE * seconds
    command = [sys.executable, "-P", "-c", f"import {__name__} as highs; highs.serve()"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    pipe = subprocess.PIPE
    with (
        subprocess.Popen(
            command, bufsize=0, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
        ) as child,
        ThreadPoolExecutor(1) as thread,
    ):
        try:
            request = pickle.dumps((problems, penalty, max_changes, deadline))
            reply = thread.submit(_ask, child, request)
            while not wait([reply], _SECONDS_PER_POLL).done:
                poll()
        finally:
            child.kill()
    if not reply.result():
        raise SolverError("the process that ran HiGHS ended with no answer; was memory short?")
    result: ExactResult | Exception = pickle.loads(reply.result())
    if isinstance(result, Exception):
        raise result
    return result


def _ask(child: "subprocess.Popen[bytes]", request: bytes) -> bytes:
    assert child.stdin and child.stdout
    with suppress(BrokenPipeError), open(child.stdin.fileno(), "wb", closefd=False) as pipe:
        pipe.write(request)
    return child.stdout.read()


def serve() -> None:
    """Answer one request in the child process, which ends early if its parent has gone."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # HiGHS may print.
    problems, penalty, max_changes, deadline = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    result: ExactResult | Exception
    try:
        seconds = None if deadline is None else deadline - time.time()
        result = exact(problems, penalty, time_limit=seconds, max_changes=max_changes)
    except Exception as error:
        result = error
    with replies:
        pickle.dump(result, replies)


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)
