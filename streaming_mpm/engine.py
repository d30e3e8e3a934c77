"""The engine turns one feed's stages into matchings. It uses no socket, clock or file."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Never

from streaming_mpm.matching.costs.tree_edits import fill_trees
from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.matching.explain import Explanation
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.ids import Id
from streaming_mpm.model.ledger import Ledger
from streaming_mpm.model.matching import Matching
from streaming_mpm.model.parse.rules import read_pair
from streaming_mpm.model.settings import DEFAULT_MODE, SETTING_NAMES, Settings
from streaming_mpm.model.stage import Stage
from streaming_mpm.model.versions import with_plain_versions
from streaming_mpm.multistage.bounds import RunningBound
from streaming_mpm.policies.base import Decision, Policy
from streaming_mpm.policies.greedy import Greedy
from streaming_mpm.policies.lookahead import Lookahead
from streaming_mpm.policies.patient import Patient
from streaming_mpm.policies.rolling import Rolling
from streaming_mpm.policies.window import Window

_POLICIES: dict[str, Callable[[Settings], Policy]] = {
    "greedy": Greedy,
    "window": Window,
    "patient": Patient,
    "lookahead": Lookahead,
}
_UNCHANGED: Any = ...


class Engine:
    """Keep a matching good while its costs change, paying a penalty for each changed pair.

    A *feed* is a sequence of *stages*, each a graph with a cost on every allowed pair. Build each
    stage with a constructor of `Stage`, and `push` it to get its `Matching`.

    Parameters
    ----------
    penalty : float
        Required. The price of one change, in the unit of the costs. The first stage has no changes,
        unless it gives `current`. A stage's `penalties` override this price, worker by worker.
    objective : {"min", "max"}, default "min"
        "min" seeks the least costs + penalty × changes. "max" takes the costs as profits, and
        seeks the most profits + penalty × kept pairs.
    coverage : {"full", "strict", "optional"}, optional
        "full" makes as many pairs as possible, and is the default under "min". "strict" refuses a
        stage that has no perfect matching. "optional" allows any matching, and is the default
        under "max".
    mode : {"patient", "greedy", "lookahead", "window"}, default "patient"
        "greedy" gives each stage's exact optimum, given the previous matching, and is the fastest.
        "patient" learns how long savings last, which usually gives a lower total. "lookahead" also
        uses each stage's `forecast`. "window" buffers stages and answers them together, with a
        proven ratio where its conditions hold.
    window : {2, 3}, default 2
        The number of stages that window mode answers together.
    bound : bool, default False
        Whether to keep `bound`, which takes some time at each stage.
    charge : {"new_pairs", "reassignments"}, default "new_pairs"
        What a change is under "min". With "new_pairs" it is a pair that the previous matching
        lacked. With "reassignments" it is a previous pair that is given up although both its ends
        are still in the stage, so a first assignment, or one after the partner left, is free.
    max_changes : int, optional
        The most changes in one answer, or the fewest that the stage allows if that is more.
    pair_costs : bool, default False
        Whether each matching also has `pair_costs`, in the order of its `pairs`.
    rolling : bool, default False
        In window mode: once the window is full, each stage answers the oldest one. That gives a
        lower total, and no ratio.
    forecasts : {"given", "learned"}, default "given"
        In lookahead mode: with "learned", a stage of points that has no `forecast` gets one from
        the feed's own past.
    feed : str, optional
        A name that each matching carries.
    **unknown
        Any other keyword is refused, with the nearest known one.

    Raises
    ------
    SettingsError
        If `penalty` is missing, or a setting is unknown or out of range.

    See Also
    --------
    solve : Plan a whole stream that is known in advance.

    Notes
    -----
    The first engine of a process loads the compiled kernels, and the first on a machine compiles
    them. Use each engine from one thread at a time.

    Examples
    --------
    At the second stage a swap would save 2, but its two changes would cost 4.

    >>> from streaming_mpm import Engine, Stage
    >>> engine = Engine(penalty=2, mode="greedy")
    >>> for costs in [[1, 4], [3, 2]], [[3, 2], [2, 3]], [[9, 2], [2, 9]]:
    ...     [matching] = engine.push(Stage.from_matrix(costs, ["ann", "bo"], ["dock", "gate"]))
    ...     print(matching.pairs, matching.changes, matching.total)
    [('ann', 'dock'), ('bo', 'gate')] 0 3.0
    [('ann', 'dock'), ('bo', 'gate')] 0 9.0
    [('ann', 'gate'), ('bo', 'dock')] 2 17.0
    """

    def __init__(
        self,
        *,
        penalty: float | None = None,
        objective: str = "min",
        coverage: str | None = None,
        mode: str = DEFAULT_MODE,
        window: int = 2,
        bound: bool = False,
        charge: str = "new_pairs",
        max_changes: int | None = None,
        pair_costs: bool = False,
        rolling: bool = False,
        forecasts: str = "given",
        feed: str | None = None,
        **unknown: Never,
    ) -> None:
        self.settings = Settings.from_dict(_settings_among(locals()) | unknown)
        load_kernels()
        self.ledger = Ledger(feed)
        """The last matching and the running totals."""
        self.cursor = Cursor()
        """The run and the number of the last stage that was accepted."""
        self._policy = _policy_for(self.settings)
        self.points: PointGraph | None = None
        """The points of the stage that was answered last, if it had any. They are not stored."""
        self._waiting: deque[tuple[int, Mapping[str, Any]]] = deque()
        self._bound: RunningBound | None = RunningBound()
        """This becomes None for good once a stage has been answered without it."""

    @property
    def total(self) -> float:
        """The costs and transitions of all the stages answered so far."""
        return self.ledger.totals.total

    @property
    def pending(self) -> int:
        """The number of stages that wait for their window to fill."""
        return len(self._waiting)

    @property
    def bound(self) -> float | None:
        """A total that no matchings could have beaten on the stages answered so far.

        It is None unless the setting `bound` has been on, and the objective the same, at every
        stage.
        """
        return self._bound.value if self._bound and self.settings.bound else None

    def push(self, stage: Stage) -> list[Matching]:
        """Give the engine the next stage.

        Parameters
        ----------
        stage : Stage
            Its arrays are not changed, and may be reused once this returns.

        Returns
        -------
        list of Matching
            This stage's matching. In window mode the list is empty until the window is full, and
            then has a matching for each of its stages or, with `rolling`, for the oldest.

        Raises
        ------
        StageError
            If the stage is refused, as for a NaN cost or a number out of order. The engine is then
            as it was.
        SolverError
            If this package is at fault.
        """
        if not isinstance(stage, Stage):
            raise StageError("bad_form", f"push takes a Stage.from_…(), not {show(stage)}")
        is_delta = stage.delta is not None
        number, stage, cursor = self.cursor.advance(stage)
        if is_delta:
            fill_trees(stage.form.graph)
        decisions = self._policy.push(stage, self.ledger.previous)
        self.cursor = cursor
        self._waiting.append((number, stage.passthrough))
        return [*map(self._record, decisions)]

    def flush(self) -> list[Matching]:
        """Answer the stages that are still buffered, as at the end of a stream.

        Returns
        -------
        list of Matching
            One for each pending stage. Only window mode ever has any.

        Examples
        --------
        >>> engine = Engine(penalty=2, mode="window")
        >>> engine.push(Stage.from_matrix([[1, 4], [3, 2]]))
        []
        >>> engine.flush()
        [<Matching stage=0 pairs=2 cost=3 changes=0 total=3 method=greedy>]
        """
        return [self._record(decision) for decision in self._policy.flush(self.ledger.previous)]

    def explain(self, stage: Stage, pair: tuple[Id, Id]) -> Explanation:
        """Say what it would cost to have one pair in a stage's matching. Nothing is changed.

        The comparison is with the answer that greedy mode would give after the last matching,
        whatever the engine's mode. Both matchings keep to the stage's rules and to `max_changes`.

        Parameters
        ----------
        stage : Stage
            Any full stage, whatever its number, or a delta on the last stage that was pushed.
        pair : tuple
            A worker and a task, or two nodes.

        Returns
        -------
        Explanation
            Its `extra` is 0 for a pair of the optimum, and inf for one that cannot be had.

        Raises
        ------
        StageError
            If the stage would be refused, or lacks an end of the pair.

        Examples
        --------
        >>> stage = Stage.from_matrix([[1, 4], [3, 2]], ["ann", "bo"], ["dock", "gate"])
        >>> why = Engine(penalty=2).explain(stage, ("ann", "gate"))
        >>> why.extra, why.added
        (4.0, [('ann', 'gate'), ('bo', 'dock')])
        """
        if not isinstance(stage, Stage):
            raise StageError("bad_form", f"explain takes a Stage.from_…(), not {show(stage)}")
        if stage.delta is not None:
            _, stage, _ = self.cursor.advance(stage)
        problem = stage.problem(self.settings)
        wanted = read_pair(pair, problem.left, problem.right)
        return self._policy.explain(problem, wanted, self.ledger.previous)

    def configure(
        self,
        *,
        penalty: float = _UNCHANGED,
        objective: str = _UNCHANGED,
        coverage: str | None = _UNCHANGED,
        mode: str = _UNCHANGED,
        window: int = _UNCHANGED,
        bound: bool = _UNCHANGED,
        charge: str = _UNCHANGED,
        max_changes: int | None = _UNCHANGED,
        pair_costs: bool = _UNCHANGED,
        rolling: bool = _UNCHANGED,
        forecasts: str = _UNCHANGED,
        **unknown: Never,
    ) -> list[Matching]:
        """Change some settings, keeping the matching and the totals.

        A change to any setting but `bound` and `pair_costs` makes the mode forget what it learnt.

        Parameters
        ----------
        penalty, objective, coverage, mode, window, bound, charge, max_changes, pair_costs
            As for `Engine`. A setting that is not given stays as it is.
        rolling, forecasts
            Likewise.

        Returns
        -------
        list of Matching
            The answers to any buffered stages, under the settings that they came under.

        Raises
        ------
        SettingsError
            If a setting is unknown or out of range. Nothing is changed then.

        Examples
        --------
        >>> engine = Engine(penalty=2, mode="greedy")
        >>> engine.configure(penalty=5)
        []
        >>> engine.settings.penalty, engine.settings.mode
        (5.0, 'greedy')
        """
        settings = Settings.from_dict(self.settings.to_dict() | _settings_among(locals()) | unknown)
        old = self.settings
        if replace(settings, bound=old.bound, pair_costs=old.pair_costs) == old:
            self.settings = settings
            return []
        matchings = self.flush()
        self.settings, self._policy = settings, _policy_for(settings)
        return matchings

    def snapshot(self) -> dict[str, Any]:
        """Return all of the engine's state, for `Engine.restore` in this or a later release.

        Returns
        -------
        dict
            Maps, lists, scalars, bytes and NumPy arrays. Do not change the arrays, which the
            engine may share.
        """
        state = {
            "settings": self.settings.to_dict(),
            "ledger": self.ledger.snapshot(),
            "cursor": self.cursor.snapshot(),
            "policy": self._policy.snapshot(),
            "waiting": [[number, dict(passthrough)] for number, passthrough in self._waiting],
            "bound": self._bound and self._bound.snapshot(),
        }
        return with_plain_versions(state, {})

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Engine":
        """Rebuild an engine from its state.

        Parameters
        ----------
        state : dict
            What `snapshot` returned.

        Returns
        -------
        Engine
            It answers every later stage exactly as the original would have.

        Examples
        --------
        >>> engine = Engine(penalty=2)
        >>> _ = engine.push(Stage.from_matrix([[1, 4], [3, 2]]))
        >>> Engine.restore(engine.snapshot()).total
        3.0
        """
        engine = cls(**state["settings"])
        engine.ledger = Ledger.restore(state["ledger"])
        engine.cursor = Cursor.restore(state["cursor"])
        engine._policy.restore(state["policy"])
        engine._waiting.extend((number, passthrough) for number, passthrough in state["waiting"])
        bound = state.get("bound")
        engine._bound = RunningBound.restore(bound) if bound else None
        return engine

    def _record(self, decision: Decision) -> Matching:
        number, passthrough = self._waiting.popleft()
        problem, pairs, settings = decision.problem, decision.pairs, self.settings
        self.points = problem.graph if isinstance(problem.graph, PointGraph) else None
        if self._bound and settings.bound:
            self._bound.add(problem, pairs, settings.penalty, decision.prices)
        else:
            self._bound = None
        method, guarantee, costs = decision.method, decision.guarantee, decision.costs
        return self.ledger.record(
            number, passthrough, settings, problem, pairs, method, guarantee, costs, decision.tally
        )


def _policy_for(settings: Settings) -> Policy:
    is_rolling = settings.mode == "window" and settings.rolling
    return Rolling(settings) if is_rolling else _POLICIES[settings.mode](settings)


def _settings_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the settings out of a method's arguments, leaving out those that are to stay."""
    return {name: arguments[name] for name in SETTING_NAMES if arguments[name] is not _UNCHANGED}
