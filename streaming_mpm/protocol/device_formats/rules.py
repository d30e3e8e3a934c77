"""The rules of a device format, and how they turn a payload into a report."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from streaming_mpm.dispatch.reports import bad
from streaming_mpm.model.errors import show

Conditions = Mapping[str, list[Any]]
"""Each path must lead to one of its values."""
OPTIONAL = "?"
"""A field whose path ends in this is left out of the report if the payload lacks it."""


class Rule(NamedTuple):
    """One `[[rule]]` of a format's file. docs/device-formats.md describes each key."""

    subtopic: str
    when: Conditions
    unless: Conditions
    needs: list[str]
    fields: Mapping[str, Any]
    set: Mapping[str, Any]
    leave: bool
    refuse: str

    def fits(self, payload: Mapping[str, Any]) -> bool:
        return _hold(self.when, payload) and not (self.unless and _hold(self.unless, payload))


class DeviceFormat(NamedTuple):
    name: str
    topics: list[str]
    role: str
    id: str
    """This is the path of the device's id, or empty if the topic gives it."""
    rules: list[Rule]

    def id_in(self, payload: Mapping[str, Any]) -> str:
        found = _needed(payload, self.id)
        if type(found) not in (str, int) or found == "":
            raise bad(f"{self.id} must be the device's id, not {show(found)}")
        return str(found)

    def report_of(self, subtopic: str, payload: Mapping[str, Any]) -> dict[str, Any] | None:
        """Apply each rule that fits, in order. None means leaving, and an empty report nothing."""
        rules = [rule for rule in self.rules if rule.subtopic == subtopic]
        fitting = [rule for rule in rules if rule.fits(payload)]
        if not fitting:
            paths = dict.fromkeys(path for rule in rules for path in (*rule.when, *rule.unless))
            found = ", ".join(f"{path} is {_shown(value_at(payload, path))}" for path in paths)
            raise bad(f"the format has no rule for it: {found}")
        report: dict[str, Any] = {}
        for rule in fitting:
            if rule.refuse:
                raise bad(rule.refuse)
            if rule.leave:
                return None
            for path in rule.needs:
                _needed(payload, path)
            report |= {**_filled(rule.fields, payload), **rule.set}
        return report


def value_at(value: Any, path: str) -> Any:
    """Follow a path of keys and list positions, joined by dots. Return None if it leads nowhere.

    A key that meets a list is looked up in each of its items.
    """
    step, _, rest = path.partition(".")
    if isinstance(value, Mapping):
        if path in value:  # A key may itself hold dots.
            return value[path]
        value = value.get(step)
    elif not isinstance(value, list):
        return None
    elif step.isdecimal():
        value = value[int(step)] if int(step) < len(value) else None
    else:
        return [value_at(item, path) for item in value]
    return value_at(value, rest) if rest else value


def _hold(conditions: Conditions, payload: Mapping[str, Any]) -> bool:
    return all(_is_among(payload, path, wanted) for path, wanted in conditions.items())


def _is_among(payload: Mapping[str, Any], path: str, wanted: list[Any]) -> bool:
    """Any item of a list will do. A flag of another type is refused, not taken for false."""
    found = value_at(payload, path)
    values = [v for v in (found if isinstance(found, list) else [found]) if v is not None]
    if isinstance(wanted[0], bool) and any(value not in (True, False) for value in values):
        raise bad(f"{path} must be true or false, not {show(found)}")
    return any(value in wanted for value in values)


def _needed(payload: Mapping[str, Any], path: str) -> Any:
    if (found := value_at(payload, path)) is None:
        raise bad(f"{path} is missing")
    return found


def _filled(fields: Mapping[str, Any], payload: Mapping[str, Any]) -> dict[str, Any]:
    filled = {}
    for key, path in fields.items():
        if isinstance(path, Mapping):
            found = _filled(path, payload) or None
        elif path.endswith(OPTIONAL):
            found = value_at(payload, path.removesuffix(OPTIONAL))
        else:
            found = _needed(payload, path)
        if found is not None:
            filled[key] = found
    return filled


def _shown(value: Any) -> str:
    return "missing" if value is None else show(value)
