"""Read a stage's dispatch rules: pins, capacities, prices and the pairs in force."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Ints, Pairs
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.ids import Id, Ids
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.model.parse.edge_lists import locate, read_columns
from streaming_mpm.model.parse.id_lists import is_integer, read_id
from streaming_mpm.model.parse.prices import (
    read_by_id,
    read_penalties,
    read_unmatched_costs,
    write_prices,
)
from streaming_mpm.model.problem import NO_RULES, Problem, Rules
from streaming_mpm.model.settings import is_price

RULE_KEYS = ("pins", "capacities", "unmatched_cost", "penalties", "unmatched_costs", "current")


def read_rules(message: Mapping[str, Any], left: Ids, right: Ids, limits: Limits) -> Rules:
    if message.keys().isdisjoint(RULE_KEYS):
        return NO_RULES
    price = message.get("unmatched_cost", 0.0)
    if not is_price(price):
        raise StageError("bad_field", f"unmatched_cost must be a number ≥ 0, not {show(price)}")
    rules: dict[str, Any] = {"unmatched_cost": float(price)}
    with_capacity = NO_PAIRS.rows
    if "capacities" in message:
        with_capacity, rules["capacities"] = _read_capacities(
            message["capacities"], left, right, limits
        )
    if "pins" in message:
        rules["pins"] = _read_pins(message["pins"], left, right, limits)
        _check_room(rules["pins"], rules.get("capacities"), left, right)
    if "penalties" in message:
        rules["penalties"] = read_penalties(message["penalties"], left, right, limits)
    if "unmatched_costs" in message:
        given = message["unmatched_costs"]
        rules["unmatched_costs"] = read_unmatched_costs(given, float(price), left, right, limits)
    if "current" in message:
        rules["current"] = _read_current(message["current"], with_capacity, left, right, limits)
    return Rules(**rules)


def write_rules(rules: Rules, left: Ids, right: Ids) -> dict[str, Any]:
    """Return the keys of a message that `read_rules` reads back as `rules`."""
    message: dict[str, Any] = {}
    if rules.pins.size:
        message["pins"] = _named(rules.pins, left, right)
    capacities = np.ones(len(left), np.int64) if rules.capacities is None else rules.capacities
    is_listed = capacities != 1
    if rules.current is not None:
        message["current"] = _named(rules.current, left, right)
        is_listed |= np.bincount(rules.current.rows, minlength=len(left)) > 1
    if is_listed.any():
        message["capacities"] = [[left[i], int(capacities[i])] for i in np.flatnonzero(is_listed)]
    if rules.unmatched_cost:
        message["unmatched_cost"] = rules.unmatched_cost
    return message | write_prices(rules, left, right)


def _named(pairs: Pairs, left: Ids, right: Ids) -> list[list[Id]]:
    return [[left[i], right[j]] for i, j in zip(*pairs, strict=True)]


def check_rules(problem: Problem) -> None:
    """Refuse rules that do not fit the feed's coverage or objective."""
    pins = problem.rules.pins
    if problem.rules.unmatched_cost and problem.coverage != "optional":
        raise StageError(
            "bad_rule",
            f"unmatched_cost needs coverage 'optional'; under '{problem.coverage}' the number "
            "of pairs is fixed",
        )
    if not pins.size:
        return
    for k in np.flatnonzero(problem.graph.at(*pins) == np.inf):
        raise StageError(
            "bad_rule",
            f"pins holds {show(problem.left[pins.rows[k]])} and "
            f"{show(problem.right[pins.cols[k]])}, a forbidden pair; give it a cost or unpin it",
        )


