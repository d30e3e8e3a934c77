"""One stage of a feed: a graph with a cost on each allowed pair."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streaming_mpm.model.errors import StageError, errors_at, show
from streaming_mpm.model.graphs import MatrixGraph
from streaming_mpm.model.ids import Id, Ids
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.model.orient import check_costs, oriented
from streaming_mpm.model.parse.delta import Delta, read_delta
from streaming_mpm.model.parse.forms import Form
from streaming_mpm.model.parse.frames import frame_message, warn_of_lost_labels
from streaming_mpm.model.parse.id_lists import as_whole_number, read_id, read_list
from streaming_mpm.model.parse.messages import (
    OPTIONAL_KEYS,
    STAGE_KEYS,
    graph_message,
    read_form,
    write_form,
)
from streaming_mpm.model.parse.rules import check_rules, read_rules, write_rules
from streaming_mpm.model.problem import NO_RULES, Problem, Rules
from streaming_mpm.model.records import record
from streaming_mpm.model.settings import Settings

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

PricesById = Mapping[Any, float] | Sequence[Sequence[Any]]
"""A map from id to price, or a list of [id, price]."""
_PASSTHROUGH = ("run", "time", "meta")
_MAPS = (dict, Mapping)
"""A dict comes first, because it is quicker to test for."""
_NO_FORM = Form(Ids(()), Ids(()), MatrixGraph(np.empty((0, 0))))


@record
class Stage:
    """The vertices of a feed at one moment, with a cost on each pair that is allowed.

    A stage is *two-sided* if it pairs workers with tasks, and *general* if its nodes pair with
    each other. Ids are strings or integers, and are all that ties one stage to the next, so
    vertices may join, leave and change places.

    Build one with `from_matrix`, `from_points`, `from_frame`, `from_graph` or `from_dict`.

    Examples
    --------
    >>> Stage.from_matrix([[1, 4, 2], [3, 2, 5]], stage=7)
    <Stage 7: 2 workers, 3 tasks>
    """

    form: Form
    number: int | None = None
    """The message's `stage`."""
    passthrough: Mapping[str, Any] = field(default_factory=dict)
    """Those of `run`, `time` and `meta` that the message had."""
    rules: Rules = NO_RULES
    forecast: tuple["Stage", ...] = ()
    delta: Delta | None = None
    """A delta takes the place of `form` and `rules`, until a feed applies it to its last stage."""
    _problems: dict[tuple[bool, str, str], Problem] = field(default_factory=dict, init=False)

    @classmethod
    def from_dict(cls, message: Mapping[str, Any], limits: Limits = DEFAULT_LIMITS) -> "Stage":
        """Read a stage message of any form: a matrix, edges, points or a delta.

        Parameters
        ----------
        message : mapping
            The keys of a message. Arrays may stand for lists, and None counts as absent.
        limits : Limits, optional
            The largest input to accept.

        Returns
        -------
        Stage

        Raises
        ------
        StageError
            If a key is unknown, a value is malformed, or the stage is past a limit.

        Examples
        --------
        >>> Stage.from_dict({"edges": [["ann", "bo", 1.5], ["bo", "cy", 2]]})
        <Stage: 3 nodes>
        """
        if not isinstance(message, _MAPS):
            raise StageError("bad_form", f"a stage is a map or an object, not {show(message)}")
        given = {key: value for key, value in message.items() if value is not None}
        delta = read_delta(given, limits) if "delta" in given else None
        form = _NO_FORM if delta else read_form(message, given, limits)
        if OPTIONAL_KEYS.isdisjoint(given):
            return cls(form, None, {}, NO_RULES, (), delta)
        return cls(
            form,
            _read_number(given.get("stage")),
            _read_passthrough(given, limits),
            NO_RULES if delta else read_rules(given, form.left, form.right, limits),
            _read_forecast(given["forecast"], limits) if "forecast" in given else (),
            delta,
        )

    @classmethod
    def from_matrix(
        cls,
        costs: Any,
        workers: Iterable[Id] | None = None,
        tasks: Iterable[Id] | None = None,
        nodes: Iterable[Id] | None = None,
        *,
        stage: int | None = None,
        run: str | None = None,
        time: Any = None,
        meta: Any = None,
        forecast: Sequence["Stage | Mapping[str, Any]"] | None = None,
        pins: Sequence[Sequence[Id]] | None = None,
        capacities: Mapping[Any, int] | Sequence[Sequence[Id]] | None = None,
        unmatched_cost: float | None = None,
        penalties: PricesById | None = None,
        unmatched_costs: Mapping[str, PricesById] | None = None,
        current: Sequence[Sequence[Id]] | None = None,
        limits: Limits = DEFAULT_LIMITS,
        **other_keys: Any,
    ) -> "Stage":
        """Build a stage from a matrix of costs.

        Parameters
        ----------
        costs : array_like or SciPy sparse array
            A row for each worker and a column for each task. None or inf (under "max", -inf)
            forbids a pair. A sparse array allows only its stored entries, zeros too. A C-ordered
            float64 array is not copied, and its values are checked when the stage is pushed. A data
            frame's labels are not used, with a warning: `from_frame` makes them the ids.
        workers, tasks : iterable of str or int, optional
            The ids of the rows and of the columns. The default is 0, 1, 2 and so on.
        nodes : iterable of str or int, optional
            The ids of a general stage, whose matrix must be symmetric.
        stage : int, optional
            The stage's number, which must rise within a run. The default is the next one.
        run : str, optional
            A new value restarts the numbering, and keeps the matching.
        time, meta : optional
            Any values, which are passed through to the matching.
        forecast : list of Stage or of dict, optional
            The stages that are expected next, nearest first, for lookahead mode.
        pins : list of pairs of ids, optional
            Pairs that must be in the matching.
        capacities : dict, optional
            The most tasks that each named worker can hold. The others hold one.
        unmatched_cost : float, optional
            The cost of each vertex that is in no pair. It needs the coverage "optional".
        penalties : dict, optional
            The penalty of each named worker or node, in place of the feed's. A pair of nodes pays
            the mean of its two ends'.
        unmatched_costs : dict, optional
            Under "workers" and "tasks", or under "nodes", the cost of leaving each named vertex
            out. Under the coverage "full" it decides who is left out of a largest matching.
        current : list of pairs of ids, optional
            The pairs that are really in force, which take the place of the previous matching. A
            pair with an end that is not in the stage is ignored.
        limits : Limits, optional
            The largest input to accept.
        **other_keys
            These go to `from_dict`, which refuses a misspelt one and names the nearest.

        Returns
        -------
        Stage

        Raises
        ------
        StageError
            If the shape does not fit the ids, a value is malformed, or a limit is passed.

        Examples
        --------
        >>> Stage.from_matrix([[1, 4], [None, 2]], ["ann", "bo"], ["dock", "gate"])
        <Stage: 2 workers, 2 tasks>
        """
        if hasattr(costs, "iloc"):
            sides = (workers, tasks) if nodes is None else (nodes, nodes)
            warn_of_lost_labels(costs, sides, "use Stage.from_frame, or give the ids in its order")
        return cls.from_dict(_keys_among(locals()) | other_keys, limits)

    @classmethod
    def from_points(
        cls,
        *,
        worker_points: Any = None,
        task_points: Any = None,
        points: Any = None,
        workers: Iterable[Id] | None = None,
        tasks: Iterable[Id] | None = None,
        nodes: Iterable[Id] | None = None,
        distance: str | None = None,
        max_distance: float | None = None,
        stage: int | None = None,
        run: str | None = None,
        time: Any = None,
        meta: Any = None,
        forecast: Sequence["Stage | Mapping[str, Any]"] | None = None,
        pins: Sequence[Sequence[Id]] | None = None,
        capacities: Mapping[Any, int] | Sequence[Sequence[Id]] | None = None,
        unmatched_cost: float | None = None,
        penalties: PricesById | None = None,
        unmatched_costs: Mapping[str, PricesById] | None = None,
        current: Sequence[Sequence[Id]] | None = None,
        limits: Limits = DEFAULT_LIMITS,
        **other_keys: Any,
    ) -> "Stage":
        """Build a stage whose costs are distances. Large ones need no matrix.

        Parameters
        ----------
        worker_points, task_points : array_like, optional
            A row of coordinates for each worker, and for each task.
        points : array_like, optional
            A row of coordinates for each node of a general stage, in place of those two.
        workers, tasks, nodes : iterable of str or int, optional
            The points' ids. The default is 0, 1, 2 and so on.
        distance : {"euclidean", "manhattan", "haversine"}, default "euclidean"
            "haversine" takes latitude and longitude in degrees, and gives metres.
        max_distance : float, optional
            A pair that is further apart is forbidden.
        stage, run, time, meta, forecast, limits, **other_keys
            As for `from_matrix`.
        pins, capacities, unmatched_cost, penalties, unmatched_costs, current
            The stage's rules and prices, as for `from_matrix`.

        Returns
        -------
        Stage

        Raises
        ------
        StageError
            If the points are malformed, do not fit the ids, or are past a limit.

        Examples
        --------
        >>> Stage.from_points(worker_points=[[0, 0], [5, 5]], task_points=[[3, 4], [1, 1]])
        <Stage: 2 workers, 2 tasks>
        """
        for given, ids in (worker_points, workers), (task_points, tasks), (points, nodes):
            if hasattr(given, "iloc"):
                warn_of_lost_labels(given, [ids], "give its index as workers, tasks or nodes")
        return cls.from_dict(_keys_among(locals()) | other_keys, limits)

    @classmethod
    def from_frame(
        cls,
        frame: "pd.DataFrame | pd.Series[Any]",
        *,
        worker: Hashable = None,
        task: Hashable = None,
        cost: Hashable = None,
        general: bool | None = None,
        stage: int | None = None,
        run: str | None = None,
        time: Any = None,
        meta: Any = None,
        forecast: Sequence["Stage | Mapping[str, Any]"] | None = None,
        pins: Sequence[Sequence[Id]] | None = None,
        capacities: Mapping[Any, int] | Sequence[Sequence[Id]] | None = None,
        unmatched_cost: float | None = None,
        penalties: PricesById | None = None,
        unmatched_costs: Mapping[str, PricesById] | None = None,
        current: Sequence[Sequence[Id]] | None = None,
        limits: Limits = DEFAULT_LIMITS,
        **other_keys: Any,
    ) -> "Stage":
        """Build a stage from a pandas frame: a matrix with labels, or a table of edges.

        Parameters
        ----------
        frame : pandas.DataFrame or pandas.Series
            A matrix has the workers as its index and the tasks as its columns, as `pivot` leaves
            them. Totals and averages are left out, with a warning. A table of edges has a row for
            each pair, whose ends are two columns or the two levels of the index. In both, a missing
            cost (NaN, None or NA) forbids the pair.
        worker, task, cost : column label, optional
            The columns of a table of edges. By default they are found by their usual names, as in a
            file: worker, driver or u; task, order or v; cost, distance or weight; and so on.
        general : bool, optional
            Whether both ends are nodes of one set. By default they are only if they have names
            such as u and v, or source and target. A general matrix may give only one triangle.
        stage, run, time, meta, forecast, limits, **other_keys
            As for `from_matrix`.
        pins, capacities, unmatched_cost, penalties, unmatched_costs, current
            The stage's rules and prices, as for `from_matrix`.

        Returns
        -------
        Stage

        Raises
        ------
        StageError
            If a column is missing or ambiguous, a cost is not a number, a label is not a string or
            an integer, or the frame holds several stages.

        Examples
        --------
        >>> import pandas as pd
        >>> rows = [("ann", "dock", 1), ("ann", "gate", 4), ("bo", "dock", 3)]
        >>> edges = pd.DataFrame(rows, columns=["worker", "task", "cost"])
        >>> Stage.from_frame(edges)
        <Stage: 2 workers, 2 tasks>
        >>> Stage.from_frame(edges.pivot(index="worker", columns="task", values="cost"), stage=7)
        <Stage 7: 2 workers, 2 tasks>
        """
        message = _keys_among(locals())
        message |= frame_message(frame, {"worker": worker, "task": task, "cost": cost}, general)
        return cls.from_dict(message | other_keys, limits)

    @classmethod
    def from_graph(
        cls,
        graph: "nx.Graph[Any]",
        weight: str | None = "weight",
        workers: Iterable[Id] | None = None,
        *,
        stage: int | None = None,
        run: str | None = None,
        time: Any = None,
        meta: Any = None,
        forecast: Sequence["Stage | Mapping[str, Any]"] | None = None,
        pins: Sequence[Sequence[Id]] | None = None,
        capacities: Mapping[Any, int] | Sequence[Sequence[Id]] | None = None,
        unmatched_cost: float | None = None,
        penalties: PricesById | None = None,
        unmatched_costs: Mapping[str, PricesById] | None = None,
        current: Sequence[Sequence[Id]] | None = None,
        limits: Limits = DEFAULT_LIMITS,
        **other_keys: Any,
    ) -> "Stage":
        """Build a stage from a networkx graph, whose edges are the allowed pairs.

        Parameters
        ----------
        graph : networkx.Graph
            An undirected graph whose nodes are strings or integers.
        weight : str or None, default "weight"
            The attribute that holds each edge's cost. With None, each edge costs 1.
        workers : iterable of str or int, optional
            These nodes are workers, and the others tasks. By default the stage is general.
        stage, run, time, meta, forecast, limits, **other_keys
            As for `from_matrix`.
        pins, capacities, unmatched_cost, penalties, unmatched_costs, current
            The stage's rules and prices, as for `from_matrix`.

        Returns
        -------
        Stage

        Raises
        ------
        StageError
            If the graph is directed or a multigraph, or an edge lacks `weight` or joins two
            vertices of one side.

        Examples
        --------
        >>> import networkx as nx
        >>> Stage.from_graph(nx.path_graph(4), weight=None, workers=[0, 2])
        <Stage: 2 workers, 2 tasks>
        """
        message = _keys_among(locals()) | graph_message(graph, weight, workers, limits)
        return cls.from_dict(message | other_keys, limits)

    def to_dict(self) -> dict[str, Any]:
        """Return a message, with packed arrays, that `from_dict` reads back as this stage."""
        if self.delta is not None:
            return dict(self.delta.message)
        message: dict[str, Any] = {} if self.number is None else {"stage": self.number}
        message |= write_form(self.form)
        message |= write_rules(self.rules, self.form.left, self.form.right)
        if self.forecast:
            message["forecast"] = [stage.to_dict() for stage in self.forecast]
        return {**message, **self.passthrough}

    @property
    def echoed(self) -> Mapping[str, Any]:
        """The name that `passthrough` had in the first release."""
        return self.passthrough

    @property
    def run(self) -> str | None:
        return self.passthrough.get("run")

    def problem(self, settings: Settings, *, checked: bool = True) -> Problem:
        """Return this stage as the solvers take it, or raise `StageError`.

        The result is cached on the stage, for each objective, coverage and charge. `checked=False`
        saves a pass over a two-sided matrix, for a caller that goes straight on to `match`,
        which refuses the same values in its own first pass.
        """
        key = settings.maximise, settings.effective_coverage, settings.charge
        problem = self._problems.get(key)
        if problem is None:
            if self.delta is not None:
                raise StageError("wrong_base", "a delta has no costs until it is pushed to a feed")
            (maximise, coverage, charge), form = key, self.form
            graph, reassignments = oriented(form, maximise), charge == "reassignments"
            left, right, rules = form.left, form.right, self.rules
            problem = Problem(left, right, graph, coverage, maximise, rules, reassignments)
            if self.rules is not NO_RULES:
                if self.rules.has_pins_or_capacities:
                    check_costs(problem)
                check_rules(problem)
            self._problems[key] = problem
        if checked:
            check_costs(problem)
        return problem

    def detached(self) -> "Stage":
        """Return this stage with a copy of any matrix of the caller's, to keep after `push`."""
        form = self.form
        if isinstance(form.graph, MatrixGraph):
            form = replace(form, graph=replace(form.graph, matrix=form.graph.matrix.copy()))
        return replace(self, form=form, forecast=tuple(s.detached() for s in self.forecast))

    def __repr__(self) -> str:
        if self.delta is not None:
            return f"<Stage: a delta on {self.delta.base}>"
        n_rows, n_cols = self.form.graph.shape
        size = (
            f"{n_rows} workers, {n_cols} tasks" if self.form.graph.two_sided else f"{n_cols} nodes"
        )
        return f"<Stage {self.number}: {size}>" if self.number is not None else f"<Stage: {size}>"


