"""Turn a stage's costs, as given, into costs to minimise, and refuse those that make no sense."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from streaming_mpm.model.arrays import Floats
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.graphs import Edges, Graph, MatrixGraph, PointGraph
from streaming_mpm.model.parse.forms import Form
from streaming_mpm.model.problem import Problem

_SYMMETRY_TOLERANCE = 1e-9
"""Distance matrices from other libraries can differ in the last digits across the diagonal."""
_UNTILED_ROWS, _TILE = 2048, 128
"""A matrix with more rows outgrows the processor's cache, and is quicker to compare with its
transpose in square tiles. Smaller tiles fit the cache better, but need more calls into NumPy."""


def oriented(form: Form, maximise: bool) -> Graph:
    """Return the graph to minimise. Its costs are checked, unless it is a two-sided matrix."""
    given = form.graph
    if isinstance(given, MatrixGraph):
        matrix = _negated(given.matrix, form) if maximise else given.matrix
        if not given.two_sided:
            matrix = _symmetric(matrix if maximise else matrix.copy(), form, maximise)
        return given if matrix is given.matrix else MatrixGraph(matrix, given.two_sided)
    version = given.version.negated() if given.version and maximise else given.version
    if isinstance(given, PointGraph):
        return given.negated().with_version(version, given) if maximise else given
    if given.buffer is not None and form.non_finite is not None:
        rows, cols, costs = form.non_finite
        _check_edges(Edges(rows, cols, -costs if maximise else costs), form, maximise)
        if not maximise:
            return given
        costs = given.buffer.negated(len(given.costs))
        return replace(given, costs=costs).with_version(version, given)
    graph = replace(given, costs=_negated(given.costs, form)) if maximise else given
    if not np.isfinite(graph.costs).all():
        _check_edges(graph.edges(), form, maximise)
        graph = graph.finite()
    return given if graph is given else graph.with_version(version)


def _negated(costs: Floats, form: Form) -> Floats:
    """Return the costs negated, except that nulls still forbid their pairs."""
    negated = -costs
    if form.nulls is not None:
        negated[form.nulls] = np.inf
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


def _check_edges(edges: Edges, form: Form, maximise: bool) -> None:
    for k in np.flatnonzero(~(edges.costs > -np.inf)):
        _refuse("edges", form, edges.rows[k], edges.cols[k], edges.costs[k], maximise)


def _symmetric(matrix: Floats, form: Form, maximise: bool) -> Floats:
    """Check a general matrix, and make it exactly symmetric in place, from its upper half."""
    from scipy.linalg import issymmetric

    np.fill_diagonal(matrix, np.inf)
    _check_matrix(matrix, form, maximise)
    if len(matrix) <= _UNTILED_ROWS and issymmetric(matrix):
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
