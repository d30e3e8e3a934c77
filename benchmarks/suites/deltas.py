"""A delta beside the same stage sent in full, in greedy mode with penalty 1.

The feeds are those of `benchmarks.deltas`, and each delta changes 10 nodes or workers whatever the
size. After a first stage and two deltas the engine is copied. The next five stages go to one as
deltas and to the other in full, as packed arrays, by turns; their costs must agree. A time is the
median from the message to the `Matching`. The running bound is compared on 150 smaller stages.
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
    sizes: tuple[int, int]

    def feed(self, change: str, size: int, touched: int) -> Iterator[Message]:
        return feed(self.form, change, size, touched, self.general)


RANDOM = Graph("General, random edges", "random", True, (10_000, 100_000))
NEAREST = Graph("General, nearest edges", "nearest", True, (10_000, 100_000))
POINTS = Graph("General points", "points", True, (10_000, 100_000))
TWO_SIDED_EDGES = Graph("Two-sided, random edges", "random", False, (10_000, 100_000))
TWO_SIDED_POINTS = Graph("Two-sided points", "points", False, (1_000, 10_000))

_WITHOUT_BOUND = [
    *((graph, change) for graph in (RANDOM, NEAREST) for change in CHANGES),
    *((graph, change) for graph in (POINTS, TWO_SIDED_POINTS) for change in CHANGES[:2]),
]
_WITH_BOUND = [
    *((graph, change) for graph in (RANDOM, TWO_SIDED_EDGES) for change in CHANGES[:2]),
    *((graph, "nudged") for graph in (POINTS, TWO_SIDED_POINTS)),
]


def push(engine: Engine, message: Message) -> Matching:
    return engine.push(Stage.from_dict(message))[0]


def race(stream: Iterator[Message], bound: bool) -> tuple[float, float]:
    """The seconds of a delta, and of its full stage."""
    messages = list(islice(stream, _UNTIMED + _TIMED))
    engine, times = Engine(penalty=1, mode="greedy", bound=bound), []
    for message in messages[:_UNTIMED]:
        push(engine, message)
    twin, fulls = Engine.restore(engine.snapshot()), list(as_full_stages(messages))
    for delta, full in zip(messages[_UNTIMED:], fulls[_UNTIMED:], strict=True):
        (ours, answer), (theirs, wanted) = timed(push, engine, delta), timed(push, twin, full)
        if not math.isclose(answer.cost, wanted.cost, rel_tol=1e-9):
            raise AssertionError(f"the costs differ: {answer.cost} and {wanted.cost}")
        times.append((ours, theirs))
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    return ours, theirs


def beside_full_stages(work: list[tuple[Graph, str]], bound: bool, quick: bool) -> None:
    title = f"Deltas beside full stages, {'with' if bound else 'without'} the running bound"
    table = Table(title, ["Graph", "Change", "n", "Delta", "Full stage", "Speed-up"])
    for graph, change in work:
        for size in (300,) if quick else graph.sizes:
            ours, theirs = race(graph.feed(change, size, 1 if quick else 10), bound)
            times = duration(ours), duration(theirs), f"{theirs / ours:.1f}×"
            table.row(graph.name, change, f"{size:,}", *times)


def share_proved(messages: Iterator[Message]) -> str:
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
        table.row(graph.name, *map(share_proved, (iter(messages), as_full_stages(messages))))


def run(quick: bool) -> None:
    beside_full_stages(_WITHOUT_BOUND, False, quick)
    beside_full_stages(_WITH_BOUND, True, quick)
    tightness(*((300, 4) if quick else (1_000, 150)))
