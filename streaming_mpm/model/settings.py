"""What a feed optimises, and how."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from streaming_mpm.model.errors import SettingsError, show, unknown

OBJECTIVES = ("min", "max")
COVERAGES = ("full", "strict", "optional")
MODES = ("greedy", "window", "patient", "lookahead")
CHARGES = ("new_pairs", "reassignments")
FORECASTS = ("given", "learned")
VARIANTS: dict[str, dict[str, Any]] = {
    "rolling": {"mode": "window", "rolling": True},
    "learned": {"mode": "lookahead", "forecasts": "learned"},
}
"""Short names for a mode with one of its settings, by which they are compared with the modes."""
WINDOWS = (2, 3)
DEFAULT_MODE = "patient"
_KEYS = (
    *("penalty", "objective", "coverage", "mode", "window", "bound"),
    *("charge", "max_changes", "pair_costs", "rolling", "forecasts"),
)
"""The settings' names in messages and in stored state."""
SETTING_NAMES = frozenset(_KEYS)
LARGEST_PRICE = 1e300
"""The largest penalty or unmatched cost: a million of them still add up to a finite float."""


def is_price(value: Any) -> bool:
    """Return whether a value can be a penalty or an unmatched cost."""
    return isinstance(value, Real) and not isinstance(value, bool) and _in_range(value)


def _in_range(value: Any) -> bool:
    # NumPy would round the limit to a narrow float's own type, in which it overflows.
    return bool(0 <= (value.item() if isinstance(value, np.generic) else value) <= LARGEST_PRICE)


@dataclass(frozen=True)
class Settings:
    """An engine's settings, checked. `Engine` builds one from its keywords, and explains them.

    Parameters
    ----------
    penalty : float
        The price of one change, in the unit of the costs, from 0 to 1e300.
    objective : {"min", "max"}, default "min"
        Whether a stage's numbers are costs or profits.
    coverage : {"full", "strict", "optional"}, optional
        Whether a matching must be as large as possible, must be perfect, or may be of any size.
        The default is "full" under "min", and "optional" under "max".
    mode : {"patient", "greedy", "lookahead", "window"}, default "patient"
        How the matchings are chosen.
    window : {2, 3}, default 2
        The number of stages that window mode answers together.
    bound : bool, default False
        Whether to keep a bound on the best possible total, which takes some time at each stage.
    charge : {"new_pairs", "reassignments"}, default "new_pairs"
        Whether a change is a new pair, or a pair given up although both its ends are still there.
    max_changes : int, optional
        The most changes in one answer, unless the stage forces more.
    pair_costs : bool, default False
        Whether each answer lists the cost of each pair.
    rolling : bool, default False
        Whether, in window mode, each stage that fills the window answers only the oldest.
    forecasts : {"given", "learned"}, default "given"
        Whether, in lookahead mode, a stage of points with no forecast gets one from the past.

    Raises
    ------
    SettingsError
        If a value is out of range.

    Examples
    --------
    >>> Settings(penalty=2, objective="max").effective_coverage
    'optional'
    """

    penalty: float
    objective: str = "min"
    coverage: str | None = None
    mode: str = DEFAULT_MODE
    window: int = 2
    bound: bool = False
    charge: str = "new_pairs"
    max_changes: int | None = None
    pair_costs: bool = False
    rolling: bool = False
    forecasts: str = "given"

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
        for name in "bound", "pair_costs", "rolling":
            if not isinstance(value := getattr(self, name), bool):
                raise SettingsError(f"{name} must be true or false, not {show(value)}")
        _choose("forecasts", self.forecasts, FORECASTS)
        _choose("charge", self.charge, CHARGES)
        if self.maximise and self.charge == "reassignments":
            raise SettingsError(
                "charge 'reassignments' needs the objective 'min'; under 'max' no change is "
                "charged, and kept pairs earn the penalty"
            )
        if (most := self.max_changes) is not None:
            if not isinstance(most, Integral) or isinstance(most, bool) or not 0 <= most < 2**63:
                raise SettingsError(f"max_changes must be an integer ≥ 0, not {show(most)}")
            object.__setattr__(self, "max_changes", int(most))

    @cached_property
    def maximise(self) -> bool:
        return self.objective == "max"

    @cached_property
    def effective_coverage(self) -> str:
        """The coverage in force: `coverage`, or the objective's default if that is None."""
        return self.coverage or ("optional" if self.maximise else "full")

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Read settings by name. An unknown name or a missing penalty raises `SettingsError`."""
        for key in values:
            if key not in SETTING_NAMES:
                raise SettingsError(unknown("setting", key, SETTING_NAMES))
        if values.get("penalty") is None:
            raise SettingsError(
                "penalty is required: the price of one change, in the unit of the costs"
            )
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """Return every setting by name, as `from_dict` and `Engine` take them."""
        return {key: getattr(self, key) for key in _KEYS}


def _choose(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SettingsError(unknown(name, value, choices))
