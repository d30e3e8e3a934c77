"""Cut the working arrays of a `hot_kernel` from one array that its caller allocated.

Each function returns its array, whose contents are arbitrary, and the scratch that is left.
"""

import numpy as np

from streaming_mpm.matching.compiled import inlined
from streaming_mpm.model.arrays import Floats, Ints

_LINE = 8
"""The cells in a cache line. Each array uses up this many besides its own."""


@inlined
def floats(scratch: Floats, count: int) -> tuple[Floats, Floats]:
    """The array begins at a cache line, since vector code is slower across two."""
    if count + _LINE > len(scratch):
        raise AssertionError("the kernel was given too little scratch")
    first = -(np.int64(scratch.ctypes.data) >> 3) & (_LINE - 1)
    return scratch[first : first + count], scratch[count + _LINE :]


@inlined
def ints(scratch: Floats, count: int) -> tuple[Ints, Floats]:
    cells, scratch = floats(scratch, count)
    return cells.view(np.int64), scratch
