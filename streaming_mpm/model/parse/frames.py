"""Write a pandas frame as a stage message. Only the frame's own methods are used, not pandas."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from streaming_mpm.model.arrays import NONE, Floats
from streaming_mpm.model.errors import StageError, errors_at, show, show_some, unknown
from streaming_mpm.model.parse.column_names import is_summary, rank, words
from streaming_mpm.model.parse.id_lists import as_whole_number
from streaming_mpm.model.parse.numbers import read_numbers


def warn_of_lost_labels(frame: Any, sides: Sequence[Any], advice: str) -> None:
    """Warn if a frame's axes have labels, and `sides` gives no ids or lists those out of order."""
    for labels, ids in zip(frame.axes, sides, strict=False):
        listed = labels.tolist()
        if ids is None:
            is_lost = listed != list(range(len(listed)))
        else:  # An iterator cannot be looked at without using it up.
            given = list(map(str, ids)) if hasattr(ids, "__len__") else []
            named = list(map(str, listed))
            is_numbered = listed == list(range(len(listed)))
            is_lost = not is_numbered and given != named and set(given) == set(named)
        if is_lost:
            problem = f"the frame's labels {show_some(listed)} are not used, only its order"
            warnings.warn(f"{problem}; {advice}", stacklevel=3)
            return


def frame_message(
    frame: Any, given: Mapping[str, Hashable], general: bool | None
) -> dict[str, Any]:
    """Return a frame's ids and costs. `given` has the column of each role, or None."""
    if not hasattr(frame, "iloc"):
        raise StageError("bad_form", f"expected a pandas DataFrame, not {show(frame)}")
    if frame.ndim == 1:
        frame = frame.to_frame("cost")
    given = {role: name for role, name in given.items() if name is not None}
    if frame.index.nlevels > 1:
        names = [name or f"level_{k}" for k, name in enumerate(frame.index.names)]
        is_pair = len(names) == 2 and frame.shape[1] == 1
        frame = frame.reset_index(names=names, allow_duplicates=True)
        if is_pair and not given:
            given = {"cost": frame.columns[2]}
            if not _end_roles(frame, given):
                given |= {"worker": names[0], "task": names[1]}
        elif not given and not _end_roles(frame, given):
            raise _several_stages(f"the index has the levels {show_some(names)}")
    elif frame.index.name is not None and (given or _has_cost_column(frame)):
        frame = frame.reset_index(drop=frame.index.name in frame.columns)
    roles = _end_roles(frame, given)
    if roles or given or _has_cost_column(frame):
        is_general = roles == ("first", "second") if general is None else general
        return _edges(frame, given, roles or ("worker", "task"), is_general)
    return _matrix(frame, general)


def _candidates(frame: Any, role: str, given: Mapping[str, Hashable]) -> list[int]:
    """Return the positions of the columns that fit a role best."""
    names = frame.columns.tolist()
    if role in given:
        return [k for k, name in enumerate(names) if name == given[role]]
    free = [
        k for k, name in enumerate(names) if isinstance(name, str) and name not in given.values()
    ]
    ranks = {k: found for k in free if (found := rank(names[k], role)) is not None}
    best = min(ranks.values(), default=None)
    return [k for k, found in ranks.items() if found == best]


def _column(frame: Any, role: str, given: Mapping[str, Hashable]) -> Any:
    found, names = _candidates(frame, role, given), frame.columns.tolist()
    if len(found) == 1:
        return frame.iloc[:, found[0]]
    keyword = {"first": "worker", "second": "task"}.get(role, role)
    if found:
        problem = f"the columns {show_some([names[k] for k in found])} could each be the {keyword}"
        raise StageError("ambiguous", f"{problem}; choose one with {keyword}=")
    if role in given and names:
        raise StageError("bad_table", f"{role}=: {unknown('column', given[role], map(str, names))}")
    problem = f"no column for the {keyword} among {show_some(names)}"
    raise StageError("bad_table", f"{problem}; name it with {keyword}=")


def _end_roles(frame: Any, given: Mapping[str, Hashable]) -> tuple[str, str] | None:
    """Return the roles of the two ends if the frame is a table of edges, and None for a matrix.

    The tasks of a matrix may have such names as depot, a and b, but its rows then have labels.
    """
    if given.keys() & {"worker", "task"}:
        return "worker", "task"
    for roles in ("worker", "task"), ("first", "second"):
        firsts, seconds = (_candidates(frame, role, given) for role in roles)
        if not firsts or not seconds:
            continue
        name = frame.columns[firsts[0]]
        has_text = any(frame.dtypes.iloc[k].kind not in "fiu" for k in (firsts[0], seconds[0]))
        if given or has_text or name.lower() == "worker":
            return roles
        if (_has_cost_column(frame) or name.lower() not in ("a", "i")) and not _has_row_labels(
            frame
        ):
            return roles
    return None


def _has_cost_column(frame: Any) -> bool:
    """Say whether a column is named for costs. Beside row labels, `distance` may be a task."""
    names = (frame.columns[k] for k in _candidates(frame, "cost", {}))
    is_labelled = _has_row_labels(frame)
    return any(rank(name, "cost") == 0 if is_labelled else len(name) > 1 for name in names)


def _has_row_labels(frame: Any) -> bool:
    return bool(frame.index.name is not None or frame.index.dtype.kind not in "iu")


