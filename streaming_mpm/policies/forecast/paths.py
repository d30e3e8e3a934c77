"""Forecast where points go next, from where points that moved like them went before.

A *path* is one point's positions at seven stages: a middle one, and `tuning.LAGS` stages before and
after it. Vehicles use most roads both ways, so each path also counts backwards.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from streaming_mpm.model.arrays import Floats
from streaming_mpm.policies import tuning

Paths = NDArray[np.float32]
"""Positions by path, stage and axis."""
_MIDDLE = len(tuning.LAGS)
_STAGE = np.eye(2 * _MIDDLE + 1)
"""Each of the following is a matrix of weights on the stages of a path, or of its earlier half."""
_EARLIER_MOVES = _STAGE[_MIDDLE] - _STAGE[:_MIDDLE]
_LATER_MOVES = _STAGE[_MIDDLE + 1 :] - _STAGE[_MIDDLE]
_FEATURES = np.vstack([_STAGE[_MIDDLE], np.diag(tuning.LAG_WEIGHTS[::-1]) @ _EARLIER_MOVES])
"""Paths are compared by their place and their moves to it."""
_FEATURES_BOTH_WAYS = np.vstack([_FEATURES, _FEATURES[:, ::-1]])
_HALF = np.s_[:, : _MIDDLE + 1]


@dataclass(frozen=True, eq=False)
class PathIndex:
    """Past paths, with two forecasts of a path's later half from its earlier half.

    A forecast gives the displacement at each of `tuning.LAGS`, by path, lag and axis.
    """

    paths: Paths

    def extrapolated(self, halves: Floats) -> Floats:
        """Forecast by the linear function of the last moves that fits the past paths best."""
        return _combined(self._extrapolation, halves)

    def recalled(self, halves: Floats, extrapolated: Floats) -> Floats:
        """Forecast by the nearest past paths, or by `extrapolated` as far as none is near."""
        count = min(tuning.NEIGHBOURS, 2 * len(self.paths))
        features = _combined(_FEATURES[_HALF], halves).reshape(len(halves), -1)
        distances, nearest = self._tree.query(
            features, range(1, count + 1), eps=tuning.SEARCH_TOLERANCE
        )
        distances /= self._step
        weights = (distances + tuning.SAME_PATH) ** -tuning.DISTANCE_POWER
        weights /= weights.sum(axis=1, keepdims=True)
        near = self.paths.take(nearest >> 1, axis=0).reshape(len(halves), count, -1)
        by_direction = np.stack([weights * (1 - nearest % 2), weights * (nearest % 2)], axis=1)
        sums = (by_direction @ near).reshape(len(halves), 2, *self.paths.shape[1:])
        mean = _combined(_LATER_MOVES, sums[:, 0] + sums[:, 1, ::-1])
        confidence = 1 / (1 + (distances[:, 0, None, None] / tuning.NEAR_PATH) ** 2)
        forecast: Floats = extrapolated + confidence * (mean - extrapolated)
        return forecast

    @cached_property
    def _tree(self) -> Any:
        """A k-d tree in which point 2k is path k, and point 2k + 1 is the same path backwards."""
        features = _combined(_FEATURES_BOTH_WAYS, self.paths).reshape(2 * len(self.paths), -1)
        return KDTree(features, leafsize=32, compact_nodes=False, balanced_tree=False)

    @cached_property
    def _sample(self) -> Floats:
        """Enough of the paths, evenly spread, to fit a few numbers to."""
        return self.paths[:: 1 + len(self.paths) // tuning.FITTED_PATHS].astype(np.float64)

    @cached_property
    def _step(self) -> float:
        """The root mean square of one stage's move, but never 0."""
        moves = self._sample[:, _MIDDLE + 1] - self._sample[:, _MIDDLE]
        return float(np.sqrt(np.square(moves).sum(axis=1).mean())) or 1.0

    @cached_property
    def _extrapolation(self) -> Floats:
        by_axis = self._sample.swapaxes(1, 2).reshape(-1, len(_STAGE))
        earlier, later = by_axis @ _EARLIER_MOVES.T, by_axis @ _LATER_MOVES.T
        fitted = np.linalg.lstsq(earlier, later, rcond=tuning.SMALLEST_SINGULAR_VALUE)[0]
        return np.asarray(fitted.T @ _EARLIER_MOVES[_HALF], np.float64)


def _combined(weights: Floats, paths: Floats | Paths) -> Floats:
    """Return `weights @ path` for each path, as one product of two matrices, which is faster."""
    count, stages, axes = paths.shape
    flat = paths.reshape(count, stages * axes) @ _for_each_axis(weights, axes)
    return np.asarray(flat.reshape(count, len(weights), axes), np.float64)


def _for_each_axis(weights: Floats, axes: int) -> Floats:
    return (weights.T[:, None, :, None] * np.eye(axes)[:, None]).reshape(-1, len(weights) * axes)
