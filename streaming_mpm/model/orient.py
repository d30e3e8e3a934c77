"""Turn a stage's costs, as given, into costs to minimise, and refuse those that make no sense."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from streaming_mpm.model.arrays import Floats
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, MatrixGraph, PointGraph
from streaming_mpm.model.parse.forms import Form
from streaming_mpm.model.problem import Problem

_SYMMETRY_TOLERANCE = 1e-9
"""Distance matrices from other libraries can differ in the last digits across the diagonal."""
_WHOLE, _TILE = 2048, 128
"""A larger matrix outgrows the cache, and is quicker to compare in tiles."""


def oriented(form: Form, maximise: bool) -> Graph:
    """The graph to minimise. A two-sided matrix is left for `check_costs`; others are checked."""
    given = form.graph
    if isinstance(given, EdgeGraph) and given.notes.unchecked is not None:
        rows, cols, costs = given.notes.unchecked
        _check_edges(Edges(rows, cols, -costs if maximise else costs), form, maximise)
        graph: Graph = _negated_delta(given) if maximise else given
    elif isinstance(graph := _negated(form) if maximise else given, EdgeGraph):
        graph = _finite_edges(graph, form, maximise)
    elif isinstance(graph, MatrixGraph) and not graph.two_sided:
        matrix = graph.matrix if maximise else graph.matrix.copy()
        return MatrixGraph(_symmetric(matrix, form, maximise), two_sided=False)
    version = given.notes.version
    if version is not None and maximise:
        parent = None if version.parent is None else version.parent + 1
        version = version._replace(id=version.id + 1, parent=parent)
    graph.notes.version = version
    return graph


def _negated(form: Form) -> Graph:
    graph = form.graph
    if isinstance(graph, PointGraph):
        return graph.negated()
    costs = -(graph.matrix if isinstance(graph, MatrixGraph) else graph.costs)
    if form.nulls is not None:
        costs[form.nulls] = np.inf
    return (
        replace(graph, matrix=costs)
        if isinstance(graph, MatrixGraph)
        else replace(graph, costs=costs)
    )


def _negated_delta(graph: EdgeGraph) -> EdgeGraph:
    notes = graph.notes
    assert notes.pool is not None
    negated = notes.negated = replace(graph, costs=notes.pool.negated(len(graph.costs)))
    negated.notes.size = notes.size
    if notes.bequest is not None and notes.bequest.is_negated:
        negated.notes.bequest, notes.bequest = notes.bequest, None
    return negated


def check_costs(problem: Problem) -> None:
    """Refuse a two-sided matrix that holds NaN or the wrong infinity."""
    graph = problem.graph
    if isinstance(graph, MatrixGraph) and graph.two_sided:
        _check_matrix(graph.matrix, problem, problem.maximise)


def _check_matrix(matrix: Floats, sides: Form | Problem, maximise: bool) -> None:
    if not matrix.min(initial=np.inf) > -np.inf:
        i, j = np.argwhere(~(matrix > -np.inf))[0]
        _refuse(f"costs[{i}][{j}]", sides, i, j, matrix[i, j], maximise)


def _finite_edges(graph: EdgeGraph, form: Form, maximise: bool) -> EdgeGraph:
    if np.isfinite(graph.costs).all():
        return graph
    _check_edges(graph.edges(), form, maximise)
    return graph.finite()


def _check_edges(edges: Edges, form: Form, maximise: bool) -> None:
    for k in np.flatnonzero(~(edges.costs > -np.inf)):
        _refuse("edges", form, edges.rows[k], edges.cols[k], edges.costs[k], maximise)


def _symmetric(matrix: Floats, form: Form, maximise: bool) -> Floats:
    """Check a general matrix, and make it exactly symmetric, in place: the upper half counts."""
    from scipy.linalg import issymmetric

    np.fill_diagonal(matrix, np.inf)
    _check_matrix(matrix, form, maximise)
    if len(matrix) <= _WHOLE and issymmetric(matrix):
        return matrix
    for top in range(0, len(matrix), _TILE):
        for side in range(top, len(matrix), _TILE):
            upper = matrix[top : top + _TILE, side : side + _TILE]
            lower = matrix[side : side + _TILE, top : top + _TILE].T
            if (upper == lower).all():
                continue
            for i, j in np.argwhere(~np.isclose(upper, lower, _SYMMETRY_TOLERANCE, 0)):
                _refuse_asymmetry(form, top + i, side + j)
            lower[...] = upper if side > top else np.triu(upper) + np.triu(upper, 1).T
    return matrix


def _refuse_asymmetry(form: Form, i: int, j: int) -> NoReturn:
    given = form.graph.dense()
    raise StageError(
        "asymmetric",
        f"costs[{i}][{j}] is {given[i, j]} but costs[{j}][{i}] is {given[j, i]} "
        f"({show(form.left[i])} and {show(form.left[j])}); costs of nodes must be symmetric",
    )


def _refuse(
    where: str, sides: Form | Problem, i: int, j: int, cost: float, maximise: bool
) -> NoReturn:
    wrong, forbids = ("+inf", "-inf") if maximise else ("-inf", "+inf")
    raise StageError(
        "bad_number",
        f"{where}: the cost of {show(sides.left[i])} and {show(sides.right[j])} is "
        f"{'NaN' if np.isnan(cost) else wrong}; give a finite number, or null or {forbids} "
        "to forbid the pair",
    )
