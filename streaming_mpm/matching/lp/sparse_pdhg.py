"""Approximate linear programming, by the primal-dual hybrid gradient method.

The steps are reflected and pulled back towards their start (Halpern's iteration), and scaled as
Pock and Chambolle do, which always converges. A variable near 0 gets short steps, so that the many
which stay there do not slow down the prices of their constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.compiled import kernel
from streaming_mpm.model.arrays import Floats

_LEAST_SCALE = 0.15
"""A variable's step is in proportion to its value plus this. Less lets prices move faster, and a
variable leave 0 more slowly."""
_Y_TO_X = 0.6
"""The unit is steered towards this share of how far y has moved for each move of 1 in x. More
favours progress in y over progress in x."""
_NONZEROS_PER_POLL = 10_000_000
"""How much work is done between polls. Less lets a caller stop sooner, at more calls from Python.
"""


class SaddleProblem(NamedTuple):
    """min over x, max over y, of costs·x + y·(targets − Ax), with both in boxes.

    A holds `signs[k]` in row `rows[k]` of column j, for k in `start[j]:start[j + 1]`.
    """

    start: NDArray[np.uint32]
    rows: NDArray[np.uint32]
    signs: NDArray[np.int8]
    costs: Floats
    x_most: Floats
    """The upper bound of each x. The lower bound is 0."""
    targets: Floats
    y_least: Floats
    y_most: Floats


class SparseIterate(NamedTuple):
    x: Floats
    y: Floats
    unit: float
    """How far y should move for a move of 1 in x (the primal weight)."""


class _PdhgState(NamedTuple):
    x_start: Floats
    y_start: Floats
    x_step: Floats
    y_step: Floats
    x: Floats
    y: Floats
    load: Floats
    """Ax for the reflected x. It is all 0 between steps."""


def run_pdhg(
    saddle: SaddleProblem, point: SparseIterate, steps: int, poll: Callable[[], None]
) -> SparseIterate:
    """Return a point nearer the saddle point. `poll` is called often, and may raise to give up."""
    nonzeros, scale = np.diff(saddle.start), _LEAST_SCALE + point.x
    row_scale = np.bincount(saddle.rows, scale.repeat(nonzeros), len(point.y))
    x_step = scale / np.maximum(nonzeros, 1)
    y_step = 1 / np.maximum(row_scale, _LEAST_SCALE)
    x, y, load = point.x.copy(), point.y.copy(), np.zeros(len(point.y))
    state = _PdhgState(point.x, point.y, x_step / point.unit, y_step * point.unit, x, y, load)
    burst = 1 + _NONZEROS_PER_POLL // (1 + len(saddle.rows))
    for done in range(0, steps, burst):
        poll()
        _iterate(saddle, state, done, min(done + burst, steps), steps)
    x_moved = np.sum((x - point.x) ** 2 / x_step)
    y_moved = np.sum(((y - point.y) / point.unit) ** 2 / y_step)
    balance = _Y_TO_X * np.sqrt(y_moved / x_moved) if min(x_moved, y_moved) > 1e-9 else 1.0
    return SparseIterate(x, y, point.unit * float(np.sqrt(np.clip(balance, 0.25, 4))))


@kernel
def _iterate(saddle: SaddleProblem, now: _PdhgState, since: int, until: int, steps: int) -> None:
    """Take steps `since` to `until` of `steps`, changing `now`. Each reads A once.

    The last step of all is a plain one, so that it ends inside the boxes.
    """
    start, rows, signs, costs, x_most, targets, y_least, y_most = saddle
    x_start, y_start, x_step, y_step, x, y, load = now
    for done in range(since, until):
        last = done == steps - 1
        pull = 1 / (done + 2)
        for j in range(len(x)):
            reduced = costs[j]
            for k in range(start[j], start[j + 1]):
                reduced -= signs[k] * y[rows[k]]
            moved = min(max(x[j] - x_step[j] * reduced, 0.0), x_most[j])
            mirrored = 2 * moved - x[j]
            if mirrored != 0:
                for k in range(start[j], start[j + 1]):
                    load[rows[k]] += signs[k] * mirrored
            x[j] = moved if last else mirrored + pull * (x_start[j] - mirrored)
        for i in range(len(y)):
            moved = min(max(y[i] + y_step[i] * (targets[i] - load[i]), y_least[i]), y_most[i])
            mirrored = 2 * moved - y[i]
            y[i] = moved if last else mirrored + pull * (y_start[i] - mirrored)
            load[i] = 0.0
