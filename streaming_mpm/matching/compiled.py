"""The decorators that compile kernels, and the folders that keep their machine code.

Numba notices an edit only in the file of the function that it cached, not in that function's
callees or constants. So each subpackage's cache folder is named after the source of its compiled
modules and of everything that they import from this package.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

from streaming_mpm.matching.numba_internals import compile_as_part, kernel_options, known_options

Function = TypeVar("Function", bound=Callable[..., Any])

_THIS_FILE = Path(__file__)
_PACKAGE = _THIS_FILE.parents[1]
_IMPORT = re.compile(r"^ *from streaming_mpm\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
"""The one form of import that the package uses. Parsing the modules would slow every start."""
_OPTIONS = {"nogil": True, "error_model": "numpy", **known_options(no_cfunc_wrapper=True)}
_KERNEL_OPTIONS = _OPTIONS | kernel_options()
_STEP_OPTIONS = _OPTIONS | known_options(no_cpython_wrapper=True) | {"forceinline": False}
"""Unless it is set, a step takes `forceinline` from whichever caller is compiled first."""
_UNCOUNTED = known_options(_nrt=False)
_HOT_OPTIONS = _STEP_OPTIONS | _UNCOUNTED


def kernel(function: Function) -> Function:
    """Compile an entry point. Python can call it, it releases the GIL, and it is cached on disk."""
    return _cached(function, _KERNEL_OPTIONS)


def hot_kernel(function: Function) -> Function:
    """Compile a `kernel` that allocates nothing, returns no array and calls only `hot` steps.

    It counts no references, which saves several microseconds a call. Its caller gives it arrays for
    its results, and one for `costs.scratch`.
    """
    return _cached(function, _KERNEL_OPTIONS | _UNCOUNTED)


def _cached(function: Function, options: dict[str, Any]) -> Function:
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder(Path(function.__code__.co_filename).parent))
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No cache folder is writable.
        return cast(Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = usual


def step(function: Function) -> Function:
    """Compile a part of a kernel. It has no Python wrapper, so only compiled code may call it."""
    return cast(Function, compile_as_part(function, **_STEP_OPTIONS))


def hot(function: Function) -> Function:
    """Compile a `step` that allocates nothing, without reference counting.

    Counting references to every array of a state tuple would cost more than most steps do. It may
    return arrays, in a tuple, only to code that is also `hot`: any other would free them too soon.
    """
    return cast(Function, compile_as_part(function, **_HOT_OPTIONS))


def inlined(function: Function) -> Function:
    """Compile a `hot` step of an inner loop, which is merged into each caller."""
    return cast(Function, compile_as_part(function, **_HOT_OPTIONS | {"forceinline": True}))


@cache
def cache_folder(subpackage: Path) -> Path:
    """Return the folder for the machine code of a subpackage's present source.

    Each install has its own, as numba's entries do, so an empty folder means a compilation.
    """
    digest = hashlib.sha256(repr((numba.__version__, sys.version)).encode())
    for source in sorted(compiled_sources(subpackage)):
        digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("streaming-mpm")
    install = hashlib.sha256(os.fsencode(_THIS_FILE.parent)).hexdigest()[:8]
    return Path(root, install, f"{subpackage.name}-{digest.hexdigest()[:16]}")


def compiled_sources(subpackage: Path) -> set[Path]:
    """Return the subpackage's modules that use these decorators, and all that they import."""
    found = new = {module for module in subpackage.glob("*.py") if _THIS_FILE in _imports(module)}
    while new := {imported for module in new for imported in _imports(module)} - found:
        found = found | new
    return found


@cache
def _imports(module: Path) -> set[Path]:
    """Return the files of this package that a module imports, or imports names from."""
    paths = []
    for origin, names in _IMPORT.findall(module.read_text("utf-8")):
        path = _PACKAGE.joinpath(*origin.split("."))
        paths += [path / name for name in re.findall(r"\w+", names)] if path.is_dir() else [path]
    return {path.with_suffix(".py") for path in paths if path.with_suffix(".py").is_file()}
