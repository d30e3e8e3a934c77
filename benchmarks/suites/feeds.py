"""Small, unequal and clustered feeds, beside the SciPy loop that a user would write.

The peer builds the matrix with NumPy if the stage is points, takes the penalty off the previous
pairs by id, calls `linear_sum_assignment`, and returns pairs of ids. Ours runs from
`Stage.from_dict` to `.pairs`. Both get the same messages, with string ids: points as lists, as a
JSON reader gives them, and matrices as NumPy arrays.

The peer and the three engines take turns at the whole stream. A stage's time is the median of its
CPU times over the rounds, and a figure is the mean of those, without the first stage. Greedy must
find the peer's optimum at every stage, and the bound must be below the totals of both modes.

The code was tuned on the first two feeds of buses, and on the fleets that keep their ids.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from benchmarks import buses
from benchmarks.buses import Message
from benchmarks.fleets import moving_fleet
from benchmarks.report import Table, cpu_timed, duration
from streaming_mpm import Engine, Stage

IdPairs = list[tuple[str, str]]
Step = Callable[[Message], IdPairs]


def run(quick: bool) -> None:
    columns = ["Feed", "SciPy loop", "Greedy", "Patient", "Patient with the bound"]
    table = Table("Small feeds: mean CPU time of a stage, and the speed-up over the peer", columns)
    for name, messages, penalty in _feeds(quick):
        messages = messages[: 4 if quick else None]
        _check(messages, penalty)
        peer, *ours = measure(messages, penalty, 1 if quick else 9)
        cells = [f"{duration(time)}, {peer / time:.2g}×" for time in ours]
        table.row(name, duration(peer), *cells)


def _feeds(quick: bool) -> Iterator[tuple[str, list[Message], float]]:
    if buses.are_at_hand():
        streams = {"buses-to-stops": buses.morning()}
        if not quick:
            streams["Buses from 08:00, 120 stops"] = buses.from_tracks("08:00", slice(120))
            streams["Buses from 05:20, 150 stops"] = buses.from_tracks("05:20", slice(50, 200))
            streams["Buses from 08:20, 60 stops"] = buses.from_tracks("08:20", slice(140, 200))
        for name, messages in streams.items():
            yield f"{name}, matrices", list(map(buses.as_matrix, messages)), 500.0
            yield f"{name}, points", messages, 500.0
    for size in (20, 100):
        yield f"Moving fleet, matrices, n = {size}", fleet(size), 1.0
    yield "The same, with 2% of ids replaced", fleet(100, churn=0.02, seed=1), 1.0


def fleet(size: int, length: int = 100, churn: float = 0.0, seed: int = 0) -> list[Message]:
    return [
        {
            "workers": [f"worker-{number}" for number in stage.workers],
            "tasks": [f"task-{number}" for number in stage.tasks],
            "costs": cdist(stage.worker_points, stage.task_points),
        }
        for stage in islice(moving_fleet(size, size, churn=churn, seed=seed), length)
    ]


def measure(messages: list[Message], penalty: float, rounds: int) -> list[float]:
    """Return the seconds that a stage takes the peer, and each of `_engines`."""
    seconds = np.empty((rounds, 4, len(messages)))
    for turn in range(rounds):
        steps = scipy_loop(penalty), *map(engine_loop, _engines(penalty))
        seconds[turn] = [[cpu_timed(step, message)[0] for message in messages] for step in steps]
    return np.median(seconds, axis=0)[:, 1:].mean(axis=1).tolist()


def scipy_loop(penalty: float) -> Step:
    previous: IdPairs = []

    def step(message: Message) -> IdPairs:
        nonlocal previous
        workers, tasks = message["workers"], message["tasks"]
        rows, cols = linear_sum_assignment(_discounted(message, previous, penalty))
        previous = [(workers[i], tasks[j]) for i, j in zip(rows.tolist(), cols.tolist())]  # noqa: B905
        return previous

    return step


def engine_loop(engine: Engine) -> Step:
    return lambda message: engine.push(Stage.from_dict(message))[0].pairs


def _engines(penalty: float) -> list[Engine]:
    greedy = Engine(penalty=penalty, mode="greedy")
    return [greedy, Engine(penalty=penalty), Engine(penalty=penalty, bound=True)]


def _discounted(message: Message, previous: IdPairs, penalty: float) -> np.ndarray:
    """Return a new matrix of the costs, with the penalty taken off the previous pairs."""
    if "costs" in message:
        costs = message["costs"].copy()
    else:
        costs = buses.haversine_matrix(message["worker_points"], message["task_points"])
    row_of = {worker: row for row, worker in enumerate(message["workers"])}
    col_of = {task: col for col, task in enumerate(message["tasks"])}
    for worker, task in previous:
        if worker in row_of and task in col_of:
            costs[row_of[worker], col_of[task]] -= penalty
    return costs


def _check(messages: list[Message], penalty: float) -> None:
    (greedy, _, patient), previous = _engines(penalty), []
    for message in messages:
        costs = _discounted(message, previous, penalty)
        optimum = costs[linear_sum_assignment(costs)].sum()
        [exact], [learnt] = (engine.push(Stage.from_dict(message)) for engine in (greedy, patient))
        assert math.isclose(exact.cost - penalty * exact.kept, optimum, rel_tol=1e-9, abs_tol=1e-9)
        assert len(exact.pairs) == len(learnt.pairs) == min(costs.shape)
        assert patient.bound <= min(greedy.total, patient.total)
        previous = exact.pairs
