"""One stage of a feed: a graph with a cost on each allowed pair."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.graphs import MatrixGraph
from streaming_mpm.model.ids import Id, Ids
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.model.orient import check_costs, oriented
from streaming_mpm.model.parse.delta import Delta, read_delta
from streaming_mpm.model.parse.forms import Form
from streaming_mpm.model.parse.id_lists import read_id, read_list
from streaming_mpm.model.parse.messages import graph_message, read_form, write_form
from streaming_mpm.model.parse.rules import check_rules, read_rules, write_rules
from streaming_mpm.model.problem import NO_RULES, Problem, Rules
from streaming_mpm.model.settings import Settings

if TYPE_CHECKING:
    import networkx as nx

_PASSTHROUGH = ("run", "time", "meta")
_NO_FORM = Form(Ids(()), Ids(()), MatrixGraph(np.empty((0, 0))))


@dataclass(frozen=True, eq=False, repr=False)
class Stage:
    """Build one with a `from_…` method. Each takes the message's optional keys as keywords.

    A float64 matrix is not copied, and its values are checked when the stage is pushed.
    """

    form: Form
    number: int | None = None
    """The message's `stage`."""
    passthrough: Mapping[str, Any] = field(default_factory=dict)
    """Those of `run`, `time` and `meta` that the message had."""
    rules: Rules = NO_RULES
    forecast: tuple["Stage", ...] = ()
    delta: Delta | None = None
    """In place of `form` and `rules`, until a feed applies it to its last stage."""
    _problems: dict[tuple[bool, str], Problem] = field(default_factory=dict, init=False)

    @classmethod
    def from_dict(cls, message: Mapping[str, Any], limits: Limits = DEFAULT_LIMITS) -> "Stage":
        """A stage message. A key whose value is null counts as absent."""
        if not isinstance(message, dict | Mapping):
            raise StageError("bad_form", f"a stage is a map or an object, not {show(message)}")
        given = {key: value for key, value in message.items() if value is not None}
        delta = read_delta(given, limits) if "delta" in given else None
        form = _NO_FORM if delta else read_form(message, given, limits)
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
        limits: Limits = DEFAULT_LIMITS,
        **keys: Any,
    ) -> "Stage":
        """A row per worker and a column per task or, with `nodes`, a symmetric matrix.

        In a SciPy sparse array the stored entries, zeros too, are the allowed pairs.
        """
        sides = {"workers": workers, "tasks": tasks, "nodes": nodes}
        return cls.from_dict({"costs": costs, **sides, **keys}, limits)

    @classmethod
    def from_points(cls, *, limits: Limits = DEFAULT_LIMITS, **keys: Any) -> "Stage":
        """`worker_points` and `task_points`, or `points`, with the other keys of the message."""
        return cls.from_dict(keys, limits)

    @classmethod
    def from_graph(
        cls,
        graph: "nx.Graph[Any]",
        weight: str | None = "weight",
        workers: Iterable[Id] | None = None,
        *,
        limits: Limits = DEFAULT_LIMITS,
        **keys: Any,
    ) -> "Stage":
        """An undirected networkx graph. With `workers`, the other nodes are the tasks.

        Every edge needs the attribute `weight`; with `weight=None` each costs 1.
        """
        return cls.from_dict({**graph_message(graph, weight, workers, limits), **keys}, limits)

    def to_dict(self) -> dict[str, Any]:
        """A message, with packed arrays, that `from_dict` reads back as this stage."""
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
        """This stage as a minimisation, or a refusal.

        `checked=False` saves a pass over a two-sided matrix, for a caller that goes straight on to
        `matching.solver.match`, which refuses the same values in its own first pass.
        """
        key = settings.maximise, settings.effective_coverage
        problem = self._problems.get(key)
        if problem is None:
            if self.delta is not None:
                raise StageError("wrong_base", "a delta has no costs until it is pushed to a feed")
            graph = oriented(self.form, settings.maximise)
            problem = Problem(self.form.left, self.form.right, graph, key[1], key[0], self.rules)
            if self.rules is not NO_RULES:
                check_costs(problem)
                check_rules(problem)
            self._problems[key] = problem
        if checked:
            check_costs(problem)
        return problem

    def detached(self) -> "Stage":
        """The same stage sharing no memory with the caller, for keeping past `push`."""
        form = self.form
        if isinstance(form.graph, MatrixGraph):
            form = form._replace(graph=replace(form.graph, matrix=form.graph.matrix.copy()))
        return replace(self, form=form, forecast=tuple(s.detached() for s in self.forecast))

    def __repr__(self) -> str:
        if self.delta is not None:
            return f"<Stage: a delta on {self.delta.base}>"
        n_rows, n_cols = self.form.graph.shape
        size = (
            f"{n_rows} workers, {n_cols} tasks" if self.form.graph.two_sided else f"{n_cols} nodes"
        )
        return f"<Stage {self.number}: {size}>" if self.number is not None else f"<Stage: {size}>"


def _read_number(number: Any) -> int | None:
    if number is None:
        return None
    if (
        isinstance(number, bool)
        or not isinstance(number, int | np.integer)
        or abs(int(number)) >= 2**62
    ):
        raise StageError("bad_field", f"stage must be an integer within ±2^62, not {show(number)}")
    return int(number)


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
        try:
            if isinstance(item, Mapping) and item.get("forecast") is not None:
                raise StageError("bad_form", "a forecast cannot hold a forecast of its own")
            stages.append(item if isinstance(item, Stage) else Stage.from_dict(item, limits))
            if stages[-1].delta is not None:
                raise StageError("bad_form", "a forecast holds full stages, not deltas")
        except StageError as error:
            raise StageError(error.reason, f"forecast[{k}]: {error}") from None
    return tuple(stages)
