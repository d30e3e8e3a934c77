"""LEMON's `MaxWeightedPerfectMatching` as a peer. Needs g++ and Debian's `liblemon-dev`."""

import ctypes
import hashlib
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.graphs import Graph

_SOURCE = Path(__file__).with_suffix(".cpp")
MISSING = "LEMON is missing: install g++ and liblemon-dev"


def available() -> bool:
    return _function() is not None


def cheapest_perfect_matching(graph: Graph) -> tuple[float, Pairs]:
    """Return the seconds that `run()` took on a general graph, and the pairs that it chose."""
    function = _function()
    if function is None:
        raise RuntimeError(MISSING)
    rows, cols, costs = map(np.ascontiguousarray, graph.edges())
    mates = np.empty(graph.shape[0], np.int64)
    seconds = function(len(mates), len(rows), rows, cols, costs, mates)
    if seconds < 0:
        raise ValueError("the graph has no perfect matching")
    lower = np.flatnonzero(mates > np.arange(len(mates)))
    return seconds, Pairs(lower, mates[lower])


@cache
def _function() -> Any:
    digest = hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:16]
    library = (
        platformdirs.user_cache_path("streaming-mpm", ensure_exists=True) / f"lemon-{digest}.so"
    )
    if not library.exists() and not _build(library):
        return None
    function = ctypes.CDLL(str(library)).cheapest_perfect_matching
    ints, floats = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.int64, np.float64))
    function.argtypes = [ctypes.c_int64, ctypes.c_int64, ints, ints, floats, ints]
    function.restype = ctypes.c_double
    return function


def _build(library: Path) -> bool:
    if shutil.which("g++") is None:
        return False
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        built = Path(folder, library.name)
        flags = ["-O3", "-DNDEBUG", "-std=c++17", "-shared", "-fPIC"]
        if subprocess.call(["g++", *flags, _SOURCE, "-o", built, "-llemon"]):
            return False
        built.replace(library)
    return True
