"""Read a stage's dispatch rules: pins, capacities and the price of staying unmatched."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Ints, Pairs
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.ids import Id, Ids
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.edge_lists import locate, read_columns
from streaming_mpm.model.parse.id_lists import is_integer, read_id
from streaming_mpm.model.problem import NO_RULES, Problem, Rules
from streaming_mpm.model.settings import is_price

RULE_KEYS = ("pins", "capacities", "unmatched_cost")


def read_rules(message: Mapping[str, Any], left: Ids, right: Ids, limits: Limits) -> Rules:
    if message.keys().isdisjoint(RULE_KEYS):
        return NO_RULES
    price = message.get("unmatched_cost", 0.0)
    if not is_price(price):
        raise StageError("bad_field", f"unmatched_cost must be a number ≥ 0, not {show(price)}")
    capacities = _read_capacities(message.get("capacities", {}), left, right, limits)
    pins = _read_pins(message.get("pins", ()), left, right, limits)
    _check_room(pins, capacities, left, right)
    return Rules(pins, capacities, float(price))


def write_rules(rules: Rules, left: Ids, right: Ids) -> dict[str, Any]:
    """Return the keys of a message that `read_rules` reads back as `rules`."""
    message: dict[str, Any] = {}
    if rules.pins.size:
        message["pins"] = [[left[i], right[j]] for i, j in zip(*rules.pins, strict=True)]
    if rules.capacities is not None:
        unusual = np.flatnonzero(rules.capacities != 1)
        message["capacities"] = [[left[i], int(rules.capacities[i])] for i in unusual]
    if rules.unmatched_cost:
        message["unmatched_cost"] = rules.unmatched_cost
    return message


def check_rules(problem: Problem) -> None:
    """Refuse rules that do not fit the feed's coverage or objective."""
    pins, _, unmatched_cost = problem.rules
    if unmatched_cost and problem.coverage != "optional":
        raise StageError(
            "bad_rule",
            f"unmatched_cost needs coverage 'optional'; under '{problem.coverage}' the number "
            "of pairs is fixed",
        )
    for k in np.flatnonzero(problem.graph.at(*pins) == np.inf):
        raise StageError(
            "bad_rule",
            f"pins holds {show(problem.left[pins.rows[k]])} and "
            f"{show(problem.right[pins.cols[k]])}, a forbidden pair; give it a cost or unpin it",
        )


def _read_pins(listed: Any, left: Ids, right: Ids, limits: Limits) -> Pairs:
    firsts, seconds = read_columns(listed, "pins", ("u", "v"), limits)
    if not len(firsts):
        return NO_PAIRS
    pins = locate(firsts, seconds, left, right, "pins")
    rows, cols = pins.upper() if left is right else pins
    return Pairs(*np.divmod(np.unique(rows * len(right) + cols), len(right)))


def _read_capacities(given: Any, left: Ids, right: Ids, limits: Limits) -> Ints | None:
    """Read a map from worker to capacity, or a list of [worker, capacity]."""
    items = list(given.items()) if isinstance(given, Mapping) else given
    if not isinstance(items, list) or not all(
        isinstance(item, list | tuple) and len(item) == 2 for item in items
    ):
        raise StageError("bad_field", f"capacities must map workers to counts, not {show(given)}")
    if items and left is right:
        raise StageError("bad_rule", "capacities need workers and tasks; this stage has nodes")
    capacities = np.ones(len(left), np.int64)
    for worker, count in items:
        if not is_integer(count) or count < 0:
            raise StageError(
                "bad_field",
                f"capacities[{show(worker)}] must be an integer ≥ 0, not {show(count)}",
            )
        # A worker cannot hold more tasks than there are. The capacity is cut to one more than that,
        # so that `strict` coverage still sees that it cannot be filled.
        position = _worker(read_id(worker, "capacities", limits), left)
        capacities[position] = min(count, len(right) + 1)
    if (capacities == 1).all():
        return None
    limits.check("vertices", int(capacities.sum()) + len(right), "capacities")
    return capacities


def _worker(name: Id, workers: Ids) -> int:
    """Return a worker's position. JSON keys are always strings, so "7" also names worker 7."""
    position = workers.index.get(name, NONE)
    if position == NONE and isinstance(name, str) and name.removeprefix("-").isdecimal():
        position = workers.index.get(int(name), NONE) if len(name) <= 20 else NONE
    if position == NONE:
        raise StageError("unknown_id", f"capacities names {show(name)}, not among the workers")
    return position


def _check_room(pins: Pairs, capacities: Ints | None, left: Ids, right: Ids) -> None:
    sides: list[tuple[Ids, Ints, Ints | int]] = (
        [(left, np.concatenate(pins), 1)]
        if left is right
        else [(left, pins.rows, 1 if capacities is None else capacities), (right, pins.cols, 1)]
    )
    for ids, ends, room in sides:
        for k in np.flatnonzero(np.bincount(ends, minlength=len(ids)) > room):
            raise StageError("bad_rule", f"pins gives {show(ids[k])} more pairs than it can hold")
