"""What the cache of machine code depends on, and the fall-backs for other versions of numba."""

import ast
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pytest

from streaming_mpm.matching import compiled, numba_internals

MATCHING = Path(compiled.__file__).parent


def test_the_cache_key_covers_callees_and_constants_from_other_packages():
    sources = compiled.compiled_sources(MATCHING / "bipartite")
    used = ["bipartite/augment", "primal_dual/heap", "costs/vectors", "../model/arrays"]
    assert {(MATCHING / f"{name}.py").resolve() for name in used} <= {*map(Path.resolve, sources)}
    assert MATCHING / "bipartite/certificate.py" not in sources


def imported_modules(source):
    """Yield what a file imports, as Python's own parser and import system see it."""
    for node in ast.walk(ast.parse(source.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (import_module(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{source} has a relative import"
            if node.module.startswith("streaming_mpm"):
                origin = __import__(node.module, fromlist=[alias.name for alias in node.names])
                values = (getattr(origin, alias.name) for alias in node.names)
                yield from (value if isinstance(value, ModuleType) else origin for value in values)


@pytest.mark.parametrize(
    "subpackage",
    ["primal_dual", *sorted(path.parent.name for path in MATCHING.glob("*/warmup.py"))],
)
def test_the_cache_key_misses_no_import(subpackage):
    sources = compiled.compiled_sources(MATCHING / subpackage)
    assert sources
    for source in sources:
        for module in imported_modules(source):
            if module.__name__.startswith("streaming_mpm"):
                assert Path(module.__file__) in sources, source


@pytest.mark.parametrize("is_checked", [True, False])
def test_a_part_gives_its_result_in_checked_and_unchecked_versions(monkeypatch, is_checked):
    if not is_checked:
        monkeypatch.setattr(numba_internals, "_CHECKED_VERSIONS", ())

    @compiled.hot
    def item(values, index):
        return values[index]

    assert numba.njit(lambda values: item(values, 0) + item(values, 2))(np.arange(1.0, 4.0)) == 4


def test_an_option_that_numba_lacks_is_left_out():
    assert numba_internals.known_options(nogil=True, no_such_option=True) == {"nogil": True}
