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


@dataclass(frozen=True, eq=False)
class PathIndex:
    """Past paths, with two forecasts of a path's later half from its earlier half.

    A forecast gives the displacement at each of `tuning.LAGS`, by path, lag and axis.
    """

    paths: Paths

    def extrapolated(self, halves: Floats) -> Floats:
        """Forecast by the linear function of the last moves that fits the past paths best."""
        return self._coefficients @ _moves_to_middle(halves)

    def recalled(self, halves: Floats, extrapolated: Floats) -> Floats:
        """Forecast by the nearest past paths, or by `extrapolated` as far as none is near."""
        count = min(tuning.NEIGHBOURS, 2 * len(self.paths))
        distances, nearest = self._tree.query(
            _features(halves), range(1, count + 1), eps=tuning.SEARCH_TOLERANCE
        )
        distances /= self._step
        weights = (distances + tuning.SAME_PATH) ** -tuning.DISTANCE_POWER
        weights /= weights.sum(axis=1, keepdims=True)
        mean = np.einsum("pn,pnla->pla", weights, self._later[nearest])
        confidence = 1 / (1 + (distances[:, 0, None, None] / tuning.NEAR_PATH) ** 2)
        forecast: Floats = extrapolated + confidence * (mean - extrapolated)
        return forecast

    @cached_property
    def _both_ways(self) -> Paths:
        return np.concatenate([self.paths, self.paths[:, ::-1]])

    @cached_property
    def _tree(self) -> "KDTree[Any, Any]":
        features = _features(self._both_ways[:, : _MIDDLE + 1])
        return KDTree(features, leafsize=32, compact_nodes=False, balanced_tree=False)

    @cached_property
    def _later(self) -> Paths:
        return self._both_ways[:, _MIDDLE + 1 :] - self._both_ways[:, _MIDDLE, None]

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
    def _coefficients(self) -> Floats:
        earlier = _moves_to_middle(self._sample[:, : _MIDDLE + 1])
        later = self._sample[:, _MIDDLE + 1 :] - self._sample[:, _MIDDLE, None]
        by_lag = (moves.swapaxes(1, 2).reshape(-1, _MIDDLE) for moves in (earlier, later))
        return np.asarray(np.linalg.lstsq(*by_lag, rcond=tuning.SMALLEST_SINGULAR_VALUE)[0].T)


def _moves_to_middle(halves: NDArray[np.floating[Any]]) -> Floats:
    return np.subtract(halves[:, _MIDDLE, None], halves[:, :_MIDDLE], dtype=np.float64)


def _features(halves: NDArray[np.floating[Any]]) -> Floats:
    """Return the coordinates in which paths are compared: the place, and the moves to it."""
    moves = _moves_to_middle(halves) * np.array(tuning.LAG_WEIGHTS[::-1])[:, None]
    return np.concatenate([halves[:, _MIDDLE, None], moves], axis=1).reshape(len(halves), -1)
