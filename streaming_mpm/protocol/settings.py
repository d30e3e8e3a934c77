"""The settings of one feed, as its config message gives them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from streaming_mpm.dispatch.settings import DISPATCH_KEYS, DispatchSettings
from streaming_mpm.model.errors import SettingsError, show, unknown
from streaming_mpm.model.settings import SETTING_NAMES, Settings, is_price


@dataclass(frozen=True)
class FeedSettings:
    """The engine's, the dispatcher's and the service's. `Client.configure` describes each."""

    engine: Settings | None = None
    """It is None while the feed has no penalty."""
    dispatch: DispatchSettings = field(default_factory=DispatchSettings)
    window_timeout: float = 60.0
    """Seconds for which a window may stay part-filled."""
    expire_after: float | None = None
    """A feed that has had no message for this many seconds is deleted."""
    expire_workers: bool = False
    newest_only: bool = False
    worker_topics: bool = False
    task_topics: bool = False
    changes_only: bool = False

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if setting.type is bool and not isinstance(value, bool):
                raise SettingsError(f"{setting.name} must be true or false, not {show(value)}")
            is_time = setting.type is float or (setting.type == float | None and value is not None)
            if is_time and not (is_price(value) and value > 0):
                raise SettingsError(
                    f"{setting.name} must be a number of seconds above 0, not {show(value)}"
                )

    @classmethod
    def layered(cls, *layers: Mapping[str, Any]) -> "FeedSettings":
        """Apply each layer over those before it. A key whose value is null counts as absent."""
        values: dict[str, Any] = {}
        for layer in layers:
            for key in layer:
                if key == "router":  # Any publisher could make the service send requests anywhere.
                    raise SettingsError("a config cannot name a router; serve with --router")
                if key not in SETTING_KEYS:
                    raise SettingsError(unknown("setting", key, SETTING_KEYS))
            values |= {key: value for key, value in layer.items() if value is not None}
        dispatch = DispatchSettings(**{k: values.pop(k) for k in DISPATCH_KEYS if k in values})
        # Where answers shape the later stages, as offers do, a bound on their total says little.
        given = {"bound": not dispatch.timed} | dispatch.engine_defaults
        given |= {key: values.pop(key) for key in SETTING_NAMES & values.keys()}
        checked = Settings.from_dict({"penalty": 0, **given})
        dispatch.check_engine(checked)
        return cls(checked if "penalty" in given else None, dispatch, **values)

    def for_dispatcher(self) -> dict[str, Any]:
        """Return every keyword of `Dispatcher.configure`, so that no earlier setting stays."""
        engine = dict.fromkeys(SETTING_NAMES) if self.engine is None else self.engine.to_dict()
        return engine | asdict(self.dispatch)

    def to_dict(self) -> dict[str, Any]:
        engine = {"penalty": None} if self.engine is None else self.engine.to_dict()
        return engine | {name: getattr(self, name) for name in _OWN} | asdict(self.dispatch)


_OWN = [s.name for s in fields(FeedSettings) if s.name not in ("engine", "dispatch")]
SETTING_KEYS = SETTING_NAMES.union(_OWN, DISPATCH_KEYS)
