"""One JSON value from UTF-8, within the limits.

orjson reads it. Python's own parser takes over whatever orjson refuses, to read `NaN` and
`Infinity` or to word the error, and also to name a repeated key. Either way an integer past 64 bits
is read as a float, and a float past 1e308 as infinity.
"""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from streaming_mpm.formats import budget
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import Limits

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}",:'))
_STRING = re.compile(rb'"[^"]*+"?')
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
"""As int8, an opening bracket becomes +1 and a closing one -1."""
_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"0" * 9)
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")


def read_json(text: bytes, limits: Limits) -> Any:
    outline = _outline(text, limits)
    _check_depth(outline, limits)
    with suppress(orjson.JSONDecodeError):
        value = orjson.loads(text)
        if _count_keys(value, outline.count(b"{")) == outline.count(b":"):
            return value
        del value
    return _read_with_stdlib(text)


def _outline(text: bytes, limits: Limits) -> bytes:
    """The brackets, commas and colons that are outside strings."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = text.translate(None, _NOT_STRUCTURE)
    if len(marks) * budget.CONTAINER_WEIGHT > budget.max_weight(limits):
        budget.check_weight(
            marks.count(b",")
            + marks.count(b":")
            + marks.count(b'"') // 2 * (budget.STRING_WEIGHT - 1)
            + (marks.count(b"[") + marks.count(b"{")) * (budget.CONTAINER_WEIGHT - 1),
            limits,
        )
    return _STRING.sub(b"", marks.replace(b'""', b""))


def _check_depth(outline: bytes, limits: Limits) -> None:
    opened, deepest = outline.count(b"[") + outline.count(b"{"), budget.max_depth(limits)
    if opened > deepest:
        # Past twice the opening brackets the text is unbalanced, and no parser gets that far.
        steps = np.frombuffer(outline.translate(_DEPTH_STEPS, b",:")[: 2 * opened], np.int8)
        if steps.cumsum(dtype=np.int32).max() > deepest:
            raise budget.too_deep(limits)


def _count_keys(value: Any, objects: int) -> int:
    """The number of keys in all of the `objects` JSON objects. A repeated key makes it fall short.

    The search goes level by level and stops at the last object, so it seldom enters a matrix.
    """
    keys, level = 0, [value]
    while level:
        found = [item for item in level if type(item) is dict]
        keys, objects = keys + sum(map(len, found)), objects - len(found)
        if not objects:
            break
        level = [
            inner
            for item in level
            for inner in (item.values() if type(item) is dict else item)
            if type(inner) in (dict, list)
        ]
    return keys


def _read_with_stdlib(text: bytes) -> Any:
    # Only an integer of 19 digits or more can be past 64 bits.
    has_long_number = b"0" * 19 in text.translate(_DIGITS_ALIKE)
    try:
        decoded = text.decode()
        value = json.loads(
            decoded,
            object_pairs_hook=budget.distinct_keys,
            parse_int=_integer if has_long_number else None,
        )
        if _SURROGATE.search(decoded):
            json.dumps(value, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        raise _not_json(error) from None
    except UnicodeDecodeError as error:
        raise StageError(
            "bad_encoding",
            f"byte {error.start:,} of the message is not UTF-8; send JSON in UTF-8, or MessagePack",
        ) from None
    except UnicodeEncodeError:
        raise StageError("bad_encoding", "a string holds half of a surrogate pair") from None
    return value


def _integer(digits: str) -> int | float:
    fits = len(digits) <= 20 and -(2**63) <= int(digits) < 2**64
    return int(digits) if fits else float(digits)


def _not_json(error: json.JSONDecodeError) -> StageError:
    if not error.doc.strip():
        return StageError("bad_encoding", "the message is empty; send a JSON object or a map")
    line = f"the message's line {error.lineno}, " if error.lineno > 1 else ""
    near = error.doc[max(error.pos - 20, 0) : error.pos + 20]
    return StageError(
        "bad_encoding",
        f"not valid JSON at {line}column {error.colno}, near {show(near)}: {error.msg}",
    )
