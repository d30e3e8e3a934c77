"""Multistage matching: assignments that stay good while their costs keep changing.

Build each `Stage` and push it to an `Engine` for its `Matching`, or give a whole stream to `solve`.
A `Dispatcher` works out the stages itself, from reports of workers and tasks. `help(Engine)` and
`help(Dispatcher)` have examples.

Names load on first use, so that importing the package does not load the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streaming_mpm.dispatch.dispatcher import Dispatcher
    from streaming_mpm.engine import Engine
    from streaming_mpm.matching.explain import Explanation
    from streaming_mpm.model.errors import SettingsError, SolverError, StageError
    from streaming_mpm.model.limits import Limits
    from streaming_mpm.model.matching import Matching
    from streaming_mpm.model.settings import Settings
    from streaming_mpm.model.stage import Stage
    from streaming_mpm.planning import Plan, solve
    from streaming_mpm.router import Router

_MODEL = ("model.errors", "model.limits", "model.settings", "model.matching", "model.stage")
_MODULES = (*_MODEL, "router", "engine", "dispatch.dispatcher", "planning")
"""An exported name is looked for in these modules in turn, from the quickest to import."""

__all__ = [
    "Dispatcher",
    "Engine",
    "Explanation",
    "Limits",
    "Matching",
    "Plan",
    "Router",
    "Settings",
    "SettingsError",
    "SolverError",
    "Stage",
    "StageError",
    "solve",
]


def __getattr__(name: str) -> Any:
    for path in _MODULES if name in __all__ else ():
        module = import_module(f"{__name__}.{path}")
        if hasattr(module, name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
