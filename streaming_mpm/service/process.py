"""Makes a process ready to serve."""

import gc

from streaming_mpm.engine import Engine
from streaming_mpm.model.settings import MODES

_YOUNG_OBJECTS = 50_000
"""The garbage collector runs after this many new objects. At Python's 700, it would go over the
state of every feed again and again."""
_REUSED_BYTES = 31 * 2**20
"""Once glibc has freed a block this large, it keeps smaller ones for reuse (mallopt(3)). Otherwise
the pages of each large message are handed back, with the GIL held, and faulted in again."""


def prepare_process() -> None:
    """Load the kernels and every mode, so that no stage has to wait for that."""
    for mode in MODES:
        Engine(penalty=0, mode=mode, bound=True)
    bytes(_REUSED_BYTES)
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
