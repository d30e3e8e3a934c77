"""What each pair is worth holding now, if the forecast comes true.

Every stage is solved on its own, which gives it prices and a few promising pairs for each vertex.
The linear program of all the stages, on those pairs, then starts from those answers.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.lp.staged_pdhg import StagedIterate, StagedProgram, descend
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.policies.forecast.sketch import Sketch

_STEPS = 50
_ECHO_GAIN = 2.5
_LARGEST_STEP = 20.0
"""In penalties. A larger change says nothing about the next one that could matter."""
_NUDGE = 0.1
"""In penalties. The program's fees leave ties, which its own shares then break."""


class _Vertices(NamedTuple):
    """One numbering for the vertices of all stages. One that leaves and returns is a new one."""

    rows: list[Ints]
    cols: list[Ints]
    """By stage: the number of each row and of each column."""
    total: int

    def keys(self, stage: int, pairs: Pairs) -> Ints:
        """A number for each pair that is the same at every stage. Pairs with neighbouring keys
        seldom share a vertex, so the processor can add up their shares side by side."""
        rows, cols = Pairs(self.rows[stage][pairs.rows], self.cols[stage][pairs.cols]).upper()
        return (cols - rows) * self.total + rows

    def edges(self, keys: Ints) -> Pairs:
        gaps, firsts = np.divmod(keys, max(self.total, 1))
        return Pairs(firsts, firsts + gaps)

    def stand_still(self, stage: int) -> bool:
        """Whether every vertex is where it was at the stage before."""
        return all(side[stage] is side[stage - 1] for side in (self.rows, self.cols))

    def pairs(self, stage: int, edges: Pairs) -> tuple[Ints, Pairs]:
        """Which of `edges` have both ends in a stage, and their positions there."""
        positions = np.full(self.total, NONE)
        for numbers in (self.rows[stage], self.cols[stage]):
            positions[numbers] = np.arange(len(numbers))
        rows, cols = positions[edges.rows], positions[edges.cols]
        present = np.flatnonzero((rows | cols) >= 0)
        return present, Pairs(rows[present], cols[present])


def worth_holding(
    problems: Sequence[Problem],
    sketches: Sequence[Sketch],
    previous: Pairing | None,
    penalty: float,
    tail: float,
) -> Discounts:
    """Discounts on pairs of the first stage. The last stage is taken to last `tail` more."""
    vertices = _number(problems)
    held = None if previous is None else vertices.keys(0, previous.on(problems[0]))
    chosen = [vertices.keys(k, sketch.best) for k, sketch in enumerate(sketches)]
    near = [vertices.keys(k, sketch.near) for k, sketch in enumerate(sketches)]
    keys = _distinct(np.concatenate([*chosen, *near, *([] if held is None else [held])]))
    program = _program([*zip(problems, sketches, strict=True)], vertices, keys, held, penalty)
    if tail:
        program.slacks[-1] += tail * _beyond(program.slacks)
        program.headroom[-1] *= 1 + tail
    point = _start(program, [np.searchsorted(keys, pairs) for pairs in chosen])
    descend(program, point, _STEPS)
    present, pairs = vertices.pairs(0, Pairs(program.firsts, program.seconds))
    worth = (point.fees[1] + _NUDGE * point.shares[0])[present]
    useful = (worth > 0) & np.isfinite(program.slacks[0, present])
    return Discounts(*pairs.take(useful), penalty * worth[useful])


def _beyond(slacks: Floats) -> Floats:
    """Each edge's likely slack after the forecast. If changes tend to undo each other, that is
    nearer its mean; if they tend to repeat, it is further along its last one."""
    steps, gaps = np.diff(slacks, axis=0), slacks.mean(axis=0) - slacks[-1]
    steps[~(np.abs(steps) < _LARGEST_STEP)] = gaps[~(np.abs(gaps) < _LARGEST_STEP)] = 0
    size = float(np.square(steps).sum())
    echo = float((steps[1:] * steps[:-1]).sum()) / size if size else 0.0
    change = min(-_ECHO_GAIN * echo, 1) * gaps if echo < 0 else _ECHO_GAIN * echo * steps[-1]
    beyond: Floats = slacks[-1] + change
    return beyond


def _distinct(keys: Ints) -> Ints:
    keys.sort()
    return keys[np.diff(keys, prepend=NONE) > 0]


def _number(problems: Sequence[Problem]) -> _Vertices:
    rows, total = _follow([problem.left for problem in problems], 0)
    if not problems[0].two_sided:
        return _Vertices(rows, rows, total)
    return _Vertices(rows, *_follow([problem.right for problem in problems], total))


