"""A delta beside the same stage sent in full, in greedy mode.

The feeds are those of `benchmarks.deltas`, and each delta changes 10 nodes or workers whatever the
size. After a first stage and two deltas the engine is copied. The next five stages go to one as
deltas and to the other in full, as packed arrays, by turns; their costs must agree. A time is the
median from the message to the `Matching`. The running bound's tightness is compared at the end of
150 smaller stages, with penalty 1.
"""

import math
import statistics
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from benchmarks.deltas import CHANGES, Message, as_full_stages, feed
from benchmarks.report import Table, duration, timed
from streaming_mpm import Engine, Matching, Stage

_UNTIMED, _TIMED = 3, 5


class Graph(NamedTuple):
    name: str
    form: str
    general: bool

    def feed(self, change: str, size: int, touched: int) -> Iterator[Message]:
        return feed(self.form, change, size, touched, self.general)


class Work(NamedTuple):
    graph: Graph
    change: str
    size: int = 100_000
    """The larger of the two sizes that are measured. The other is a tenth of it."""
    penalty: float = 1


RANDOM = Graph("General, random edges", "random", True)
NEAREST = Graph("General, nearest edges", "nearest", True)
POINTS = Graph("General points", "points", True)
TWO_SIDED_EDGES = Graph("Two-sided, random edges", "random", False)
TWO_SIDED_POINTS = Graph("Two-sided points", "points", False)

_WITHOUT_BOUND = [
    *(Work(RANDOM, change) for change in CHANGES),
    Work(RANDOM, "redrawn", penalty=0),
    Work(NEAREST, "redrawn"),
    Work(NEAREST, "redrawn", penalty=0),
    Work(POINTS, "nudged"),
    Work(POINTS, "nudged", 30_000, penalty=0),
    Work(POINTS, "redrawn", 30_000),
    Work(TWO_SIDED_POINTS, "nudged", 10_000),
    Work(TWO_SIDED_POINTS, "redrawn", 10_000),
]
_WITH_BOUND = [
    Work(RANDOM, "redrawn"),
    Work(TWO_SIDED_EDGES, "redrawn"),
    Work(POINTS, "nudged"),
    Work(TWO_SIDED_POINTS, "nudged", 10_000),
]


def push(engine: Engine, message: Message) -> Matching:
    return engine.push(Stage.from_dict(message))[0]


def time_both(engine: Engine, stream: Iterator[Message]) -> tuple[float, float]:
    """Return the median seconds of a delta, and of the same stage in full."""
    messages, times = list(islice(stream, _UNTIMED + _TIMED)), []
    for message in messages[:_UNTIMED]:
        push(engine, message)
    copy, fulls = Engine.restore(engine.snapshot()), list(as_full_stages(messages))
    for delta, full in zip(messages[_UNTIMED:], fulls[_UNTIMED:], strict=True):
        (ours, answer), (theirs, wanted) = timed(push, engine, delta), timed(push, copy, full)
        if not math.isclose(answer.cost, wanted.cost, rel_tol=1e-9):
            raise AssertionError(f"the costs differ: {answer.cost} and {wanted.cost}")
        times.append((ours, theirs))
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    return ours, theirs


def beside_full_stages(works: list[Work], bound: bool, quick: bool) -> None:
    title = f"Deltas beside full stages, {'with' if bound else 'without'} the running bound"
    columns = ["Graph", "Change", "Penalty", *["n", "Delta", "Full", "Speed-up"] * 2]
    table = Table(title, columns)
    for graph, change, largest, penalty in works:
        cells = []
        for size in (100, 300) if quick else (largest // 10, largest):
            engine = Engine(penalty=penalty, mode="greedy", bound=bound)
            ours, theirs = time_both(engine, graph.feed(change, size, 1 if quick else 10))
            cells += [f"{size:,}", duration(ours), duration(theirs), f"{theirs / ours:.1f}×"]
        table.row(graph.name, change, penalty, *cells)


def bound_over_total(messages: Iterator[Message]) -> str:
    engine = Engine(penalty=1, mode="greedy", bound=True)
    for message in messages:
        push(engine, message)
    assert engine.bound is not None
    return f"{engine.bound / engine.total:.3f}"


def tightness(size: int, stages: int) -> None:
    title = f"The running bound ÷ the total, n = {size:,}, with 2 redrawn at each stage"
    table = Table(title, ["Graph", "Deltas", "Full stages"])
    for graph in (RANDOM, TWO_SIDED_EDGES, POINTS, TWO_SIDED_POINTS):
        messages = list(islice(graph.feed("redrawn", size, 2), stages))
        table.row(graph.name, *map(bound_over_total, (iter(messages), as_full_stages(messages))))


def run(quick: bool) -> None:
    beside_full_stages(_WITHOUT_BOUND, False, quick)
    beside_full_stages(_WITH_BOUND, True, quick)
    tightness(*((300, 4) if quick else (1_000, 150)))
