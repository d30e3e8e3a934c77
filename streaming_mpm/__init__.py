"""Multistage matching: assignments that stay good while their costs keep changing.

Names load on first use, so that importing the package does not load the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streaming_mpm.engine import Engine
    from streaming_mpm.model.errors import SettingsError, SolverError, StageError
    from streaming_mpm.model.limits import Limits
    from streaming_mpm.model.matching import Matching
    from streaming_mpm.model.settings import Settings
    from streaming_mpm.model.stage import Stage
    from streaming_mpm.planning import Plan, solve

_HOMES = {
    "Engine": "engine",
    "Limits": "model.limits",
    "Matching": "model.matching",
    "Plan": "planning",
    "Settings": "model.settings",
    "SettingsError": "model.errors",
    "SolverError": "model.errors",
    "Stage": "model.stage",
    "StageError": "model.errors",
    "solve": "planning",
}

__all__ = [
    "Engine",
    "Limits",
    "Matching",
    "Plan",
    "Settings",
    "SettingsError",
    "SolverError",
    "Stage",
    "StageError",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value
