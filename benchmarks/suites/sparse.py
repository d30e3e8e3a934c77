"""Greedy on 100,000 a side with 20 edges a worker, at penalty 1.

Each worker has an edge to a task of its own, so that a perfect matching exists. The others go to
random tasks, at costs uniform in 0–10, or to the nearest at unit density, at their distances. In
a full stage every cost takes a Gaussian step of σ = 0.3; on the "moving" graph the points do, and
the nearest are found anew. A delta gives 0.1% of the workers such a step ("nudged"), or wholly new
costs ("redrawn"), or has them leave and join again, nudged ("rejoined"). Our time runs from the
message to the lists `added` and `removed`, and is the median of five stages after ten untimed ones.

SciPy's `min_weight_full_bipartite_matching`, `lap.lapmod` and OR-Tools (on millionths) each get the
last stage with the penalty taken off, in a process with a time limit; only their solve is timed.
"""

import math
import multiprocessing
from collections.abc import Iterator

import lap
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from benchmarks.report import Table, duration, timed
from streaming_mpm import Engine, Matching, Stage

DEGREE, SIGMA = 20, 0.3
UNTIMED, TIMED = 10, 5
PEER_SECONDS = 30


def graphs_of(kind: str, size: int, rng: np.random.Generator) -> Iterator[csr_array]:
    if kind == "random":
        cols, costs = rng.integers(0, size, (size, DEGREE)), rng.uniform(0, 10, (size, DEGREE))
        cols[:, 0] = rng.permutation(size)
        graph = _graph(cols, costs)
    else:
        tasks, own = rng.uniform(0, np.sqrt(size), (size, 2)), rng.permutation(size)
        workers = tasks[own] + rng.normal(0, 1, (size, 2))
        graph = _nearest(workers, tasks, own)
    while True:
        yield graph
        if kind == "moving":
            workers, tasks = (side + rng.normal(0, SIGMA, side.shape) for side in (workers, tasks))
            graph = _nearest(workers, tasks, own)
        else:
            graph.data += rng.normal(0, SIGMA, graph.nnz)


def _nearest(workers: np.ndarray, tasks: np.ndarray, own: np.ndarray) -> csr_array:
    cols = KDTree(tasks).query(workers, DEGREE)[1]
    cols[:, -1] = np.where((cols == own[:, None]).any(axis=1), cols[:, -1], own)
    return _graph(cols, np.linalg.norm(workers[:, None] - tasks[cols], axis=2))


def _graph(cols: np.ndarray, costs: np.ndarray) -> csr_array:
    size = len(cols)
    graph = csr_array((costs.ravel(), cols.ravel(), np.arange(size + 1) * DEGREE), (size, size))
    graph.sum_duplicates()
    return graph


def next_delta(work: str, graph: csr_array, base: int, rng: np.random.Generator) -> dict:
    """Return a delta message, and make the same change to `graph` in place."""
    size, edges = graph.shape[0], []
    touched = rng.choice(size, max(size // 1000, 1), replace=False).tolist()
    for row in touched:
        held = slice(*graph.indptr[row : row + 2])
        costs = graph.data[held]
        steps = rng.normal(0, SIGMA, len(costs))
        costs[:] = rng.choice(graph.data, len(costs)) if work == "redrawn" else costs + steps
        edges += zip([row] * len(costs), graph.indices[held].tolist(), costs.tolist(), strict=True)
    moves = {part: {"workers": touched} for part in ("remove", "add") if work == "rejoined"}
    return {"base": base, "delta": {"change": {"edges": edges}, **moves}}


def push(engine: Engine, message: dict) -> Matching:
    [matching] = engine.push(Stage.from_dict(message))
    assert len(matching.added) >= len(matching.removed)
    return matching


def by_scipy(graph: csr_array) -> tuple[float, np.ndarray]:
    seconds, (_, cols) = timed(min_weight_full_bipartite_matching, graph)
    return seconds, cols


def by_lapmod(graph: csr_array) -> tuple[float, np.ndarray]:
    seconds, answer = timed(lap.lapmod, graph.shape[0], graph.data, graph.indptr, graph.indices)
    return seconds, answer[1]


def by_ortools(graph: csr_array) -> tuple[float, np.ndarray]:
    from ortools.graph.python.linear_sum_assignment import SimpleLinearSumAssignment

    solver, listed = SimpleLinearSumAssignment(), graph.tocoo()
    solver.add_arcs_with_cost(*listed.coords, np.round(listed.data * 1e6).astype(np.int64))
    seconds, _ = timed(solver.solve)
    return seconds, np.array([solver.right_mate(row) for row in range(graph.shape[0])])


PEERS = {"OR-Tools": by_ortools, "SciPy": by_scipy, "lapmod": by_lapmod}


def best_peer(graph: csr_array, matching: Matching) -> tuple[float, str]:
    """Return the fastest peer's time and name. Each may take 1 s more than the best so far."""
    discounted, everyone = graph.copy(), np.arange(graph.shape[0])
    workers, tasks, (rows, cols) = matching.previous
    held = np.full(graph.shape[0], -1)
    held[workers.at(rows)] = tasks.at(cols)
    discounted.data -= graph.indices == held.repeat(np.diff(graph.indptr))
    offset = 1 - discounted.data.min()  # SciPy and lapmod need positive costs.
    discounted.data += offset
    best = math.inf, "none finished"
    for name, peer in PEERS.items():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            try:
                seconds, cols = pool.apply_async(peer, [discounted]).get(
                    min(best[0] + 1, PEER_SECONDS)
                )
            except multiprocessing.TimeoutError:
                continue
        optimum = (discounted[everyone, np.array(cols)] - offset).sum()
        assert -1e-6 < optimum - (matching.cost - matching.kept) < 1e-3
        best = min(best, (seconds, name))
    return best


def run(quick: bool) -> None:
    size = 300 if quick else 100_000
    table = Table("Sparse edges", ["Graph", "Work", "Ours", "Best peer", "Speed-up"])
    for kind in ("random", "nearest", "moving"):
        rng, engine = np.random.default_rng(0), Engine(penalty=1, mode="greedy")
        graphs = graphs_of(kind, size, rng)
        first, matching = timed(push, engine, {"costs": next(graphs)})
        table.row(kind, "first stage", duration(first), "", "")
        for work in (None,) if kind == "moving" else (None, "nudged", "redrawn", "rejoined"):
            times = []
            for _ in range(UNTIMED + TIMED):
                if work is None:
                    message = {"costs": (graph := next(graphs))}
                else:
                    message = next_delta(work, graph, matching.stage, rng)
                seconds, matching = timed(push, engine, message)
                times.append(seconds)
            ours, (peer, name) = float(np.median(times[UNTIMED:])), best_peer(graph, matching)
            what = f"deltas, {work}" if work else "full stages"
            table.row(
                kind, what, duration(ours), f"{duration(peer)} ({name})", f"{peer / ours:.0f}×"
            )
