"""Find the pairs of a large table whose road times can matter, without asking for them all.

This is Thompson sampling. Each unknown time is drawn at random around an estimate, the stage is
solved, and the pairs that keep being chosen are asked for. Their answers improve the next round's
estimates. Each task's nearest workers would not do: where workers are scarce, the best matching
passes the shortage on through pairs that are nobody's nearest.
"""

from dataclasses import replace

import numpy as np

from streaming_mpm.dispatch import tuning
from streaming_mpm.dispatch.costs import PairCosts
from streaming_mpm.dispatch.stages import listed, priced_stage
from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import Flags, Floats, Ints, Pairs, find_sorted
from streaming_mpm.model.graphs import EdgeGraph, Edges
from streaming_mpm.model.limits import NO_LIMITS
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage

# The estimates' constants were chosen with `tuning.ROUNDS`. Times are modelled by their logarithms.
_PACE = 4.0
"""Until a time is known, trips are taken to cover so many metres of straight line a second."""
_SHORTEST = 20.0
"""These seconds are added to a time before its logarithm is taken, so that 0 is no outlier."""
_NO_ROUTE = 2.0
"""A trip with no route counts as this much above its estimate."""
_SHRINKAGE = 20.0
"""A worker's or task's own offset is fitted as if it had so many more trips with none. With less,
a few one-way streets rule out a worker that is well placed for other tasks."""
_PAIR_NOISE, _NOISE_METRES, _END_NOISE = 0.6, 300.0, 0.15
"""The standard deviations of a draw. A pair's variance halves at that distance, since long trips
are easier to guess. Each of its ends adds the last."""
_HOPE, _DOUBT = -0.15, 0.15
"""Draws are shifted by each of these in turn. The first finds shortcuts, and the second finds what
the known pairs lack most."""
_NEAR_MISS, _NEAR_SECONDS = 0.03, 10.0
"""A pair that was not chosen scores the first, decaying with its reduced cost on that scale."""


class Sampler:
    """Scores the `pairs` of a stage, which are sorted. Only those that are `fresh` are explored.

    The others were passed over at an earlier tick, and score only if they are needed at a dear
    estimate.
    """

    def __init__(
        self, costs: PairCosts, engine: Settings, pairs: Pairs, fresh: Flags, slowness: Floats
    ) -> None:
        self._costs, self._engine, self._pairs, self._fresh = costs, engine, pairs, fresh
        self._slowness = slowness[pairs.rows]
        metres = costs.trips.at(*pairs)
        self._prior = np.log(metres / _PACE + _SHORTEST)
        self._noise = _PAIR_NOISE * np.sqrt(_NOISE_METRES / (metres + _NOISE_METRES))
        self._rng = np.random.default_rng(abs(hash(costs.schedule.now)))

    def scores(self, drives: Floats) -> Floats:
        """Count the draws that choose each pair whose drive is NaN, with a little for near misses.

        Every score is 0 if no draw chooses any of them.
        """
        costs, (rows, cols), unknown = self._costs, self._pairs, np.isnan(drives)
        centre, cells = self._estimates(drives), rows * costs.shape[1] + cols
        chosen, near, problem = np.zeros(len(rows)), np.zeros(len(rows)), None
        for draw in range(tuning.DRAWS):
            shift = np.where(self._fresh, self._errors() + (_HOPE, _DOUBT)[draw % 2], self._noise)
            guesses = np.maximum(np.exp(centre + shift) - _SHORTEST, 0) * self._slowness
            drawn = costs.at(rows, cols, np.where(unknown, guesses, drives))
            edges = Edges(rows, cols, drawn).take(drawn < np.inf)
            if problem is None:
                stage = priced_stage(costs, self._engine, *listed(edges))
                problem = Stage.from_dict(stage, NO_LIMITS).problem(self._engine)
            problem = replace(problem, graph=EdgeGraph.from_sorted(edges, costs.shape, True))
            best = match(problem, penalty=self._engine.penalty)
            chosen[find_sorted(cells, best.pairs.rows * costs.shape[1] + best.pairs.cols)] += 1
            reduced = drawn - best.row_duals[rows] - best.col_duals[cols]
            near += _NEAR_MISS * np.exp(-np.maximum(reduced, 0) / _NEAR_SECONDS)
        is_wanted = unknown & chosen[unknown].any()
        return np.where(is_wanted, chosen + near * self._fresh, 0.0)

    def _errors(self) -> Floats:
        normal, (rows, cols) = self._rng.standard_normal, self._pairs
        of_rows, of_cols = (normal(count) for count in self._costs.shape)
        return self._noise * normal(len(rows)) + _END_NOISE * (of_rows[rows] + of_cols[cols])

    def _estimates(self, drives: Floats) -> Floats:
        """Fit the known times with one common offset, and one for each worker and each task."""
        known, (n_rows, n_cols) = np.flatnonzero(~np.isnan(drives)), self._costs.shape
        errors = np.log(drives[known] / self._slowness[known] + _SHORTEST) - self._prior[known]
        if not (errors < np.inf).any():
            return self._prior
        common = np.median(errors[errors < np.inf])
        errors = np.where(errors < np.inf, errors - common, _NO_ROUTE)
        rows, cols, of_cols = self._pairs.rows[known], self._pairs.cols[known], np.zeros(n_cols)
        for _ in range(3):
            of_rows = _shrunk_means(rows, errors - of_cols[cols], n_rows)
            of_cols = _shrunk_means(cols, errors - of_rows[rows], n_cols)
        estimates: Floats = common + of_rows[self._pairs.rows] + of_cols[self._pairs.cols]
        return self._prior + estimates


def _shrunk_means(groups: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(groups, values, count) / (np.bincount(groups, minlength=count) + _SHRINKAGE)
