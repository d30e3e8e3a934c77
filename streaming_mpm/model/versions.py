"""Names for graphs, by which a solver knows that a graph is a small change of its last one."""

import secrets
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, Ints


class Version(NamedTuple):
    """Lets a solver that knows the parent graph look only at what a delta changed."""

    id: int
    """Names this graph alone. No answer depends on its value."""
    parent: int | None = None
    rows: Ints = NO_PAIRS.rows
    cols: Ints = NO_PAIRS.cols
    """Every pair that is new, gone or at another cost is in one of these. Both ascend."""


def new_version() -> int:
    """An even number below 2^63; the odd ones are left for the same graphs negated."""
    return secrets.randbits(62) << 1


def with_plain_versions(state: dict[str, Any], seen: dict[int, int]) -> dict[str, Any]:
    """Nested maps with each `version` renamed by its first appearance, so that equal streams give
    equal snapshots. Versions that were the same still are."""
    renamed = dict(state)
    for key, value in state.items():
        if isinstance(value, dict):
            renamed[key] = with_plain_versions(value, seen)
        elif key == "version" and value is not None:
            name = seen.setdefault(np.asarray(value).item() >> 1, len(seen))
            renamed[key] = 2 * name + (value & 1)
    return renamed
