"""How kernels are compiled, and where their machine code is kept.

Numba notices an edit only in the file of the function that it cached, not in that function's
callees. So the cache folder of a kernel is named after the source of its whole subpackage, and of
the code that all subpackages may call.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_HERE = Path(__file__).parent
_SHARED = ("costs/*.py", "bipartite/side.py")
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """An entry point: Python can call it, it releases the GIL, and its code is kept on disk."""
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder(Path(function.__code__.co_filename).parent))
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = usual


def step(function: Function) -> Function:
    """A part of a kernel. It has no Python wrapper, so only compiled code may call it."""
    return _part(function)


def hot(function: Function) -> Function:
    """A step that allocates nothing and returns no array, so it needs no reference counting.

    Counting references to every array of a state tuple would cost more than most steps do.
    """
    return _part(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A `hot` step of an inner loop, merged into each caller."""
    return _part(function, _nrt=False, forceinline=True)


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into a kernel, and optimised there.

    Numba would optimise each part, and emit its machine code, once more for every caller above it,
    which about doubles the time to compile.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _PartCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def _part(function: Function, **options: bool) -> Function:
    """Compiled once for plain types: left alone, numba makes a copy for each constant argument."""
    compiler = numba.njit(
        no_cpython_wrapper=True, pipeline_class=_PartCompiler, **_OPTIONS, **options
    )
    dispatcher = compiler(function)
    resolve = dispatcher.get_call_template

    def resolve_plain(arguments: Any, keywords: Any) -> Any:
        return resolve(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = resolve_plain
    return cast(Function, dispatcher)


@cache
def cache_folder(subpackage: Path) -> Path:
    """Each install has its own, as numba's entries do, so an empty folder means a compilation."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    digest.update(repr((numba.__version__, sys.version)).encode())
    for folder, pattern in ((subpackage, "*.py"), *((_HERE, shared) for shared in _SHARED)):
        for source in sorted(folder.glob(pattern)):
            digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("streaming-mpm")
    install = hashlib.sha256(os.fsencode(_HERE)).hexdigest()[:8]
    return Path(root, install, f"{subpackage.name}-{digest.hexdigest()[:16]}")
