"""Estimate what holding each pair now will save later, if the forecast comes true.

Each stage has been solved on its own, which gave it duals and a few cheap pairs for each vertex.
The linear program of all the stages is restricted to those pairs, and starts from those answers.
Its prices give the estimates.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.lp.staged_pdhg import StagedIterate, StagedProgram, descend
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, find_sorted
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.objective import (
    ByRow,
    onward,
    pair_gains,
    row_penalties,
    stage_charges,
    typical_penalty,
)
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.policies import tuning
from streaming_mpm.policies.forecast.solved import SolvedStage


class Tail(NamedTuple):
    """What is taken to follow the last known stage."""

    stages: float
    """Its pairs last this many stages more."""
    discounts: Discounts | None = None
    """These come off its costs for all that time. Without them, the costs are extrapolated."""


NO_TAIL = Tail(0.0)


class _Vertices(NamedTuple):
    """One numbering for the vertices of all stages. One that leaves and returns is a new one."""

    rows: list[Ints]
    cols: list[Ints]
    """For each stage, these hold the number of each row and of each column."""
    total: int

    def keys(self, stage: int, pairs: Pairs) -> Ints:
        """Return a number for each pair that is the same at every stage.

        Pairs with neighbouring keys seldom share a vertex, so the processor can add up their shares
        in parallel.
        """
        rows, cols = Pairs(self.rows[stage][pairs.rows], self.cols[stage][pairs.cols]).upper()
        return (cols - rows) * self.total + rows

    def edges(self, keys: Ints) -> Pairs:
        gaps, firsts = np.divmod(keys, max(self.total, 1))
        return Pairs(firsts, firsts + gaps)

    def same_as_before(self, stage: int) -> bool:
        """Return whether every vertex has the position that it had at the stage before."""
        return all(side[stage] is side[stage - 1] for side in (self.rows, self.cols))

    def pairs(self, stage: int, edges: Pairs) -> tuple[Ints, Pairs]:
        """Return which of `edges` have both ends in a stage, and their positions there."""
        positions = np.full(self.total, NONE)
        for numbers in (self.rows[stage], self.cols[stage]):
            positions[numbers] = np.arange(len(numbers))
        rows, cols = positions[edges.rows], positions[edges.cols]
        present = np.flatnonzero((rows | cols) >= 0)
        return present, Pairs(rows[present], cols[present])


def forecast_discounts(
    problems: Sequence[Problem],
    solutions: Sequence[SolvedStage],
    previous: Pairing | None,
    penalty: float,
    tail: Tail,
    steps: int = tuning.PROGRAM_STEPS,
) -> tuple[Discounts, Floats]:
    """Return discounts on pairs of the first stage, and surcharges on its rows."""
    unit = typical_penalty(problems[0], penalty)
    vertices = _number(problems)
    held = None if previous is None else vertices.keys(0, previous.on(problems[0]))
    chosen = [vertices.keys(k, solved.best) for k, solved in enumerate(solutions)]
    near = [vertices.keys(k, solved.near) for k, solved in enumerate(solutions)]
    keys = _distinct(np.concatenate([*chosen, *near, *([] if held is None else [held])]))
    program = _program(
        [*zip(problems, solutions, strict=True)], vertices, keys, held, penalty, unit
    )
    if tail.discounts is not None:
        places = find_sorted(keys, vertices.keys(len(problems) - 1, Pairs(*tail.discounts[:2])))
        program.slacks[-1, places[places != NONE]] -= tail.discounts.amounts[places != NONE] / unit
        program.slacks[-1] *= 1 + tail.stages
    elif tail.stages:
        program.slacks[-1] += tail.stages * _extrapolated(program.slacks)
    program.headroom[-1] *= 1 + tail.stages
    point = _start(program, [np.searchsorted(keys, pairs) for pairs in chosen])
    descend(program, point, steps)
    present, pairs = vertices.pairs(0, Pairs(program.firsts, program.seconds))
    tie_break = tuning.FIRST_TIE_BREAK if held is None else tuning.TIE_BREAK
    worth = (_worth_holding(program, point) + tie_break * point.shares[0])[present]
    surcharges = np.zeros(len(problems[0].left))
    if problems[0].reassignments:
        surcharges = np.minimum(row_penalties(problems[0], penalty), tuning.LARGEST_PENALTY * unit)
        worth += program.penalties[present] * ~onward(problems[0], problems[1], penalty).stays(
            pairs
        )
    useful = (worth > 0) & np.isfinite(program.slacks[0, present])
    return Discounts(*pairs.take(useful), unit * worth[useful]), surcharges


def _worth_holding(program: StagedProgram, point: StagedIterate) -> Floats:
    """Return what holding each edge after the first stage saves later, at the program's prices.

    This is the multiplier of that transition. The iterate's own is vague on edges with no share.
    """
    worth = np.zeros(len(program.firsts))
    for slacks, prices in zip(program.slacks[:0:-1], point.prices[:0:-1], strict=True):
        worth += prices[program.firsts] + prices[program.seconds] - slacks
        worth = np.minimum(np.maximum(worth, 0.0), program.penalties)
    return worth


def _extrapolated(slacks: Floats) -> Floats:
    """Return each edge's likely slack after the forecast.

    If steps tend to undo each other, that is nearer to its mean. If they tend to repeat, it is
    further along its last step.
    """
    steps, gaps = np.diff(slacks, axis=0), slacks.mean(axis=0) - slacks[-1]
    for values in (steps, gaps):
        values[~(np.abs(values) < tuning.LARGEST_EXTRAPOLATED_STEP)] = 0
    size = float(np.square(steps).sum())
    correlation = float((steps[1:] * steps[:-1]).sum()) / size if size else 0.0
    gain = tuning.AUTOCORRELATION_GAIN * correlation
    extrapolated: Floats = slacks[-1] + (min(-gain, 1) * gaps if gain < 0 else gain * steps[-1])
    return extrapolated


def _distinct(keys: Ints) -> Ints:
    keys.sort()
    return keys[np.diff(keys, prepend=NONE) > 0]


def _number(problems: Sequence[Problem]) -> _Vertices:
    rows, total = _number_side([problem.left for problem in problems], 0)
    if not problems[0].two_sided:
        return _Vertices(rows, rows, total)
    return _Vertices(rows, *_number_side([problem.right for problem in problems], total))


def _number_side(sides: Sequence[Ids], first: int) -> tuple[list[Ints], int]:
    """Number one side's vertices from `first` on. Also return the first number left unused."""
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
    stages: Sequence[tuple[Problem, SolvedStage]],
    vertices: _Vertices,
    keys: Ints,
    held: Ints | None,
    penalty: float,
    unit: float,
) -> StagedProgram:
    """Build the program on the edges in `keys`. `held` has the previous matching's keys."""
    edges = vertices.edges(keys)
    slacks = np.full((len(stages), len(keys)), np.inf)
    demands, headroom = np.zeros((2, len(stages), vertices.total))
    penalties = _penalties([problem for problem, _ in stages], vertices, edges, penalty, unit)
    for k, (problem, solved) in enumerate(stages):
        if not k or not vertices.same_as_before(k):
            present, pairs = vertices.pairs(k, edges)
        following = stages[min(k + 1, len(stages) - 1)][0]
        fees = _fees(problem, following, pairs, first=not k and held is None)
        slacks[k, present] = _slacks(problem, solved, pairs) / unit
        if fees is not None:
            slacks[k, present] += fees * penalties[present]
        numbers = (vertices.rows[k], vertices.cols[k])
        for side, (demand, room) in zip(numbers, _sides(problem, solved), strict=False):
            demands[k, side], headroom[k, side] = demand, room / unit
        if problem.rules.pins.size:
            _pin(
                slacks[k], edges, vertices.keys(k, problem.rules.pins), keys, demands[k], penalties
            )
    slacks[~np.isfinite(slacks)] = np.inf
    shares = np.ones(len(keys)) if held is None else np.zeros(len(keys))
    if held is not None:
        shares[np.searchsorted(keys, held)] = 1
    return StagedProgram(*edges, slacks, demands, np.fmax(headroom, 0), shares, penalties)


