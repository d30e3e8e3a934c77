"""Compile every kernel before the first stage, so that none is compiled during one."""

import logging
import pkgutil
import threading
from importlib import import_module
from pathlib import Path

from streaming_mpm.matching.compiled import cache_folder

_HERE = Path(__file__).parent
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
        names = [name for name in names if (_HERE / name / "warmup.py").exists()]
        if not all(any(cache_folder(_HERE / name).glob("*/*.nbc")) for name in names):
            _log.warning("Compiling the matching kernels. This takes up to 30 s, once.")
        for name in names:
            import_module(f"{__package__}.{name}.warmup").exercise()
        _ready.set()
