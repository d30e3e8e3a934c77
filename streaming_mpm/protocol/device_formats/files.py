"""Reads a device format from TOML, shipped or the operator's own, and checks all of it."""

import tomllib
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from streaming_mpm.dispatch.reports import POSITION_KEYS, REPORT_KEYS, ROLES, read_report
from streaming_mpm.formats.chunks import whole_text
from streaming_mpm.model.errors import (
    SettingsError,
    StageError,
    check_keys,
    errors_at,
    show,
    unknown,
)
from streaming_mpm.protocol.device_formats.rules import Conditions, DeviceFormat, Rule

SHIPPED = ("owntracks", "traccar", "vda5050")
_FORMAT_KEYS = {"topics": list, "role": str, "id": str, "rule": list}
_RULE_KEYS = {
    **{"subtopic": str, "when": dict, "unless": dict, "needs": list},
    **{"fields": dict, "set": dict, "leave": bool, "refuse": str},
}
"""Each key has a type, whose empty value is its default."""
_TYPE_NAMES = {str: "a string", list: "a list", dict: "a table", bool: "true or false"}
_SCALARS = (str, int, float, bool)


def load_format(name: str) -> DeviceFormat:
    """Read a shipped format by its name, or a file by its path. Raise SettingsError for a fault."""
    if name not in SHIPPED and not Path(name).suffix:
        raise SettingsError(f"{unknown('device format', name, SHIPPED)}; or name a .toml file")
    try:
        raw = (files(__package__) / f"{name}.toml" if name in SHIPPED else Path(name)).read_bytes()
        table = tomllib.loads(whole_text(raw))
        return _read_format(Path(name).stem, table)
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError, StageError) as error:
        raise SettingsError(f"the device format {name}: {error}") from None


def _read_format(name: str, table: Any) -> DeviceFormat:
    given = _typed(table, _FORMAT_KEYS, "the file")
    role = given["role"] or "worker"
    if role not in ROLES:
        raise SettingsError(unknown("role", role, ROLES))
    if not given["rule"]:
        raise SettingsError("it needs at least one [[rule]]")
    rules = []
    for number, rule in enumerate(given["rule"], 1):
        keys = _typed(rule, _RULE_KEYS, f"rule {number}")
        with errors_at(f"rule {number}"):
            rules.append(_read_rule(keys, role))
    return DeviceFormat(name, _strings(given["topics"], "topics"), role, given["id"], rules)


def _read_rule(given: dict[str, Any], role: str) -> Rule:
    given |= {key: _conditions(given[key], key) for key in ("when", "unless")}
    rule = Rule(**given)
    if sum(map(bool, (rule.fields or rule.set or rule.needs, rule.leave, rule.refuse))) > 1:
        raise SettingsError("a rule either reports, leaves or refuses")
    for key in "fields", "set":
        check_keys(given[key], REPORT_KEYS[role].union(POSITION_KEYS), key)
    _strings(rule.needs, "needs")
    _strings([path for _, path in _leaves(rule.fields)], "fields")
    for path, value in _leaves(rule.set):
        _scalars(value, f"set.{path}")
    read_report(role, {key: rule.set[key] for key in rule.set.keys() - POSITION_KEYS})
    return rule


def _typed(table: Any, types: Mapping[str, type], place: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise SettingsError(f"{place} must be a table, not {show(table)}")
    check_keys(table, types, place)
    for key, value in table.items():
        if not isinstance(value, types[key]):
            wanted = _TYPE_NAMES[types[key]]
            raise SettingsError(f"{place}: {key} must be {wanted}, not {show(value)}")
    return {key: kind() for key, kind in types.items()} | table


def _conditions(table: Mapping[str, Any], key: str) -> Conditions:
    conditions = {path: _scalars(value, f"{key}.{path}") for path, value in _leaves(table)}
    if not all(conditions.values()):
        raise SettingsError(f"{key} has an empty list, which nothing would match")
    return conditions


def _leaves(table: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    """TOML makes nested tables of a key with dots. Yield each value with its dots restored."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{above}{key}.")
        else:
            yield above + key, value


def _scalars(value: Any, place: str) -> list[Any]:
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(item, _SCALARS) for item in values):
        raise SettingsError(f"{place} must hold strings, numbers or flags, not {show(value)}")
    return values


def _strings(values: list[Any], key: str) -> list[str]:
    for value in values:
        if not (value and isinstance(value, str)):
            raise SettingsError(f"{key} must hold strings that are not empty, not {show(value)}")
    return values