def _follow(sides: Sequence[Ids], first: int) -> tuple[list[Ints], int]:
    """Number one side's vertices from `first` on. Also gives the first number left unused."""
    unused = first + len(sides[0])
    numbers = [np.arange(first, unused)]
    for old, new in pairwise(sides):
        old_to_new, now = old.old_to_new(new), numbers[-1]
        if old_to_new is not None:
            now = np.full(len(new), NONE)
            now[old_to_new[old_to_new != NONE]] = numbers[-1][old_to_new != NONE]
            joined = np.flatnonzero(now == NONE)
            now[joined] = unused + np.arange(len(joined))
            unused += len(joined)
        numbers.append(now)
    return numbers, unused


def _program(
    stages: Sequence[tuple[Problem, Sketch]],
    vertices: _Vertices,
    keys: Ints,
    held: Ints | None,
    penalty: float,
) -> StagedProgram:
    edges = vertices.edges(keys)
    slacks = np.full((len(stages), len(keys)), np.inf)
    demands, headroom = np.zeros((2, len(stages), vertices.total))
    for k, (problem, sketch) in enumerate(stages):
        if not k or not vertices.stand_still(k):
            present, pairs = vertices.pairs(k, edges)
        earns = penalty if problem.maximise and (k or held is not None) else 0.0
        slacks[k, present] = _slacks(problem, sketch, pairs, earns) / penalty
        numbers = (vertices.rows[k], vertices.cols[k])
        for side, (demand, room) in zip(numbers, _sides(problem, sketch), strict=False):
            demands[k, side], headroom[k, side] = demand, room / penalty
        if problem.rules.pins.size:
            _pin(slacks[k], edges, vertices.keys(k, problem.rules.pins), keys, demands[k])
    slacks[~np.isfinite(slacks)] = np.inf
    shares = np.ones(len(keys)) if held is None else np.zeros(len(keys))
    if held is not None:
        shares[np.searchsorted(keys, held)] = 1
    return StagedProgram(*edges, slacks, demands, np.fmax(headroom, 0), shares)


def _slacks(problem: Problem, sketch: Sketch, pairs: Pairs, earns: float) -> Floats:
    """Under `max`, a pair that is kept earns the penalty: the same as every pair earning it, and
    new ones paying it back. That matters only where the number of pairs is free."""
    slacks = problem.graph.at(*pairs) - sketch.row_duals[pairs.rows] - sketch.col_duals[pairs.cols]
    return slacks - earns if problem.coverage == "optional" else slacks


def _sides(problem: Problem, sketch: Sketch) -> list[tuple[Ints, Floats]]:
    """For rows and columns, or nodes alone: how many pairs each vertex can hold, and how far its
    dual is below the one at which it would rather stay out."""
    _, pairs, _, row_duals, col_duals = sketch
    gain = 2 * problem.rules.unmatched_cost if problem.coverage == "optional" else None
    ones = np.ones(len(col_duals), np.int64)
    if not problem.two_sided:
        ceiling = None if gain is None else gain / 2
        return [(ones, _headroom(row_duals, np.concatenate(pairs), ones, ceiling))]
    room = problem.rules.capacities
    room = np.ones(len(row_duals), np.int64) if room is None else room
    top = float(col_duals.max()) if len(col_duals) else 0.0
    row_ceiling, col_ceiling = (None, None) if gain is None else (gain - top, top)
    return [
        (room, _headroom(row_duals, pairs.rows, room, row_ceiling)),
        (ones, _headroom(col_duals, pairs.cols, ones, col_ceiling)),
    ]


def _headroom(duals: Floats, ends: Ints, room: Ints, ceiling: float | None) -> Floats:
    if ceiling is not None:
        return ceiling - duals
    if len(ends) == room.sum():
        return np.full(len(duals), np.inf)
    unfilled = np.bincount(ends, minlength=len(duals)) < room
    return np.where(unfilled, 0.0, duals[unfilled].max() - duals)


def _pin(slacks: Floats, edges: Pairs, pins: Ints, keys: Ints, demands: Floats) -> None:
    """Make pinned pairs worth more than any change, and bar the others from what they fill."""
    pinned = np.searchsorted(keys, pins)
    full = np.bincount(np.concatenate(edges.take(pinned)), minlength=len(demands)) >= demands
    slacks[full[edges.rows] | full[edges.cols]] = np.inf
    slacks[pinned] = -2.0


def _start(program: StagedProgram, chosen: Sequence[Ints]) -> StagedIterate:
    """The stages' own optima, with every fee half paid."""
    stages, edges = program.slacks.shape
    shares, fees = np.zeros((stages, edges)), np.full((stages + 1, edges), 0.5)
    for stage, pairs in enumerate(chosen):
        shares[stage, pairs] = 1
    fees[0], fees[-1] = 1 - program.held, 0
    return StagedIterate(shares, fees, np.zeros_like(program.demands))
