"""The answer to one stage."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from streaming_mpm.model.arrays import NO_PAIRS, Flags, Ints, Pairs
from streaming_mpm.model.ids import Id
from streaming_mpm.model.objective import unmatched
from streaming_mpm.model.problem import Pairing
from streaming_mpm.model.records import lazy, open_record

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

MESSAGE_VERSION = 1


class Guarantee(TypedDict):
    """The answer is within `ratio` of the best possible over `scope`."""

    ratio: float
    scope: str
    stages: NotRequired[list[int]]


@open_record
class Matching:
    """The answer to one stage, as `Engine.push` and `solve` give it.

    The lists of ids are built when they are first read.

    Attributes
    ----------
    pairs : list of tuple
        Each is (worker, task), or two nodes, in the order of the stage's ids.
    added, removed : list of tuple
        The pairs that turn the previous matching into this one. If the stage has `current`, that is
        the previous matching.
    pair_costs : list of float or None
        With the setting `pair_costs`, the cost of each of `pairs`.
    unmatched : dict
        The ids that are in no pair, under "workers" and "tasks", or under "nodes".
    cost : float
        The pairs' costs, with any unmatched costs. Under "max" it is a profit.
    changes, kept : int
        How many pairs the previous matching lacked, and had. Both are 0 if there was none. With
        the charge "reassignments", `changes` counts the pairs given up whose ends are both here.
    transition : float
        The penalties of the changes, or under "max" those of the kept pairs.
    total : float
        The sum of `cost` and `transition` over the feed's stages so far.
    method : str
        The algorithm that chose the pairs, such as "greedy" or "metric2".
    guarantee : dict or None
        If one is proven, the answer is within "ratio" of the best possible over "scope".
    feed : str or None
        The engine's name.
    stage : int
        The stage's number.
    run, time, meta
        The stage's own, or None. `passthrough` maps those that it had.
    pairing, previous : Pairing
        This matching and the one before (None at first), as arrays of positions in their stages.
    last_answer : Pairing
        The feed's answer before this one, which is `previous` unless the stage has `current`.

    Examples
    --------
    >>> from streaming_mpm import Engine, Stage
    >>> stage = Stage.from_matrix([[5, 1, 4], [2, 3, 6]], ["ann", "bo"], ["dock", "gate", "shed"])
    >>> [matching] = Engine(penalty=2).push(stage)
    >>> matching.pairs, matching.cost
    ([('ann', 'gate'), ('bo', 'dock')], 3.0)
    >>> matching.unmatched
    {'workers': [], 'tasks': ['shed']}
    """

    feed: str | None
    stage: int
    cost: float
    changes: int
    kept: int
    transition: float
    total: float
    method: str
    guarantee: Guarantee | None
    pairing: Pairing
    previous: Pairing | None
    passthrough: Mapping[str, Any]
    pair_costs: list[float] | None = None
    last_answer: Pairing | None = None
    version = MESSAGE_VERSION

    @lazy
    def pairs(self) -> list[tuple[Id, Id]]:
        return _named(self.pairing, self.pairing.pairs)

    @lazy
    def added(self) -> list[tuple[Id, Id]]:
        return _named(self.pairing, self.pairing.pairs.take(self._changed[0]))

    @lazy
    def removed(self) -> list[tuple[Id, Id]]:
        previous = self.previous
        return [] if previous is None else _named(previous, previous.pairs.take(self._changed[1]))

    @lazy
    def _changed(self) -> tuple[Flags | Ints, Flags | Ints]:
        """Select the pairs that are new, and the previous pairs that are gone."""
        pairs, n_cols = self.pairing.pairs, len(self.pairing.right)
        before = NO_PAIRS if self.previous is None else self.previous.remapped(self.pairing)
        places = pairs.differing(before)
        if places is not None:
            return places, places
        is_kept = (before.rows | before.cols) >= 0
        here = before.take(is_kept)
        is_kept[is_kept] = here.within(pairs, n_cols)
        return ~pairs.within(here, n_cols), ~is_kept

    @lazy
    def unmatched(self) -> dict[str, list[Id]]:
        left_out = unmatched(self.pairing)
        if not self.pairing.two_sided:
            return {"nodes": self.pairing.left.at(left_out[0])}
        workers, tasks = left_out
        return {"workers": self.pairing.left.at(workers), "tasks": self.pairing.right.at(tasks)}

    @property
    def echoed(self) -> Mapping[str, Any]:
        """The name that `passthrough` had in the first release."""
        return self.passthrough

    @property
    def run(self) -> str | None:
        return self.passthrough.get("run")

    @property
    def time(self) -> Any:
        return self.passthrough.get("time")

    @property
    def meta(self) -> Any:
        return self.passthrough.get("meta")

    def to_dict(self, *, changes_only: bool = False) -> dict[str, Any]:
        """Return the matching as a message.

        Parameters
        ----------
        changes_only : bool, default False
            Whether to leave out `pairs`, `pair_costs` and `unmatched`.

        Returns
        -------
        dict
            The fields that the service publishes.
        """
        names = _CHANGE_FIELDS if changes_only else _FIELDS
        if self.pair_costs is not None and not changes_only:
            names = (*names, "pair_costs")
        message = {name: getattr(self, name) for name in names}
        message.update(self.passthrough)
        return message

    def to_frame(self) -> "pd.DataFrame":
        """Return the pairs as a pandas frame.

        Returns
        -------
        pandas.DataFrame
            It has a row for each of `pairs`. The columns are `worker` and `task`, or `u` and `v`
            for a general stage, and `cost` if the setting `pair_costs` is on.

        Examples
        --------
        >>> from streaming_mpm import Engine, Stage
        >>> stage = Stage.from_matrix([[1, 4], [3, 2]], ["ann", "bo"], ["dock", "gate"])
        >>> Engine(penalty=1, pair_costs=True).push(stage)[0].to_frame()
          worker  task  cost
        0    ann  dock   1.0
        1     bo  gate   2.0
        """
        import pandas as pd

        ends = ["worker", "task"] if self.pairing.two_sided else ["u", "v"]
        frame = pd.DataFrame(self.pairs, columns=ends)
        return frame if self.pair_costs is None else frame.assign(cost=self.pair_costs)

    def to_graph(self) -> "nx.Graph[Any]":
        """Return the matching as a graph. This needs networkx.

        Returns
        -------
        networkx.Graph
            It has every vertex, and an edge for each pair. Workers and tasks have `bipartite` 0
            and 1. If some id names both a worker and a task, all vertices are named
            `("worker", id)` and `("task", id)`.
        """
        import networkx as nx

        graph: nx.Graph[Any] = nx.Graph()
        left: list[Any] = list(self.pairing.left.values)
        right: list[Any] = list(self.pairing.right.values)
        if not self.pairing.two_sided:
            graph.add_nodes_from(left)
        else:
            if not set(left).isdisjoint(right):
                left, right = [("worker", w) for w in left], [("task", t) for t in right]
            graph.add_nodes_from(left, bipartite=0)
            graph.add_nodes_from(right, bipartite=1)
        graph.add_edges_from((left[i], right[j]) for i, j in zip(*self.pairing.pairs, strict=True))
        return graph

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matching) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return (
            f"<Matching stage={self.stage} pairs={self.pairing.pairs.size} cost={self.cost:g} "
            f"changes={self.changes} total={self.total:g} method={self.method}>"
        )


_FIELDS = (
    *("version", "feed", "stage", "pairs", "added", "removed", "unmatched"),
    *("cost", "changes", "kept", "transition", "total", "method", "guarantee"),
)
_CHANGE_FIELDS = tuple(name for name in _FIELDS if name not in ("pairs", "unmatched"))


def _named(pairing: Pairing, pairs: Pairs) -> list[tuple[Id, Id]]:
    return list(zip(pairing.left.pick(pairs.rows), pairing.right.pick(pairs.cols), strict=True))
