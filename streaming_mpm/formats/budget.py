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
"""A string, and a list or a map, count as this many numbers, for the memory that they take."""
_BYTES_PER_UNIT = 24
"""A Python float takes this many bytes."""
_MAX_NESTING = 200
"""No setting allows deeper nesting, since orjson cannot encode much more than this."""


def max_weight(limits: Limits) -> int:
    """The limit on weight. It rises with the limit on decompressed bytes, but never falls."""
    return max(limits.decompressed_bytes, DEFAULT_LIMITS.decompressed_bytes) // _BYTES_PER_UNIT


def check_weight(weight: int, limits: Limits) -> None:
    if weight > max_weight(limits):
        raise StageError(
            "too_large",
            f"the message lists too many values to decode (about {max_weight(limits):,} numbers "
            "fit); pack its arrays, or raise the limit (--max-decompressed-bytes)",
        )


def max_depth(limits: Limits) -> int:
    return min(limits.nesting, _MAX_NESTING)


def too_deep(limits: Limits) -> StageError:
    return StageError(
        "too_large",
        f"the message is past the limit on nesting, {max_depth(limits)} lists and maps inside "
        f"each other; flatten it, or raise the limit (--max-nesting, at most {_MAX_NESTING})",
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
