"""Refused input and solver faults, which callers must be able to tell apart."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from reprlib import Repr

_SHORT = Repr()
_SHORT.maxstring = _SHORT.maxother = 60
_NAMED_AT_MOST = 8
"""These limits keep a message to a few lines, however long the input that it quotes."""


class StageError(ValueError):
    """Input was refused, and nothing was changed.

    Attributes
    ----------
    reason : str
        A short code that stays the same between releases, such as "bad_number" or "too_large".
    message : str
        What is wrong, where, and how to mend it. The wording may change.

    Examples
    --------
    >>> from streaming_mpm import Stage, StageError
    >>> try:
    ...     Stage.from_dict({"cost": [[1]]})
    ... except StageError as error:
    ...     print(error.reason, "|", error.message)
    unknown_key | unknown key 'cost'; the nearest is 'costs' (known: ...)
    """

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(reason, message)
        self.reason = reason
        self.message = message

    def __str__(self) -> str:
        return self.message


class SettingsError(StageError):
    """A setting is missing, unknown or out of range. The `reason` is "bad_settings".

    Examples
    --------
    >>> from streaming_mpm import Settings, SettingsError
    >>> try:
    ...     Settings(penalty=1, window=4)
    ... except SettingsError as error:
    ...     print(error)
    window must be 2 or 3, not 4
    """

    def __init__(self, message: str) -> None:
        super().__init__("bad_settings", message)
        self.args = (message,)


class SolverError(RuntimeError):
    """This package is at fault, not the caller's input.

    An example is an answer whose duals do not prove it optimal. It is not a `StageError`, so code
    that skips refused stages does not hide it.
    """


def placed(place: str, error: StageError) -> StageError:
    """Return the same refusal, saying where."""
    return StageError(error.reason, f"{place}: {error}")


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    """Put `place` in front of any StageError that is raised inside."""
    try:
        yield
    except StageError as error:
        raise placed(place, error) from None


def show(value: object) -> str:
    """Return a user's value as a message gives it: quoted, escaped and short."""
    if isinstance(value, int) and value.bit_length() > 256:
        return f"an integer of {value.bit_length()} bits"
    return _SHORT.repr(value)


def show_some(values: Sequence[object]) -> str:
    """Show the first few of `values`, and say how many more there are."""
    named = ", ".join(show(value) for value in values[:_NAMED_AT_MOST])
    more = len(values) - _NAMED_AT_MOST
    return f"{named} and {more:,} more" if more > 0 else named


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Return a message about a misspelt key or value that names the nearest known one."""
    choices = sorted(known)
    typed = name[:60].lower() if isinstance(name, str) else ""
    nearest = get_close_matches(typed, choices, n=1, cutoff=0)[0]
    return f"unknown {what} {show(name)}; the nearest is '{nearest}' (known: {', '.join(choices)})"


def check_keys(given: Iterable[object], known: Collection[str], field: str) -> None:
    """Refuse the first key of the map `field` that is not among `known`."""
    for key in given:
        if key not in known:
            raise StageError("unknown_key", f"{field}: {unknown('key', key, known)}")