def _penalties(
    problems: Sequence[Problem], vertices: _Vertices, edges: Pairs, penalty: float, unit: float
) -> Floats:
    """Return each edge's penalty in units. The first stage that gives its ends any decides."""
    penalties = np.full(edges.size, penalty / unit)
    for k, problem in reversed(list(enumerate(problems))):
        if problem.rules.penalties is not None:
            present, pairs = vertices.pairs(k, edges)
            penalties[present] = stage_charges(problem, penalty).rebates(pairs) / unit
    return penalties.clip(max=tuning.LARGEST_PENALTY)


def _slacks(problem: Problem, solved: SolvedStage, pairs: Pairs) -> Floats:
    """Return what each pair costs above its ends' duals."""
    return problem.graph.at(*pairs) - solved.row_duals[pairs.rows] - solved.col_duals[pairs.cols]


def _fees(problem: Problem, following: Problem, pairs: Pairs, first: bool) -> ByRow | None:
    """Return what each pair pays if it is kept from the stage before, as a share of its penalty.

    The program charges new pairs the rest. A charge on every pair matters only where the number
    of pairs is free, and is otherwise None.
    """
    kept = stage_charges(problem.alone(), 1.0, first).kept
    if problem.reassignments:
        return kept + onward(problem, following.alone(), 1.0).stakes(pairs)
    return kept if problem.coverage == "optional" else None


