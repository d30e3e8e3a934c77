"""Compile every kernel before the first stage, so that none is compiled during one."""

import logging
import os
import pkgutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from streaming_mpm.matching.compiled import cache_folder

_HERE = Path(__file__).parent
_HALF = ("bipartite", "sparse")
"""These take about as long to compile as all the other subpackages together."""
_log = logging.getLogger("streaming_mpm")
_lock = threading.Lock()
_ready = threading.Event()


def load_kernels() -> None:
    """Call `exercise()` in the `warmup` module of each subpackage. Later calls cost nothing."""
    if _ready.is_set():
        return
    with _lock:
        if _ready.is_set():
            return
        names = [found.name for found in pkgutil.iter_modules([str(_HERE)]) if found.ispkg]
        missing = [name for name in names if not any(cache_folder(_HERE / name).glob("*/*.nbc"))]
        if missing:
            _log.warning("Compiling the matching kernels. This takes up to 30 s, once.")
        here = [name for name in missing if name in _HALF]
        if 0 < len(here) < len(missing):
            with _compiling_aside([name for name in missing if name not in here]):
                exercise(here)
        exercise(names)
        _ready.set()


def exercise(names: list[str]) -> None:
    for name in names:
        import_module(f"{__package__}.{name}.warmup").exercise()


@contextmanager
def _compiling_aside(names: list[str]) -> Iterator[None]:
    """Have a second process fill the cache meanwhile. What it fails to do is done here later."""
    command = [sys.executable, "-c", f"from {__name__} import exercise; exercise({names!r})"]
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
