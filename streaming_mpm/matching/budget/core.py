"""Cut a small stage out of a large one. The pairs outside it stay as they are."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.budget.relaxation import PricedStage
from streaming_mpm.matching.trails import trails_between
from streaming_mpm.model.arrays import NONE, Flags, Ints, Pairs
from streaming_mpm.model.graphs import MatrixGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.objective import unmatched_costs
from streaming_mpm.model.problem import Problem, Rules

CORE_VERTICES = 128
"""A core is built around at most this many vertices. More can find more moves, but each solve takes
longer. A stage of 64 a side is then searched whole."""


class Core(NamedTuple):
    stage: PricedStage
    """Its costs are a matrix, with the discounts taken off."""
    rows: Ints
    cols: Ints
    """These give the position in the whole stage of each row and of each column."""
    fixed: Pairs
    """These pairs of the whole stage are outside the core."""
    is_whole: bool

    def expanded(self, pairs: Pairs) -> Pairs:
        """Return the matching of the whole stage that has these pairs in the core."""
        return self.fixed.joined(Pairs(self.rows[pairs.rows], self.cols[pairs.cols]))


def cut_core(stage: PricedStage, held: Pairs, others: Iterable[Pairs]) -> tuple[Core, Pairs]:
    """Return a core around where `others` differ from `held`, and the pairs of `held` in it."""
    problem, offset = stage.problem, stage.problem.col_offset
    inside, room = _contested(problem, held, others), problem.capacities()
    is_free = inside[held.cols + offset] | (inside[held.rows] & (room[held.rows] == 1))
    free, fixed = held.take(is_free), held.take(~is_free)
    inside[free.rows] = inside[free.cols + offset] = True
    rows, cols = np.flatnonzero(inside[: len(problem.left)]), np.flatnonzero(inside[offset:])
    position = np.full(len(inside), NONE)
    position[rows], position[cols + offset] = np.arange(len(rows)), np.arange(len(cols))

    def moved(pairs: Pairs) -> tuple[Pairs, Flags]:
        is_inside = inside[pairs.rows] & inside[pairs.cols + offset]
        kept = pairs.take(is_inside)
        return Pairs(position[kept.rows], position[kept.cols + offset]), is_inside

    matrix = problem.graph.take(rows, cols).dense()
    discounted, is_inside = moved(Pairs(*stage.discounts[:2]))
    for ends in (discounted,) if problem.two_sided else (discounted, discounted[::-1]):
        np.subtract.at(matrix, tuple(ends), stage.discounts.amounts[is_inside])
    rules = _vertex_rules(problem, inside, rows, fixed)
    rules = rules._replace(pins=moved(problem.rules.pins)[0], current=moved(stage.current)[0])
    left = Ids(range(len(rows)))
    right = Ids(range(len(cols))) if problem.two_sided else left
    graph = MatrixGraph(matrix, problem.two_sided)
    small = replace(problem, left=left, right=right, graph=graph, rules=rules)
    core = Core(PricedStage(small, stage.penalty), rows, cols, fixed, bool(inside.all()))
    return core, moved(free)[0]


def _contested(problem: Problem, held: Pairs, others: Iterable[Pairs]) -> Flags:
    """Flag the vertices of the trails from `held` to each of `others` in turn, while they fit."""
    inside = np.zeros(problem.col_offset + len(problem.right), np.bool_)
    if len(inside) <= CORE_VERTICES:
        return ~inside
    for other in others:
        trails = trails_between(problem, held, other)
        lengths = np.bincount(trails.labels)[trails.labels]
        rows, cols = trails.differing.take(np.lexsort((trails.labels, lengths)))
        ends = np.column_stack([rows, cols + problem.col_offset]).ravel()
        wanted = list(dict.fromkeys(ends[~inside[ends]].tolist()))
        inside[wanted[: CORE_VERTICES - np.count_nonzero(inside)]] = True
        if np.count_nonzero(inside) == CORE_VERTICES:
            break
    return inside


def _vertex_rules(problem: Problem, inside: Flags, rows: Ints, fixed: Pairs) -> Rules:
    """Return the capacities and prices of the core's vertices, given the pairs outside it."""
    rules = problem.rules
    if rules.penalties is not None:
        rules = rules._replace(penalties=rules.penalties[rows])
    if rules.surcharges is not None:
        rules = rules._replace(surcharges=rules.surcharges[rows])
    if rules.unmatched_costs is not None or (rules.unmatched_cost and rules.capacities is not None):
        by_row, by_col = unmatched_costs(problem)
        costs = np.append(by_row[: problem.col_offset], by_col)
        costs[fixed.rows] = 0.0
        rules = rules._replace(unmatched_costs=costs[inside])
    if rules.capacities is not None:
        room = rules.capacities - np.bincount(fixed.rows, minlength=len(problem.left))
        rules = rules._replace(capacities=np.minimum(room[rows], np.count_nonzero(inside)))
    return rules
