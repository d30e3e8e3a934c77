"""Compile every kernel before the first stage, so that none is compiled during one."""

import gc
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from streaming_mpm.matching.bipartite import warmup as bipartite
from streaming_mpm.matching.compiled import cache_folder
from streaming_mpm.matching.costs import warmup as costs
from streaming_mpm.matching.general import warmup as general
from streaming_mpm.matching.lp import warmup as lp
from streaming_mpm.matching.sparse import warmup as sparse
from streaming_mpm.matching.tracking import warmup as tracking
from streaming_mpm.matching.transport import warmup as transport

_HERE = Path(__file__).parent
_WARMUPS = {
    "bipartite": bipartite,
    "costs": costs,
    "general": general,
    "lp": lp,
    "sparse": sparse,
    "transport": transport,
    "tracking": tracking,
}
"""By subpackage. The kernels of `primal_dual` are called by those that build on it."""
_HALF = ("bipartite", "sparse", "transport", "costs")
"""These take about as long to compile as all the other subpackages together. `costs` comes last,
because the others have compiled most of its kernels by then."""
_log = logging.getLogger("streaming_mpm")
_lock = threading.Lock()
_ready = threading.Event()


def load_kernels() -> None:
    """Load every kernel from its cache, or compile it. Later calls return at once."""
    if _ready.is_set():
        return
    with _lock:
        if _ready.is_set():
            return
        missing = [name for name in _WARMUPS if not any(cache_folder(_HERE / name).glob("*/*.nbc"))]
        if missing:
            _log.warning("Compiling the matching kernels once, in about a minute of CPU time.")
        here = [name for name in _HALF if name in missing]
        if 0 < len(here) < len(missing):
            with _compiling_aside([name for name in missing if name not in here]):
                exercise(here)
        exercise(_WARMUPS)
        _ready.set()


def exercise(names: Iterable[str]) -> None:
    """Call every kernel of the named subpackages once.

    The garbage collector waits meanwhile. It would take an eighth of a compilation's time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        for name in names:
            _WARMUPS[name].exercise()
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _compiling_aside(names: list[str]) -> Iterator[None]:
    """Have a second process fill the cache meanwhile. What it fails to do is done here later.

    It exits without tidying up, since freeing the compiler's objects would take seconds.
    """
    script = f"import gc, os; from {__name__} import exercise; gc.disable(); exercise({names!r})"
    command = [sys.executable, "-c", f"{script}; os._exit(0)"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    quiet = subprocess.DEVNULL
    with ExitStack() as stack:
        if sys.executable and not hasattr(sys, "frozen") and (os.cpu_count() or 1) > 1:
            with suppress(OSError):
                stack.enter_context(
                    subprocess.Popen(
                        command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet
                    )
                )
        yield
