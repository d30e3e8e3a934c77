"""What both decoders refuse before they build anything.

One byte of a message can become a Python object of 70 bytes, so a limit on bytes alone does not
bound memory. Each decoder first weighs the message, in units of one listed number.
"""

from collections.abc import Iterable
from typing import Any

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits

STRING_WEIGHT = 2
CONTAINER_WEIGHT = 4
_BYTES_PER_UNIT = 24
_DEEPEST = 200
"""The encoders stop a little further down, so no setting allows more."""


def most_weight(limits: Limits) -> int:
    """It grows with the limit on decompressed bytes, and a lowered limit leaves it alone."""
    return max(limits.decompressed_bytes, DEFAULT_LIMITS.decompressed_bytes) // _BYTES_PER_UNIT


def check_weight(weight: int, limits: Limits) -> None:
    if weight > most_weight(limits):
        raise StageError(
            "too_large",
            f"the message lists too many values to decode (about {most_weight(limits):,} numbers "
            "fit); pack its arrays, or raise the limit (--max-decompressed-bytes)",
        )


def most_depth(limits: Limits) -> int:
    return min(limits.nesting, _DEEPEST)


def too_deep(limits: Limits) -> StageError:
    return StageError(
        "too_large",
        f"the message is past the limit on nesting, {most_depth(limits)} lists and maps inside "
        f"each other; flatten it, or raise the limit (--max-nesting, at most {_DEEPEST})",
    )


def distinct_keys(items: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """A map from its items. A repeated key is refused, since one value would be lost."""
    built: dict[Any, Any] = {}
    for key, value in items:
        if type(key) not in (str, int):
            raise StageError("bad_field", f"a key is a string or an integer, not {show(key)}")
        if key in built:
            raise StageError("duplicate_key", f"the key {show(key)} is given twice; keep one")
        built[key] = value
    return built
