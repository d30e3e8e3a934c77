"""The dispatcher's own settings. Importing them does not load the solver."""

from dataclasses import dataclass, fields
from typing import Any

from streaming_mpm.model.errors import SettingsError, show, unknown
from streaming_mpm.model.graphs import DISTANCES
from streaming_mpm.model.settings import Settings, is_price

_SPEEDS = ("speed", "max_speed")
_SECONDS = ("tick", "stale", "offer_timeout", "decline_for", "keep_ended")
_MAY_BE_ZERO = ("decline_for", "keep_ended")
SLOWEST = 1e-9
"""The least speed. With the limit on coordinates, it keeps every travel time finite."""


@dataclass(frozen=True, kw_only=True)
class DispatchSettings:
    """The settings that a dispatcher has besides its engine's. `Dispatcher` describes each."""

    tick: float = 5.0
    stale: float = 60.0
    distance: str = "euclidean"
    max_distance: float | None = None
    speed: float | None = None
    max_speed: float | None = None
    offer_timeout: float | None = None
    decline_for: float = 300.0
    keep_ended: float = 3600.0
    max_open_tasks: int = 50_000

    def __post_init__(self) -> None:
        for name in _SECONDS:
            value, may_be_zero = getattr(self, name), name in _MAY_BE_ZERO
            if value is None and name == "offer_timeout":
                continue
            if not (is_price(value) and (value > 0 or may_be_zero)):
                least = "≥ 0" if may_be_zero else "above 0"
                raise SettingsError(
                    f"{name} must be a number of seconds {least}, not {show(value)}"
                )
        for name in _SPEEDS:
            value = getattr(self, name)
            if value is not None and not (is_price(value) and value >= SLOWEST):
                raise SettingsError(
                    f"{name} must be a number above 0, in metres (or your unit) a second, "
                    f"not {show(value)}"
                )
        if self.distance not in DISTANCES:
            raise SettingsError(unknown("distance", self.distance, DISTANCES))
        if self.max_distance is not None and not is_price(self.max_distance):
            raise SettingsError(f"max_distance must be a number ≥ 0, not {show(self.max_distance)}")
        if type(self.max_open_tasks) is not int or self.max_open_tasks < 1:
            raise SettingsError(
                f"max_open_tasks must be a positive integer, not {show(self.max_open_tasks)}"
            )

    @property
    def timed(self) -> bool:
        """Whether costs are seconds, and tasks stay until they end."""
        return self.speed is not None

    @property
    def engine_defaults(self) -> dict[str, Any]:
        """The engine's settings that have other defaults when costs are seconds.

        The coverage is optional so that the penalty, and nothing else, decides whether an offer
        moves. Leaving a task out has a price that any free worker beats.
        """
        if not self.timed:
            return {}
        return {"penalty": 60, "mode": "greedy", "charge": "reassignments", "coverage": "optional"}

    def check_engine(self, engine: Settings) -> None:
        """Refuse the engine's settings that make no sense when costs are seconds."""
        if self.timed and (engine.maximise or engine.mode == "window"):
            raise SettingsError(
                "with speed, the objective must be min, and the mode cannot be window, which would "
                "hold offers back"
            )


DISPATCH_KEYS = tuple(setting.name for setting in fields(DispatchSettings))
