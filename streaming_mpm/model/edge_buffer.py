"""Growable storage for edges, which lets a delta share its parent's unchanged rows."""

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints

_SPARE_SHARE, _SPARE_SLOTS = 0.5, 64
"""A new buffer has spare room for this share of its edges, and for this many more. More room takes
more memory, and lets more deltas pass before the edges must be copied."""


class EdgeBuffer:
    """Two arrays whose first `used` slots hold edges.

    The graphs of a run of deltas are views of one buffer. They only append to it, so the slots that
    an earlier graph sees keep their values. Use a buffer from one thread at a time.
    """

    def __init__(self, used: int, extra: int = 0) -> None:
        """The caller fills in the first `used` slots. At least `extra` more can be appended."""
        room = used + int(used * _SPARE_SHARE) + extra + _SPARE_SLOTS
        self.cols, self.costs, self.used = np.empty(room, np.int64), np.empty(room), used
        self._negated, self._negated_count = np.empty(0), 0

    def filled(self) -> tuple[Ints, Floats]:
        """Return views of the columns and the costs in the used slots."""
        return self.cols[: self.used], self.costs[: self.used]

    def append(self, cols: Ints, costs: Floats) -> int:
        """Add edges at the end, and return the slot of the first."""
        begin, self.used = self.used, self.used + len(cols)
        self.cols[begin : self.used], self.costs[begin : self.used] = cols, costs
        return begin

    def negated(self, count: int) -> Floats:
        """Return the first `count` costs negated. Each is computed once, and then kept."""
        if not len(self._negated):
            self._negated = np.empty_like(self.costs)
        new = slice(self._negated_count, self.used)
        np.negative(self.costs[new], out=self._negated[new])
        self._negated_count = new.stop
        return self._negated[:count]
