"""Refused input and solver faults, which callers must be able to tell apart."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from reprlib import Repr

_SHORT = Repr()
_SHORT.maxstring = _SHORT.maxother = 60
_NAMED_AT_MOST = 8


class StageError(ValueError):
    """Refused input. `reason` is a short stable code; the text says what, where and how to mend."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(reason, message)
        self.reason = reason
        self.message = message

    def __str__(self) -> str:
        return self.message


class SettingsError(StageError):
    """A setting that is missing, unknown or out of range."""

    def __init__(self, message: str) -> None:
        super().__init__("bad_settings", message)
        self.args = (message,)


class SolverError(RuntimeError):
    """A fault in this package, never in the caller's input."""


def show(value: object) -> str:
    """A user's value for a message: quoted, escaped and short."""
    if isinstance(value, int) and value.bit_length() > 256:
        return f"an integer of {value.bit_length()} bits"
    return _SHORT.repr(value)


def show_some(values: Sequence[object]) -> str:
    """The first few of `values`, and how many more there are."""
    named = ", ".join(show(value) for value in values[:_NAMED_AT_MOST])
    more = len(values) - _NAMED_AT_MOST
    return f"{named} and {more:,} more" if more > 0 else named


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """A message for a misspelt key or value that names the nearest known one."""
    choices = sorted(known)
    typed = name[:60].lower() if isinstance(name, str) else ""
    nearest = get_close_matches(typed, choices, n=1, cutoff=0)[0]
    return f"unknown {what} {show(name)}; the nearest is '{nearest}' (known: {', '.join(choices)})"
