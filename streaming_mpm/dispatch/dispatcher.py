"""The dispatcher takes one feed's tasks from placed to done. It has no socket, clock or file."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from streaming_mpm.dispatch.admission import admit
from streaming_mpm.dispatch.fleet import Changes, Fleet, in_order
from streaming_mpm.dispatch.lifecycle import STARTED, STATES, check_event
from streaming_mpm.dispatch.records import Assignment, Task, Worker
from streaming_mpm.dispatch.reports import LATEST, is_number
from streaming_mpm.dispatch.schedule import Schedule
from streaming_mpm.dispatch.settings import DISPATCH_KEYS, DispatchSettings
from streaming_mpm.dispatch.stages import make_offers, stage_of
from streaming_mpm.dispatch.survey import Routing, Survey
from streaming_mpm.dispatch.travel import Travel
from streaming_mpm.dispatch.upkeep import advance, apply_event, drop_unmeasurable
from streaming_mpm.dispatch.why import Why, explain, note_reasons
from streaming_mpm.engine import Engine
from streaming_mpm.model.errors import SettingsError, StageError, show, unknown
from streaming_mpm.model.ids import Id
from streaming_mpm.model.limits import DEFAULT_LIMITS, NO_LIMITS, Limits
from streaming_mpm.model.matching import Matching
from streaming_mpm.model.parse.id_lists import read_id
from streaming_mpm.model.settings import SETTING_NAMES, Settings
from streaming_mpm.model.stage import Stage
from streaming_mpm.router import USUAL_SPEED, Router

_FORMAT = 1
_SETTING_KEYS = SETTING_NAMES.union(DISPATCH_KEYS)


class Dispatcher:
    """Give tasks to workers as both come and go, and follow each task until it ends.

    Report workers and tasks as you hear of them, call `tick` every few seconds, and pass on what
    the workers do with `event`. Every call takes the time as `now`, in seconds from any origin.

    Parameters
    ----------
    penalty : float
        What moving an offer to another worker must save. With `speed` it is in seconds, and the
        default is 60. Otherwise it is a distance, and `tick` needs it.
    speed : float, optional
        The workers' usual speed, in metres (or the unit of x and y) a second. With it, costs are
        seconds and tasks stay until they end. Without it, a pair costs its distance, and a task
        that is not `fixed` must keep reporting.
    router : str or Router, optional
        An OSRM server, or its URL. Each tick then asks it for the road times between latitudes and
        longitudes, and `routing` says how that went. `speed`, by default 5, serves when it fails.
    stale : float, default 60
        A worker that is silent for more than this many seconds is dropped, until it reports again.
    offer_timeout : float, optional
        An offer that its worker could have accepted for this many seconds counts as declined.
    decline_for : float, default 300
        The seconds for which a task is kept from a worker who declined it.
    distance : {"euclidean", "manhattan", "haversine"}, default "euclidean"
        How to measure between points. Latitude and longitude always take "haversine".
    max_distance : float, optional
        No worker is sent further than this to a task.
    max_speed : float, optional
        A worker's report is refused if it would have had to move faster than this.
    keep_ended : float, default 3600
        The seconds for which an ended task is remembered, so that repeats are harmless.
    max_open_tasks : int, default 50,000
        With `speed`, a new task is refused while so many have not ended.
    tick : float, default 5
        The seconds between ticks in the service. Here the caller decides.
    limits : Limits, optional
        The most devices (`vertices`) and the longest id.
    **settings
        Any of `Engine`'s settings. With `speed`, `mode` defaults to "greedy", `charge` to
        "reassignments" and `coverage` to "optional".

    Raises
    ------
    SettingsError
        If a setting is unknown or out of range.

    See Also
    --------
    Engine : Match stages whose costs you work out yourself.

    Notes
    -----
    A task is `open` until a tick makes it `offered`. Later ticks may move the offer, at the
    penalty, until the worker makes it `accepted` or `started`. It ends as `done` or `cancelled`. A
    worker has at most one accepted or started task, and one offer, which may be its next. Refused
    input raises `StageError` and changes nothing. Use each dispatcher from one thread at a time.

    Examples
    --------
    >>> from streaming_mpm import Dispatcher
    >>> d = Dispatcher(penalty=60, speed=5.0)
    >>> _ = d.report_worker("ann", {"x": 0, "y": 0}, now=0)
    >>> _ = d.report_task("o1", {"x": 500, "y": 0, "ready_at": 300}, now=0)
    >>> d.tick(now=5)
    [Assignment(worker='ann', task='o1', state='offered', leave_at=200.0, arrive_at=300.0)]
    >>> _ = d.event("accept", task="o1", worker="ann", now=9)
    >>> d.why("o1").state
    'accepted'
    """

    def __init__(
        self,
        *,
        penalty: float | None = None,
        speed: float | None = None,
        router: Router | str | None = None,
        stale: float = DispatchSettings.stale,
        offer_timeout: float | None = None,
        decline_for: float = DispatchSettings.decline_for,
        distance: str = DispatchSettings.distance,
        max_distance: float | None = None,
        max_speed: float | None = None,
        keep_ended: float = DispatchSettings.keep_ended,
        max_open_tasks: int = DispatchSettings.max_open_tasks,
        tick: float = DispatchSettings.tick,
        limits: Limits = DEFAULT_LIMITS,
        **settings: Any,
    ) -> None:
        settings |= {key: value for key, value in locals().items() if key in _SETTING_KEYS}
        self._limits = limits
        self._fleet = Fleet()
        self._now = 0.0
        """The time of the last input that was taken."""
        self._given: dict[str, Any] = {}
        """The settings as they were given, without those that were None."""
        self._engine: Engine | None = None
        self._is_watched = False
        """Whether `take_changes` has ever been called."""
        self.settings = DispatchSettings()
        self.travel = Travel()
        """The source of all travel times."""
        self.matching: Matching | None = None
        """The engine's answer at the last `tick`."""
        self.survey: Survey | None = None
        """It asks the router, if there is one."""
        self.use_router(router)
        self.configure(**settings)

    def __len__(self) -> int:
        """Count the workers, and the tasks that have not ended."""
        return len(self._fleet)

    @property
    def workers(self) -> Mapping[Id, Worker]:
        """The workers who are present, by id. Read them, and change nothing."""
        return MappingProxyType(self._fleet.workers)

    @property
    def tasks(self) -> Mapping[Id, Task]:
        """The tasks by id, with those that ended lately. Read them, and change nothing."""
        return MappingProxyType(self._fleet.tasks)

    @property
    def routing(self) -> Routing | None:
        """How the last tick fared with the router, if there is one."""
        return self.survey.outcome if self.survey else None

    def use_router(self, router: Router | str | None) -> None:
        """Take road times from another router, or with None from none. It needs a `speed`."""
        if router is not None and not isinstance(router, Router):
            router = Router(router)
        if router is not (self.survey and self.survey.router):
            self.survey = Survey(router) if router else None
            self.travel = self.survey.times if self.survey else Travel()

    def configure(self, **settings: Any) -> None:
        """Change some settings, keeping the workers and tasks. None gives a setting its default.

        Raises
        ------
        SettingsError
            If a setting is unknown or out of range. Nothing is changed then.
        """
        for key in settings.keys() - _SETTING_KEYS:
            raise SettingsError(unknown("setting", key, _SETTING_KEYS))
        given = {key: value for key, value in (self._given | settings).items() if value is not None}
        if self.survey:
            given.setdefault("speed", USUAL_SPEED)
        own = DispatchSettings(**{key: given[key] for key in DISPATCH_KEYS if key in given})
        values = own.engine_defaults | {key: given[key] for key in SETTING_NAMES & given.keys()}
        engine = Settings.from_dict({"penalty": 0} | values)
        own.check_engine(engine)
        if own.distance != self.settings.distance:
            drop_unmeasurable(self._fleet, own.distance, self._now)
        if self.settings.timed and not own.timed:
            for task in self._fleet.live.values():
                task.leave_at = task.arrive_at = task.announced = None
                task.fixed = True  # It was to be sent only once, so its silence must not drop it.
                self._fleet.touch(task)
        self._given, self.settings = given, own
        self.engine_settings, self._has_penalty = engine, "penalty" in values
        if self._engine is not None:
            self._engine.configure(**engine.to_dict())

    def report_worker(self, worker: Id, report: Mapping[str, Any], now: float) -> bool:
        """Add a worker, or replace those of its keys that the report has.

        Parameters
        ----------
        worker : str or int
        report : mapping
            A position (`lat` and `lon`, `x` and `y`, or `point`), which a first report needs, and
            any of `skills`, `map`, `speed`, `available`, `until`, `fixed`, `time` and `meta`.
        now : float

        Returns
        -------
        bool
            False if the report was dropped, since its `time` is before that of the last one.

        Raises
        ------
        StageError
            If a key is unknown, a value is malformed, or the position cannot be believed.
        """
        return self._report("worker", worker, report, now)

    def report_task(self, task: Id, report: Mapping[str, Any], now: float) -> bool:
        """Add a task, or replace those of its keys that the report has.

        Parameters
        ----------
        task : str or int
        report : mapping
            A position, as for a worker, and any of `skills`, `map`, `ready_at`, `service`, `to`,
            `to_service`, `due`, `priority`, `expires_at`, `fixed`, `time` and `meta`.
        now : float

        Returns
        -------
        bool
            False if the report was dropped, since it is late or the task has ended.

        Raises
        ------
        StageError
            As for a worker, or if there are too many open tasks.
        """
        return self._report("task", task, report, now)

    def remove_worker(self, worker: Id, now: float, *, keep_profile: bool = False) -> None:
        """Forget a worker, if it is known. Its tasks open again, unless it has started them.

        With `keep_profile` it gets its skills and the like back if it returns, as after a silence.
        """
        worker = read_id(worker, "worker", self._limits)
        self._now = _read_now(now)
        (self._fleet.lose_contact if keep_profile else self._fleet.remove_worker)(worker, self._now)

    def remove_task(self, task: Id, now: float) -> None:
        """Cancel a task, if it is known. Without `speed` it is forgotten, and so can come back."""
        found = self._fleet.tasks.get(read_id(task, "task", self._limits))
        self._now = _read_now(now)
        if found is not None and not self.settings.timed:
            self._fleet.forget(found)
        elif found is not None:
            self.event("cancel", task=task, now=now)

    def event(self, event: str, task: Id, worker: Id | None = None, *, now: float) -> bool:
        """Record what has happened to a task.

        Parameters
        ----------
        event : {"accept", "start", "complete", "decline", "cancel"}
        task : str or int
        worker : str or int, optional
            Who did it. It is needed while the task is only offered, except to cancel.
        now : float

        Returns
        -------
        bool
            False if the event is a repeat, which changes nothing.

        Raises
        ------
        StageError
            Its `reason` is "stale_offer" if the task is no longer that worker's, "worker_busy" if
            the worker must first end another, "unknown_task", or else "bad_event".
        """
        check_event(event)
        found, now = self._task(task), _read_now(now)
        sender = None if worker is None else read_id(worker, "worker", self._limits)
        holder = found.worker
        is_new = apply_event(self._fleet, event, found, sender, now)
        if is_new:
            self._now = now
            if holder in self._fleet.offered:  # The worker will be free at another time.
                self.schedule().set_times([self._fleet.offered[holder]])
        return is_new

    def tick(self, now: float) -> list[Assignment]:
        """Decide who is offered what.

        Parameters
        ----------
        now : float

        Returns
        -------
        list of Assignment
            Every assignment in force, as from `assignments`.

        Raises
        ------
        SettingsError
            If there is neither a `penalty` nor a `speed`.
        """
        if not self._has_penalty:
            raise SettingsError("penalty is required without speed: the distance a move must save")
        if self.matching is not None and not self._is_watched:
            self._fleet.discard_changes()
        self._engine = self._engine or Engine(**self.engine_settings.to_dict())
        for matching in self._engine.push(Stage.from_dict(self.stage(now), NO_LIMITS)):
            self.matching = matching
            self.assign(matching.pairs, now)
        return self.assignments()

    def stage(self, now: float) -> dict[str, Any]:
        """Do the first half of `tick`, and return a stage message for an engine of your own."""
        self._now = _read_now(now)
        advance(self._fleet, self.settings, self._now)
        schedule = self.schedule()
        if self.survey and self.settings.timed:
            schedule = schedule._replace(travel=self.survey.run(schedule, self.engine_settings))
        return stage_of(schedule, self.engine_settings)

    def assign(self, pairs: Iterable[Sequence[Id]], now: float) -> None:
        """Do the second half of `tick`: offer these pairs, but for any that no longer can be."""
        self._now = _read_now(now)
        make_offers(self.schedule(), pairs)
        note_reasons(self.schedule())

    def schedule(self, now: float | None = None) -> Schedule:
        """Return the fleet at a moment, by default the last input's, for working out costs."""
        return Schedule(self._fleet, self.settings, self.travel, self._now if now is None else now)

    def assignments(self, worker: Id | None = None) -> list[Assignment]:
        """Return the assignments in force, or one worker's. A held task comes before an offer."""
        held, offered = self._fleet.held, self._fleet.offered
        workers = in_order(held.keys() | offered.keys()) if worker is None else [worker]
        return [side[k].assignment() for k in workers for side in (held, offered) if k in side]

    def why(self, task: Id) -> Why:
        """Say why a task waits, and who else could take it, as of the last input.

        Parameters
        ----------
        task : str or int

        Returns
        -------
        Why
            It has `state`, `reason`, `message`, `candidates`, `worker` and `cost`.

        Raises
        ------
        StageError
            If the task is unknown, or has been forgotten.

        Examples
        --------
        >>> d = Dispatcher(speed=5.0)
        >>> _ = d.report_worker("ann", {"x": 0, "y": 0}, now=0)
        >>> _ = d.report_task("ice", {"x": 9, "y": 0, "skills": ["fridge"]}, now=0)
        >>> d.why("ice").reason
        'no_skill'
        """
        return explain(self.schedule(), self._task(task))

    def counts(self) -> dict[str, int]:
        """Count the tasks in each state. Ended ones count until they are forgotten."""
        counted = Counter(task.state for task in self._fleet.tasks.values())
        return {state: counted[state] for state in STATES}

    def oldest_wait(self, now: float) -> float:
        """Return the longest time, in seconds, for which a task has been ready but not started."""
        waiting = (t for t in self._fleet.live.values() if t.state != STARTED)
        return max(max((now - task.ready_at for task in waiting), default=0.0), 0.0)

    def take_changes(self) -> Changes:
        """Return what has changed since the last call, to publish, count and store.

        Until the first call, each `tick` but the first discards the changes that came before it.
        """
        self._is_watched = True
        return self._fleet.take_changes()

    def resume(self, now: float) -> None:
        """Count silence and unanswered offers afresh, after a time when nothing could be heard."""
        now = _read_now(now)
        for device in self._fleet.devices():
            device.heard_at = max(device.heard_at, now)
        for task in self._fleet.offered.values():
            task.since = max(task.since, now)

    def snapshot(self) -> dict[str, Any]:
        """Return all of the state, for `Dispatcher.restore` in this or a later release.

        Returns
        -------
        dict
            Maps, lists, scalars, bytes and NumPy arrays, as from `Engine.snapshot`.
        """
        fleet = self._fleet
        return {
            "format": _FORMAT,
            "settings": dict(self._given),
            "now": self._now,
            "fleet": fleet.record(in_order([*fleet.workers, *fleet.silent]), in_order(fleet.tasks)),
            "engine": self._engine and self._engine.snapshot(),
        }

    @classmethod
    def restore(
        cls,
        state: dict[str, Any],
        limits: Limits = DEFAULT_LIMITS,
        router: Router | str | None = None,
    ) -> "Dispatcher":
        """Rebuild a dispatcher from its state.

        Parameters
        ----------
        state : dict
            What `snapshot` returned.
        limits : Limits, optional
        router : str or Router, optional
            The state has neither the router nor its times, so the next tick asks afresh.

        Returns
        -------
        Dispatcher
            Road times aside, it answers all later input exactly as the original would have.
        """
        if state.get("format") != _FORMAT:
            raise StageError("bad_form", "this is not the snapshot of a dispatcher of this release")
        dispatcher = cls(limits=limits, router=router, **state["settings"])
        dispatcher._now = state["now"]
        dispatcher._engine = state["engine"] and Engine.restore(state["engine"])
        dispatcher.replay(state["fleet"])
        return dispatcher

    def replay(self, record: dict[str, Any]) -> None:
        """Apply a `record` of `take_changes` that was made after this dispatcher's snapshot."""
        self._fleet.replay(record)

    def _report(self, role: str, name: Id, report: Mapping[str, Any], now: float) -> bool:
        name, now = read_id(name, role, self._limits), _read_now(now)
        is_taken = admit(self._fleet, self.settings, self._limits, role, name, report, now)
        if is_taken:
            self._now = now
        return is_taken

    def _task(self, task: Id) -> Task:
        found = self._fleet.tasks.get(read_id(task, "task", self._limits))
        if found is None:
            raise StageError(
                "unknown_task", f"task {show(task)} was never reported, or ended long ago"
            )
        return found


def _read_now(now: float) -> float:
    if not is_number(now, LATEST):
        raise StageError("bad_field", f"now must be a number of seconds, not {show(now)}")
    return float(now)
