"""What is known of one worker or task, and the form in which it is stored."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

from streaming_mpm.dispatch.lifecycle import ENDED, OPEN
from streaming_mpm.dispatch.reports import Position
from streaming_mpm.model.errors import show
from streaming_mpm.model.ids import Id


class Assignment(NamedTuple):
    """A task that is with a worker.

    Attributes
    ----------
    worker, task : str or int
    state : {"offered", "accepted", "started"}
    leave_at : float or None
        The latest time to set off without delaying the task, and never before the worker is free.
    arrive_at : float or None
        When the worker gets there if it sets off then. Both are None if costs are distances.
    """

    worker: Id
    task: Id
    state: str
    leave_at: float | None
    arrive_at: float | None


@dataclass(slots=True)
class Device:
    """What workers and tasks have in common. Most attributes are the report's keys."""

    id: Id
    position: Position
    heard_at: float = 0.0
    """When its last report came that was not refused. Silence counts from then."""
    taken_at: float = 0.0
    """When its last report came that was not dropped either."""
    located_at: float = 0.0
    """When its last good position came."""
    moved_at: float = 0.0
    """When its position last changed."""
    time: float | None = None
    """The `time` of its last report that had one, by its own clock."""
    meta: Any = None
    fixed: bool = False
    skills: frozenset[str] = frozenset()
    map: str | None = None

    role: ClassVar[str]
    _STORED: ClassVar[tuple[str, ...]] = (
        *("id", "heard_at", "taken_at", "located_at", "moved_at"),
        *("time", "meta", "fixed", "map"),
    )
    """The keys of the stored format that hold the attribute of the same name as it is. If an
    attribute is renamed, its key must stay. A key that older state lacks takes its default."""

    def __str__(self) -> str:
        return f"{self.role} {show(self.id)}"

    def snapshot(self) -> dict[str, Any]:
        plain = {key: getattr(self, key) for key in self._STORED}
        return plain | {"position": _stored(self.position), "skills": sorted(self.skills)}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        plain = {key: state[key] for key in cls._STORED if key in state}
        return cls(
            **plain, position=_position(state["position"]), skills=frozenset(state["skills"])
        )


@dataclass(slots=True)
class Worker(Device):
    speed: float | None = None
    available: bool = True
    until: float | None = None

    role = "worker"
    _STORED = (*Device._STORED, "speed", "available", "until")

    @property
    def has_profile(self) -> bool:
        """Whether its reports have said anything that a bare position would not."""
        is_limited = not self.available or self.until is not None or self.map is not None
        return bool(self.skills or self.speed or is_limited)


@dataclass(slots=True)
class Task(Device):
    ready_at: float = 0.0
    service: float = 0.0
    to: Position | None = None
    to_service: float = 0.0
    due: float | None = None
    priority: float = 0.0
    expires_at: float | None = None

    state: str = OPEN
    worker: Id | None = None
    """It is None while the task is open. An ended task keeps its last worker."""
    since: float = 0.0
    """When it came into its state. For an offer, it is when the worker could first accept it."""
    declined: dict[Id, float] = field(default_factory=dict)
    """When each worker that it is kept from declined it."""
    leave_at: float | None = None
    arrive_at: float | None = None
    reason: str | None = None
    """Why the last tick left it open or cancelled it, as a key of `why.REASONS`."""
    announced: list[float] | None = None
    """Its `leave_at` and `arrive_at` when they were last listed as a change."""

    role = "task"
    _STORED = (
        *Device._STORED,
        *("ready_at", "service", "to_service", "due", "priority", "expires_at"),
        *("state", "worker", "since", "leave_at", "arrive_at", "reason", "announced"),
    )

    @property
    def ended_at(self) -> float | None:
        return self.since if self.state in ENDED else None

    def assignment(self) -> Assignment:
        assert self.worker is not None
        return Assignment(self.worker, self.id, self.state, self.leave_at, self.arrive_at)

    def snapshot(self) -> dict[str, Any]:
        declined = [list(entry) for entry in self.declined.items()]
        return Device.snapshot(self) | {"to": self.to and _stored(self.to), "declined": declined}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        task = super(Task, cls).restore(state)  # With slots, a bare super() finds the wrong class.
        task.to, task.declined = state["to"] and _position(state["to"]), dict(state["declined"])
        return task


def _stored(position: Position) -> dict[str, Any]:
    return {"point": list(position.point), "geographic": position.geographic}


def _position(state: dict[str, Any]) -> Position:
    return Position(tuple(state["point"]), state["geographic"])
