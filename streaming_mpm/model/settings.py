"""What a feed optimises, and how."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any

from streaming_mpm.model.errors import SettingsError, show, unknown

OBJECTIVES = ("min", "max")
COVERAGES = ("full", "strict", "optional")
MODES = ("greedy", "window", "patient", "lookahead")
WINDOWS = (2, 3)
DEFAULT_MODE = "patient"
LARGEST_PRICE = 1e300
"""The largest penalty or unmatched cost: a million of them still add up to a finite float."""


def is_price(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and _in_range(value)


def _in_range(value: Any) -> bool:
    return bool(0 <= value <= LARGEST_PRICE)


@dataclass(frozen=True)
class Settings:
    penalty: float
    objective: str = "min"
    coverage: str | None = None
    """None follows the objective: see `effective_coverage`."""
    mode: str = DEFAULT_MODE
    window: int = 2
    bound: bool = False
    """Keep the running bound, at some cost in time per stage."""

    def __post_init__(self) -> None:
        if not is_price(self.penalty):
            raise SettingsError(
                f"penalty must be a number from 0 to {LARGEST_PRICE:g}, not {show(self.penalty)}"
            )
        object.__setattr__(self, "penalty", float(self.penalty))
        _choose("objective", self.objective, OBJECTIVES)
        _choose("mode", self.mode, MODES)
        if self.coverage is not None:
            _choose("coverage", self.coverage, COVERAGES)
        if type(self.window) is not int or self.window not in WINDOWS:
            raise SettingsError(f"window must be 2 or 3, not {show(self.window)}")
        if not isinstance(self.bound, bool):
            raise SettingsError(f"bound must be true or false, not {show(self.bound)}")

    @property
    def maximise(self) -> bool:
        return self.objective == "max"

    @property
    def effective_coverage(self) -> str:
        return self.coverage or ("optional" if self.maximise else "full")

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        for key in values:
            if key not in SETTING_NAMES:
                raise SettingsError(unknown("setting", key, SETTING_NAMES))
        if values.get("penalty") is None:
            raise SettingsError(
                "penalty is required: the price of one change, in the unit of the costs"
            )
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


SETTING_NAMES = frozenset(field.name for field in fields(Settings))


def _choose(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SettingsError(unknown(name, value, choices))