def _sides(problem: Problem, solved: SolvedStage) -> list[tuple[Ints, Floats]]:
    """Return the demands and the headroom of rows and of columns, or of nodes alone.

    A vertex's demand is how many pairs it can hold. Its headroom is how far its dual can rise
    before it is cheaper to leave it unmatched.
    """
    _, pairs, _, row_duals, col_duals = solved
    gain, row_gains, col_gains = pair_gains(problem, stage_charges(problem.alone()))
    row_duals = row_duals if row_gains is None else row_duals - row_gains
    col_duals = col_duals if col_gains is None else col_duals - col_gains
    ones = np.ones(len(col_duals), np.int64)
    if not problem.two_sided:
        cap = None if gain is None else gain / 2
        return [(ones, _headroom(row_duals, np.concatenate(pairs), ones, cap))]
    room = problem.rules.capacities
    room = np.ones(len(row_duals), np.int64) if room is None else room
    top = float(col_duals.max()) if len(col_duals) else 0.0
    row_cap, col_cap = (None, None) if gain is None else (gain - top, top)
    return [
        (room, _headroom(row_duals, pairs.rows, room, row_cap)),
        (ones, _headroom(col_duals, pairs.cols, ones, col_cap)),
    ]


def _headroom(duals: Floats, ends: Ints, room: Ints, cap: float | None) -> Floats:
    if cap is not None:
        return cap - duals
    if len(ends) == room.sum():
        return np.full(len(duals), np.inf)
    unfilled = np.bincount(ends, minlength=len(duals)) < room
    return np.where(unfilled, 0.0, duals[unfilled].max() - duals)


def _pin(
    slacks: Floats, edges: Pairs, pins: Ints, keys: Ints, demands: Floats, penalties: Floats
) -> None:
    """Make pinned pairs worth more than any change, and forbid others at the ends they fill."""
    pinned = np.searchsorted(keys, pins)
    full = np.bincount(np.concatenate(edges.take(pinned)), minlength=len(demands)) >= demands
    slacks[full[edges.rows] | full[edges.cols]] = np.inf
    slacks[pinned] = -2.0 * np.maximum(penalties[pinned], 1.0)


def _start(program: StagedProgram, chosen: Sequence[Ints]) -> StagedIterate:
    """Return the first iterate: each stage's own optimum, with multipliers of half a penalty."""
    stages, edges = program.slacks.shape
    shares, fees = np.zeros((stages, edges)), np.full((stages + 1, edges), program.penalties / 2)
    for stage, pairs in enumerate(chosen):
        shares[stage, pairs] = 1
    fees[0], fees[-1] = (1 - program.held) * program.penalties, 0
    return StagedIterate(shares, fees, np.zeros_like(program.demands))