def read_pair(pair: Any, left: Ids, right: Ids) -> Pairs:
    """Return one pair of ids by position, as a list of one."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise StageError("bad_field", f"pair must hold two ids, not {show(pair)}")
    positions = []
    for end, ids, side in zip(pair, (left, right), ("workers", "tasks"), strict=True):
        positions.append(ids.find([read_id(end, "pair", DEFAULT_LIMITS)]))
        if positions[-1][0] == NONE:
            among = "nodes" if left is right else side
            raise StageError("unknown_id", f"pair names {show(end)}, not among the {among}")
    found = Pairs(*positions)
    return found.upper() if left is right else found


def _read_pairs(listed: Any, field: str, limits: Limits) -> list[Any]:
    """Return the two columns of a list of pairs, or of a frame that has just those."""
    if hasattr(listed, "itertuples"):
        listed = list(listed.itertuples(index=False, name=None))
    return read_columns(listed, field, ("u", "v"), limits)


def _read_pins(listed: Any, left: Ids, right: Ids, limits: Limits) -> Pairs:
    firsts, seconds = _read_pairs(listed, "pins", limits)
    if not len(firsts):
        return NO_PAIRS
    pins = locate(firsts, seconds, left, right, "pins")
    rows, cols = pins.upper() if left is right else pins
    return Pairs(*np.divmod(np.unique(rows * len(right) + cols), len(right)))


def _read_current(listed: Any, with_capacity: Ints, left: Ids, right: Ids, limits: Limits) -> Pairs:
    """Read the pairs in force. A worker `with_capacity` may be in any number, even too many."""
    ends = [
        column.tolist() if isinstance(column, np.ndarray) else column
        for column in _read_pairs(listed, "current", limits)
    ]
    pairs = Pairs(*map(Ids.find, (left, right), ends))
    places = np.flatnonzero((pairs.rows | pairs.cols) >= 0)
    if len(pairs.rows) and not len(places):
        _warn_if_misnamed(ends[0][0], ends[1][0], left, right)
    pairs = pairs.take(places)
    if left is right:
        _check_once(np.column_stack(pairs).ravel(), places.repeat(2), left)
        return pairs.upper().sorted()
    holds_one = ~np.isin(pairs.rows, with_capacity)
    _check_once(pairs.rows[holds_one], places[holds_one], left, "; only capacities allow that")
    _check_once(pairs.cols, places, right)
    return pairs.sorted()


def _warn_if_misnamed(first: Id, second: Id, left: Ids, right: Ids) -> None:
    """Warn of a slip in a pair of `current`. It cannot be refused, since its ends may have left."""
    rows, cols = ({str(name) for name in ids.values} for ids in (left, right))
    if str(first) in rows and str(second) in cols:
        cause = "the id 7 is not the id '7'"
    elif str(second) in rows and str(first) in cols and rows.isdisjoint(cols):
        cause = "the worker comes first in a pair"
    else:
        return
    warnings.warn(f"every pair of current is ignored, as not in the stage; {cause}", stacklevel=6)


def _check_once(ends: Ints, places: Ints, ids: Ids, advice: str = "") -> None:
    """Refuse a vertex that is among `ends` twice. `places` says where each is in `current`."""
    for vertex in np.flatnonzero(np.bincount(ends) > 1):
        first, second = places[ends == vertex][:2]
        raise StageError(
            "duplicate_id",
            f"current names {show(ids[vertex])} twice, at current[{first}] and current[{second}]"
            + advice,
        )


def _read_capacities(given: Any, left: Ids, right: Ids, limits: Limits) -> tuple[Ints, Ints | None]:
    """Return the workers that are named, and every worker's capacity or, if all are 1, None."""
    if left is right and isinstance(given, Mapping | list) and given:
        raise StageError("bad_rule", "capacities need workers and tasks; this stage has nodes")
    named, counts = read_by_id(given, "capacities", left, "workers", "counts", limits)
    capacities = np.ones(len(left), np.int64)
    for worker, count in zip(named, counts, strict=True):
        if not is_integer(count) or count < 0:
            raise StageError(
                "bad_field",
                f"capacities[{show(left[worker])}] must be an integer ≥ 0, not {show(count)}",
            )
        # A worker cannot hold more tasks than there are. The capacity is cut to one more than that,
        # so that `strict` coverage still sees that it cannot be filled.
        capacities[worker] = min(count, len(right) + 1)
    if (capacities == 1).all():
        return named, None
    if len(left) * len(right) > limits.edges:  # Then a worker is copied for each task it can hold.
        limits.check("vertices", int(capacities.sum()) + len(right), "capacities")
    return named, capacities


def _check_room(pins: Pairs, capacities: Ints | None, left: Ids, right: Ids) -> None:
    sides: list[tuple[Ids, Ints, Ints | int]] = (
        [(left, np.concatenate(pins), 1)]
        if left is right
        else [(left, pins.rows, 1 if capacities is None else capacities), (right, pins.cols, 1)]
    )
    for ids, ends, room in sides:
        for k in np.flatnonzero(np.bincount(ends, minlength=len(ids)) > room):
            raise StageError("bad_rule", f"pins gives {show(ids[k])} more pairs than it can hold")
