"""Read and write the prices that a stage gives to single vertices."""

import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints
from streaming_mpm.model.errors import StageError, check_keys, show
from streaming_mpm.model.ids import Id, Ids
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.id_lists import read_id_list
from streaming_mpm.model.problem import Rules
from streaming_mpm.model.settings import LARGEST_PRICE, is_price

_FLAGS = {bool, np.bool_}
_LONGEST_INTEGER = 20
"""No 64-bit integer takes more characters."""


def read_penalties(given: Any, left: Ids, right: Ids, limits: Limits) -> Floats | None:
    """Return each row's own penalty or NaN, or None if no row has one."""
    side = "nodes" if left is right else "workers"
    named, prices = _read_prices(given, "penalties", left, side, limits)
    if not len(named):
        return None
    penalties = np.full(len(left), np.nan)
    penalties[named] = prices
    return penalties


def read_unmatched_costs(
    given: Any, default: float, left: Ids, right: Ids, limits: Limits
) -> Floats | None:
    """Return each vertex's unmatched cost, rows before columns, or None if all have `default`."""
    sides = _sides(left, right)
    if not isinstance(given, Mapping):
        raise StageError(
            "bad_field",
            f"unmatched_costs must be a map with {' or '.join(sides)}, not {show(given)}",
        )
    check_keys(given, set(sides), "unmatched_costs")
    costs, first = np.full(sum(map(len, sides.values())), default), 0
    for side, ids in sides.items():
        if given.get(side) is not None:
            named, prices = _read_prices(given[side], f"unmatched_costs.{side}", ids, side, limits)
            costs[first:][named] = prices
        first += len(ids)
    return costs if np.count_nonzero(costs != default) else None


def write_prices(rules: Rules, left: Ids, right: Ids) -> dict[str, Any]:
    """Return `penalties` and `unmatched_costs` as the keys of a message."""
    message: dict[str, Any] = {}
    if rules.penalties is not None:
        message["penalties"] = _listed(left, rules.penalties, ~np.isnan(rules.penalties))
    if rules.unmatched_costs is not None:
        parts = np.split(rules.unmatched_costs, [len(left)])
        message["unmatched_costs"] = {
            side: _listed(ids, costs, costs != rules.unmatched_cost)
            for (side, ids), costs in zip(_sides(left, right).items(), parts, strict=False)
        }
    return message


def read_by_id(
    given: Any, field: str, ids: Ids, side: str, what: str, limits: Limits
) -> tuple[Ints, Sequence[Any]]:
    """Read a map or series by id, or a list of [id, value]. Return positions and values."""
    if isinstance(given, Mapping):
        names, values = tuple(given), list(given.values())
    elif hasattr(given, "iloc") and given.ndim == 1:  # This is a pandas series.
        names, values = tuple(given.index.tolist()), given.tolist()
    elif isinstance(given, list | tuple) and all(
        isinstance(item, list | tuple) and len(item) == 2 for item in given
    ):
        names, values = tuple(item[0] for item in given), [item[1] for item in given]
    else:
        raise StageError("bad_field", f"{field} must map {side} to {what}, not {show(given)}")
    if isinstance(given, Mapping) and _are_all_in_order(names, ids):
        return np.arange(len(ids)), values
    if not set(map(type, names)) <= {str, int}:
        names = tuple(read_id_list(names, field, limits))
    positions = ids.find(names)
    if len(missing := np.flatnonzero(positions == NONE)):
        positions[missing] = ids.find([_as_integer(names[k]) for k in missing.tolist()])
        for k in missing[positions[missing] == NONE]:
            raise StageError("unknown_id", f"{field} names {show(names[k])}, not among the {side}")
    return positions, values


def _are_all_in_order(keys: tuple[Any, ...], ids: Ids) -> bool:
    """Say whether a map's keys are the side's ids in their order, which spares looking them up."""
    if len(keys) != len(ids):
        return False
    return keys == tuple(ids.values) or keys == tuple(map(str, ids.values))


def _as_integer(name: Id) -> Id:
    """JSON keys are always strings, so "7" also names the vertex 7."""
    if isinstance(name, str) and len(name) <= _LONGEST_INTEGER:
        return int(name) if name.removeprefix("-").isdecimal() else name
    return name


def _read_prices(
    given: Any, field: str, ids: Ids, side: str, limits: Limits
) -> tuple[Ints, Floats]:
    named, values = read_by_id(given, field, ids, side, "numbers", limits)
    if np.count_nonzero(named[1:] <= named[:-1]):
        for vertex in np.flatnonzero(np.bincount(named) > 1):
            raise StageError("duplicate_id", f"{field} names {show(ids[vertex])} twice")
    if (prices := _plain_prices(values)) is not None:
        return named, prices
    for vertex, value in zip(named, values, strict=True):
        if not is_price(value):
            raise StageError(
                "bad_field",
                f"{field}[{show(ids[vertex])}] must be a number from 0 to {LARGEST_PRICE:g}, "
                f"not {show(value)}",
            )
    return named, np.array(values, np.float64)


def _plain_prices(values: Sequence[Any]) -> Floats | None:
    """Convert valid prices at once, or return None if each must be looked at."""
    with suppress(TypeError, ValueError, ArithmeticError, struct.error):
        total = sum(values)  # Its type shows that all are plain numbers, and NaN spoils it.
        if values and isinstance(total, float | int) and total <= LARGEST_PRICE:
            prices = np.frombuffer(struct.pack(f"{len(values)}d", *values))
            may_be_flags = np.count_nonzero(prices == np.sign(prices))
            if prices[prices.argmin()] >= 0 and not (
                may_be_flags and _FLAGS & {*map(type, values)}
            ):
                return prices
    return None


def _sides(left: Ids, right: Ids) -> dict[str, Ids]:
    return {"nodes": left} if left is right else {"workers": left, "tasks": right}


def _listed(ids: Ids, prices: Floats, is_own: Flags) -> list[list[Any]]:
    own = np.flatnonzero(is_own)
    return [list(item) for item in zip(ids.at(own), prices[own].tolist(), strict=True)]