def _keys_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick out those of a constructor's arguments that were given and are keys of a message."""
    return {k: value for k, value in arguments.items() if value is not None and k in STAGE_KEYS}


def _read_number(number: Any) -> int | None:
    if number is None:
        return None
    whole = as_whole_number(number)
    if whole is None or abs(whole) >= 2**62:
        raise StageError("bad_field", f"stage must be an integer within ±2^62, not {show(number)}")
    return whole


def _read_passthrough(message: Mapping[str, Any], limits: Limits) -> dict[str, Any]:
    if "run" in message:
        if not isinstance(message["run"], str):
            raise StageError("bad_field", f"run must be a string, not {show(message['run'])}")
        read_id(message["run"], "run", limits)
    return {key: message[key] for key in _PASSTHROUGH if key in message}


def _read_forecast(listed: Any, limits: Limits) -> tuple[Stage, ...]:
    items = read_list(listed, "forecast")
    limits.check("forecasts", len(items), "forecast")
    stages = []
    for k, item in enumerate(items):
        with errors_at(f"forecast[{k}]"):
            if isinstance(item, Mapping) and item.get("forecast") is not None:
                raise StageError("bad_form", "a forecast cannot hold a forecast of its own")
            stages.append(item if isinstance(item, Stage) else Stage.from_dict(item, limits))
            if stages[-1].delta is not None:
                raise StageError("bad_form", "a forecast holds full stages, not deltas")
    return tuple(stages)
