"""What a user can say about a table. Whatever is left as None is worked out from the file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

LAYOUTS = ("edges", "matrix", "tracks")
DATE_ORDERS = ("dmy", "mdy", "ymd")
AXES = ("latitude", "longitude", "x", "y")
ROLES = ("stage", "worker", "task", "cost", "time", "id", *AXES)
SHARED_ROLES = (*AXES, "skills")
ORDER_ROLES = (
    *("order", "placed", "ready", "due", "expires", "service", "to-service", "priority"),
    *(f"to-{axis}" for axis in AXES),
)
WORKER_ROLES = ("id", "from", "until", "speed")
DAY_ROLES = (*SHARED_ROLES, *ORDER_ROLES, *WORKER_ROLES)
"""These are the roles in the two tables of `simulate`, whose help must not wait for pandas."""


@dataclass(frozen=True)
class TableOptions:
    """How to read a table, for `Source`. Whatever is None is worked out from the file.

    The options are not checked here. Reading raises `SettingsError` if they do not suit the kind of
    table, and `StageError` if the table cannot be read with them.

    Parameters
    ----------
    layout : {"edges", "matrix", "tracks"}, optional
        The kind of table.
    general : bool, optional
        Whether both ends of a pair are nodes of one set, and not a worker and a task.
    columns : mapping of str to str, optional
        The heading of the column for any of the roles `stage`, `worker`, `task`, `cost`, `time`,
        `id`, `latitude`, `longitude`, `x` and `y`, or its position from "1". `stage` may list
        several, as in "period,frame".
    every : float, optional
        For tracks, the seconds between stages. Without it, each distinct time is a stage.
    stale : float, optional
        For tracks, the seconds for which a position counts. The default is three times `every`.
    tasks : str, optional
        For tracks, the path of a table of sites or orders. Without it, the tracks pair up.
    distance : {"euclidean", "manhattan", "haversine"}, optional
        For tracks, what a pair costs. The default is `haversine` for degrees, or else `euclidean`.
    max_distance : float, optional
        For tracks, the distance past which a pair is forbidden.
    charset : str, optional
        The file's encoding, such as `cp1251`.
    separator : str, optional
        The one character between cells.
    decimal : {".", ","}, optional
        The decimal mark.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as 01/02/03.
    timezone : str, optional
        The zone of the times that name none, such as `Europe/Berlin`.
    task_times : bool, default True
        Whether columns of `tasks` such as `placed_at` and `ended_at` limit when each task exists.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from streaming_mpm.formats.source import Source
    >>> options = TableOptions(columns={"cost": "fare"})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "fares.csv")
    ...     _ = path.write_text("stage,worker,task,fare\\n1,ann,gate,4\\n2,ann,gate,5\\n")
    ...     [stage.number for stage in Source(path, options).stages()]
    [1, 2]
    """

    layout: str | None = None
    general: bool | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    every: float | None = None
    stale: float | None = None
    tasks: str | None = None
    distance: str | None = None
    max_distance: float | None = None
    charset: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    task_times: bool = True

    def for_tracks(self) -> list[str]:
        """Return the flags that were given, of those that only tracks take."""
        names = ("every", "stale", "tasks", "distance", "max_distance")
        return ["--" + name.replace("_", "-") for name in names if getattr(self, name) is not None]
