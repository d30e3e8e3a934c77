"""The hardness reductions of Bampis, Escoffier, Lampis and Paschos, as generators of streams.

Each turns a three-dimensional matching problem into two stages whose optimum follows from the
most triples that are disjoint. With a planted answer, that makes a hard test with a known result.
"""

import random
from itertools import combinations, pairwise
from typing import Any, NamedTuple

from streaming_mpm.model.errors import StageError, show

Edge = tuple[str, str, float]


class Triples(NamedTuple):
    """A three-dimensional matching problem, with its answer."""

    size: int
    """Every coordinate of a triple is less than this."""
    triples: list[tuple[int, int, int]]
    disjoint: int
    """This is the largest number of triples of which no two agree in any coordinate."""


class Instance(NamedTuple):
    """A stream of two stages, as messages for `Stage.from_dict`, with its settings for `solve`."""

    messages: list[dict[str, Any]]
    settings: dict[str, Any]
    optimum: float | None
    """This is the best total, or None where the reduction does not fix it."""


def planted(size: int, seed: int = 0) -> Triples:
    """Make a three-dimensional matching problem that has a perfect answer.

    It has `size` disjoint triples, shuffled among up to twice as many others. No element is in more
    than three triples, and no triple's first two coordinates are equal.

    Parameters
    ----------
    size : int
        The number of elements in each coordinate, at least 2.
    seed : int, default 0
        The same seed gives the same problem.

    Returns
    -------
    Triples
        The problem, whose `disjoint` is `size`.

    Raises
    ------
    StageError
        If `size` is less than 2.

    Examples
    --------
    >>> planted(4).disjoint
    4
    """
    if size < 2:
        raise StageError("bad_field", f"size must be at least 2, not {show(size)}")
    rng = random.Random(seed)
    xs, zs = rng.sample(range(size), size), rng.sample(range(size), size)
    triples = dict.fromkeys(zip(xs, xs[1:] + xs[:1], zs, strict=True))
    decoys = (rng.sample(xs * 2, 2 * size) for _ in range(3))
    triples |= {(x, y, z): None for x, y, z in zip(*decoys, strict=True) if x != y}
    return Triples(size, rng.sample(list(triples), len(triples)), size)


def theorem2(problem: Triples, path: int = 10) -> Instance:
    """Build the reduction that rules out any useful ratio under `min` (Theorem 2).

    The stages are two-sided, and every cost is 0. Triple j is a path from cj to dj through
    `2 × path` more vertices, which are matched one way if the triple is chosen and the other way if
    not. Unless the chosen triples are disjoint, some path must flip, which makes at least `path`
    changes.

    Parameters
    ----------
    problem : Triples
        The problem to reduce, such as one from `planted`.
    path : int, default 10
        The fewest changes that flipping one path makes.

    Returns
    -------
    Instance
        Its optimum is `problem.size` if that many triples are disjoint and no triple's first two
        coordinates are equal, and otherwise None.

    Examples
    --------
    >>> from streaming_mpm import Stage, solve
    >>> messages, settings, optimum = theorem2(planted(2))
    >>> optimum == solve(map(Stage.from_dict, messages), method="exact", **settings).total
    True
    """
    size, triples, disjoint = problem
    workers = _named("a", size)
    tasks = _named("b", size)
    stages: tuple[list[Edge], list[Edge]] = [], []
    for j, (x, y, z) in enumerate(triples):
        chain = [f"c{j}", *_named(f"p{j}.", 2 * path), f"d{j}"]
        tasks += chain[0::2]
        workers += chain[1::2]
        links = [
            (u, v, 0) if step % 2 else (v, u, 0) for step, (u, v) in enumerate(pairwise(chain))
        ]
        for edges, element in zip(stages, (x, y), strict=True):
            edges += [*links, (f"a{element}", f"c{j}", 0), (f"d{j}", f"b{z}", 0)]
    known = disjoint == size and all(x != y for x, y, _ in triples)
    messages = [{"workers": workers, "tasks": tasks, "edges": edges} for edges in stages]
    return Instance(messages, {"penalty": 1}, size if known else None)


def theorem3(problem: Triples) -> Instance:
    """Build the reduction that makes `min` APX-hard even for metric costs (Theorem 3).

    The stages are general graphs.

    Parameters
    ----------
    problem : Triples
        The problem to reduce. Its size must be even.

    Returns
    -------
    Instance
        Its optimum is None if `problem.disjoint` is odd.

    Raises
    ------
    StageError
        If the size is odd.

    Examples
    --------
    >>> from streaming_mpm import Stage, solve
    >>> messages, settings, optimum = theorem3(planted(2))
    >>> optimum == solve(map(Stage.from_dict, messages), method="exact", **settings).total
    True
    """
    size, triples, disjoint = problem
    if size % 2:
        raise StageError("bad_field", f"Theorem 3 needs an even size, not {size}")
    a = 3  # This is the least constant for which the proof's replacements work.
    nodes = [node for name in "xyz" for node in _named(name, size)]
    nodes += _named("g", len(triples)) + _named("d", len(triples))
    messages = []
    for near, far, axis in (("x", "z", 0), ("z", "x", 2)):
        costs = {
            (u, v): 0 if u[0] == far else 2 * a
            for u, v in combinations(nodes, 2)
            if (u[0] == far) == (v[0] == far)
        }
        for i, triple in enumerate(triples):
            g, d, end, y = f"g{i}", f"d{i}", f"{near}{triple[axis]}", f"y{triple[1]}"
            costs |= {(g, d): 1, (end, g): a, (y, d): a, (end, d): a + 1, (y, g): a + 1}
        messages.append({"nodes": nodes, "edges": [(*pair, cost) for pair, cost in costs.items()]})
    optimum = 2 * len(triples) + 4 * a * size - disjoint / 2
    return Instance(messages, {"penalty": 1}, None if disjoint % 2 else optimum)


def theorem7(problem: Triples) -> Instance:
    """Build the reduction that makes `max` APX-hard (Theorem 7).

    The stages are sparse general graphs. A triple either keeps its own pair for the penalty, or
    earns one more from four other pairs.

    Parameters
    ----------
    problem : Triples
        The problem to reduce, such as one from `planted`.

    Returns
    -------
    Instance
        Its optimum is always known.

    Examples
    --------
    >>> from streaming_mpm import Stage, solve
    >>> messages, settings, optimum = theorem7(planted(2))
    >>> optimum == solve(map(Stage.from_dict, messages), method="exact", **settings).total
    True
    """
    size, triples, disjoint = problem
    penalty = 3
    profit = (penalty + 1) / 4
    nodes = [node for name in "defg" for node in _named(name, size)]
    nodes += _named("a", len(triples)) + _named("b", len(triples))
    stages: tuple[list[Edge], list[Edge]] = [], []
    for i, (x, y, z) in enumerate(triples):
        for edges, (u, v) in zip(stages, ((f"d{x}", f"e{y}"), (f"f{y}", f"g{z}")), strict=True):
            edges += [(f"a{i}", f"b{i}", 0), (u, f"a{i}", profit), (f"b{i}", v, profit)]
    messages = [{"nodes": nodes, "edges": edges} for edges in stages]
    settings = {"penalty": penalty, "objective": "max"}
    return Instance(messages, settings, penalty * len(triples) + disjoint)


def _named(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{k}" for k in range(count)]