def _edges(
    frame: Any, given: Mapping[str, Hashable], roles: tuple[str, str], general: bool
) -> dict[str, Any]:
    """Read a row for each pair. One with a single end and no cost lists a vertex."""
    ends = [_column(frame, role, given) for role in roles]
    costs = _costs(_column(frame, "cost", given))
    for k in _candidates(frame, "stage", given):
        if frame.iloc[:, k].nunique() > 1 and (not given or rank(frame.columns[k], "stage") == 1):
            raise _several_stages(f"the column {show(frame.columns[k])} has several values")
    priced = ~np.isnan(costs)
    sides, positions = [], []
    index: dict[Any, int] = {}
    for end in ends:
        codes, labels = end.factorize()
        for row in frame.index[priced & (codes == NONE)]:
            problem = f"row {show(row)} has a cost, but no {show(end.name)}"
            raise StageError("bad_id", problem)
        index = index if general else {}
        places = [index.setdefault(label, len(index)) for label in _ids(labels)]
        positions.append(np.array(places, np.int64)[codes[priced]])
        sides.append(list(index))
    edges = {"rows": positions[0], "columns": positions[1], "costs": costs[priced]}
    named = {"nodes": sides[1]} if general else {"workers": sides[0], "tasks": sides[1]}
    return {**named, "edges": edges}


def _matrix(frame: Any, general: bool | None) -> dict[str, Any]:
    while frame.columns.nlevels > 1:  # A pivot with no `values` puts the cost's name on top.
        if frame.columns.get_level_values(0).nunique() > 1:
            raise StageError(
                "bad_shape", "the columns have several levels; select one of the first"
            )
        frame = frame.droplevel(0, axis=1)
    frame = _without_summaries(frame)
    workers, tasks = _ids(frame.index), _ids(frame.columns)
    if not _has_row_labels(frame):
        for name in filter(_names_the_rows, tasks):
            advice = (
                f"use frame.set_index({show(name)}), or name the worker=, task= and cost= columns"
            )
            raise StageError("bad_table", f"the column {show(name)} holds ids, not costs; {advice}")
    if all(dtype.kind in "fiu" for dtype in set(frame.dtypes)):
        costs = frame.to_numpy(np.float64, copy=True, na_value=np.nan)
    else:
        costs = np.column_stack([_costs(cells) for _, cells in frame.items()])
    has_same_labels = len(workers) == len(tasks) and set(workers) == set(tasks)
    sides = {"workers": workers, "tasks": tasks}
    if general:
        if not has_same_labels:
            raise StageError("bad_shape", "a general matrix needs the same labels on both sides")
        position = {name: k for k, name in enumerate(tasks)}
        sides, costs = {"nodes": workers}, costs[:, [position[name] for name in workers]]
        costs = np.where(np.isnan(costs), costs.T, costs)
        np.fill_diagonal(costs, 0)
    elif general is None and workers == tasks and _has_row_labels(frame) and _are_distances(costs):
        problem = "the frame looks like distances within one set, but is read as workers and tasks"
        warnings.warn(f"{problem}; give general=True or general=False", stacklevel=4)
    absent = np.isnan(costs)
    return {**sides, "costs": np.ma.MaskedArray(costs, absent) if absent.any() else costs}


def _are_distances(costs: Floats) -> bool:
    return (
        len(costs) > 1 and not np.nan_to_num(costs.diagonal()).any() and not (costs < costs.T).any()
    )


def _names_the_rows(name: Any) -> bool:
    parts = words(name) if isinstance(name, str) else ()
    return parts[-1:] == ("id",) or parts in (("worker",), ("node",), ("stage",), ("unnamed", "0"))


def _without_summaries(frame: Any) -> Any:
    """Drop the totals and averages. `pivot_table` calls its last row and column "All"."""
    rows, columns = (axis.tolist() for axis in frame.axes)
    margins = ["All"] if rows[-1:] == columns[-1:] == ["All"] else []
    kept = [
        [not (isinstance(name, str) and (is_summary(name) or name in margins)) for name in names]
        for names in (rows, columns)
    ]
    dropped = [
        name for name, keep in zip(rows + columns, kept[0] + kept[1], strict=True) if not keep
    ]
    if not dropped:
        return frame
    warnings.warn(f"left out {show_some(dropped)} of the frame, as summaries", stacklevel=5)
    return frame.iloc[kept[0], kept[1]]


def _costs(cells: Any) -> Floats:
    """Read a column, with NaN for a missing value."""
    if cells.dtype.kind in "fiu":
        return np.asarray(cells.to_numpy(np.float64, na_value=np.nan))
    values = [np.nan if absent else cell for cell, absent in zip(cells, cells.isna(), strict=True)]
    for cell in (value for value in values if isinstance(value, str)):
        raise StageError(
            "bad_number",
            f"the column {show(cells.name)} holds text such as {show(cell)}; drop it if it holds "
            "remarks, make it the index with set_index if it names the workers, or convert it to "
            "numbers. For a table of edges, name the worker=, task= and cost= columns",
        )
    with errors_at(f"the column {show(cells.name)}"):
        return read_numbers(values, "row {}")[0]


def _ids(labels: Any) -> list[Any]:
    """Return labels as ids. A missing value turns a column of integers into floats."""
    whole = [as_whole_number(label) for label in labels]
    return [label if n is None else n for label, n in zip(labels, whole, strict=True)]


def _several_stages(sign: str) -> StageError:
    advice = "make a stage of each group of frame.groupby(…), or drop it"
    return StageError("bad_table", f"the frame seems to hold several stages, as {sign}; {advice}")
