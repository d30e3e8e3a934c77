"""What a user can say about a table. Whatever is left as None is worked out from the file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

LAYOUTS = ("edges", "matrix", "tracks")
DATE_ORDERS = ("dmy", "mdy", "ymd")
ROLES = ("stage", "worker", "task", "cost", "time", "id", "latitude", "longitude", "x", "y")


@dataclass(frozen=True)
class TableOptions:
    layout: str | None = None
    general: bool | None = None
    """Whether both ends of a pair are nodes of one set, and not a worker and a task."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The heading of the column for some of `ROLES`."""
    every: float | None = None
    """Seconds from one stage to the next."""
    stale: float | None = None
    """Seconds for which a position counts."""
    tasks: str | None = None
    """The path of a table of fixed sites."""
    distance: str | None = None
    max_distance: float | None = None
    charset: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    """Of the times that name none."""

    def for_tracks(self) -> list[str]:
        """The flags that were given, of those that only tracks take."""
        names = ("every", "stale", "tasks", "distance", "max_distance")
        return ["--" + name.replace("_", "-") for name in names if getattr(self, name) is not None]
