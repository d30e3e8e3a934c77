"""The settings of one feed, as its config message gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from streaming_mpm.model.errors import SettingsError, show, unknown
from streaming_mpm.model.graphs import DISTANCES
from streaming_mpm.model.settings import SETTING_NAMES, Settings, is_price


@dataclass(frozen=True)
class FeedSettings:
    """The engine's settings and the service's. `Client.configure` describes each."""

    engine: Settings | None = None
    """It is None while the feed has no penalty."""
    window_timeout: float = 60.0
    """Seconds for which a window may stay part-filled."""
    newest_only: bool = False
    worker_topics: bool = False
    changes_only: bool = False
    tick: float = 5.0
    """Seconds between the stages that are made from reports."""
    stale: float = 60.0
    """Seconds of silence after which a device is dropped."""
    distance: str = "euclidean"
    """This measures between reported points. Reports of lat and lon always take haversine."""
    max_distance: float | None = None

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if setting.type is bool and not isinstance(value, bool):
                raise SettingsError(f"{setting.name} must be true or false, not {show(value)}")
            if setting.type is float and not (is_price(value) and value > 0):
                raise SettingsError(
                    f"{setting.name} must be a number of seconds above 0, not {show(value)}"
                )
        if self.distance not in DISTANCES:
            raise SettingsError(unknown("distance", self.distance, DISTANCES))
        if self.max_distance is not None and not is_price(self.max_distance):
            raise SettingsError(f"max_distance must be a number ≥ 0, not {show(self.max_distance)}")

    @classmethod
    def layered(cls, *layers: Mapping[str, Any]) -> "FeedSettings":
        """Apply each layer over those before it. A key whose value is null counts as absent."""
        values: dict[str, Any] = {"bound": True}
        for layer in layers:
            for key in layer:
                if key not in SETTING_KEYS:
                    raise SettingsError(unknown("setting", key, SETTING_KEYS))
            values |= {key: value for key, value in layer.items() if value is not None}
        given = {key: values.pop(key) for key in SETTING_NAMES & values.keys()}
        checked = Settings.from_dict({"penalty": 0, **given})
        return cls(checked if "penalty" in given else None, **values)

    def to_dict(self) -> dict[str, Any]:
        engine = {"penalty": None} if self.engine is None else self.engine.to_dict()
        return engine | {name: getattr(self, name) for name in _OWN}


_OWN = [setting.name for setting in fields(FeedSettings) if setting.name != "engine"]
SETTING_KEYS = SETTING_NAMES.union(_OWN)
