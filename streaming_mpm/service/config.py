"""The settings of a service, and those of one feed."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from streaming_mpm.model.errors import SettingsError, show, unknown
from streaming_mpm.model.graphs import DISTANCES
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.model.settings import SETTING_NAMES, Settings, is_price
from streaming_mpm.service.store.base import Owns
from streaming_mpm.service.topics import Topics


@dataclass(frozen=True)
class FeedSettings:
    engine: Settings | None = None
    """None while the feed has no penalty."""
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
    """Between reported points. Reports of lat and lon are always measured by haversine."""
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
        """Each layer over those before it. A key whose value is null counts as absent."""
        values: dict[str, Any] = {"bound": True}
        for layer in layers:
            for key in layer:
                if key not in _KNOWN:
                    raise SettingsError(unknown("setting", key, _KNOWN))
            values |= {key: value for key, value in layer.items() if value is not None}
        given = {key: values.pop(key) for key in SETTING_NAMES & values.keys()}
        checked = Settings.from_dict({"penalty": 0, **given})
        return cls(checked if "penalty" in given else None, **values)

    def to_dict(self) -> dict[str, Any]:
        engine = {"penalty": None} if self.engine is None else self.engine.to_dict()
        return engine | {name: getattr(self, name) for name in _OWN}


_OWN = [setting.name for setting in fields(FeedSettings) if setting.name != "engine"]
_KNOWN = SETTING_NAMES.union(_OWN)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def every_feed(feed: str) -> bool:
    return True


@dataclass(frozen=True)
class ServiceConfig:
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Feed settings, under those of each feed's own config."""
    limits: Limits = DEFAULT_LIMITS
    topics: Topics = field(default_factory=Topics)
    client_id: str | None = None
    """None takes it from the store."""
    threads: int = field(default_factory=usable_cores)
    backlog_bytes: int = 4 * 2**30
    """Of stored inputs that wait for their turn. Past it the service pushes back on the broker."""
    attempts: int = 3
    """How often the process may die on one input before that is set aside."""
    shutdown_timeout: float = 30.0
    owns: Owns = every_feed
    """Messages for other feeds are acknowledged and dropped."""
    hears: Sequence[str] = ("+",)
    """The feeds to subscribe to."""
    announces: bool = True
    """Whether this service speaks for the status topic."""

    def __post_init__(self) -> None:
        FeedSettings.layered(self.defaults)

    def session_name(self, identity: str) -> str:
        """The MQTT client id, given the store's identity."""
        return self.client_id or f"mpm{identity}"

    def filters(self, leaves: Sequence[str]) -> list[str]:
        return [self.topics.of(feed, leaf) for feed in self.hears for leaf in leaves]
