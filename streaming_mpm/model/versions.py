"""Graph versions, which tell a solver that a graph differs little from the last one it saw."""

import os
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, Ints


class Version(NamedTuple):
    """A graph's identity and, if a delta made it, its parent's identity and what changed."""

    id: int
    """A random number, even for a graph as given and odd for its negation. No answer depends on
    its value."""
    parent: int | None = None
    rows: Ints = NO_PAIRS.rows
    cols: Ints = NO_PAIRS.cols
    """Every added, removed or repriced pair is in one of these rows or columns. Both ascend."""

    def negated(self) -> "Version":
        """Return the version of the same graph with its costs negated."""
        return self._replace(
            id=self.id ^ 1, parent=None if self.parent is None else self.parent ^ 1
        )


def new_version() -> int:
    """Return a random even number below 2^63."""
    return int.from_bytes(os.urandom(8)) >> 2 << 1


def with_plain_versions(state: dict[str, Any], seen: dict[int, int]) -> dict[str, Any]:
    """Return nested maps with each `version` renumbered in order of first appearance.

    Equal streams then give equal snapshots. Equal versions stay equal, and odd ones stay odd.
    """
    renamed = dict(state)
    for key, value in state.items():
        if isinstance(value, dict):
            renamed[key] = with_plain_versions(value, seen)
        elif key == "version" and value is not None:
            name = seen.setdefault(np.asarray(value).item() >> 1, len(seen))
            renamed[key] = 2 * name + (value & 1)
    return renamed
