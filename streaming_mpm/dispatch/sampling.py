"""Find the pairs of a large table whose road times can matter, without asking for them all.

This is Thompson sampling. Each unknown time is drawn at random around an estimate, the stage is
solved, and the pairs that keep being chosen are asked for. Their answers improve the next round's
estimates. Each task's nearest workers would not do: where workers are scarce, the best matching
passes the shortage on through pairs that are nobody's nearest.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
_DISTRICTS = 25
"""Each side is divided into so many. More follow the streets better, on fewer known times."""
_END_SHRINKAGE, _DISTRICT_SHRINKAGE = 20.0, 5.0
"""An offset is fitted as if it had so many more trips with none. With less,
a few one-way streets rule out a worker that is well placed for other tasks."""
_PAIR_NOISE, _NOISE_METRES, _END_NOISE = 0.6, 300.0, 0.15
"""The standard deviations of a draw. A pair's variance halves at that distance, since long trips
are easier to guess. Each of its ends adds the last."""
_DIRECT, _DIRECT_PACE = 0.1, 7.0
"""This share of the shortest trips, and less of longer ones, is drawn as direct, at that pace. It
finds the one near task of a worker who is far from all others by road."""
_DETOUR = 0.01
"""A second of such an end's least detour scores this. More leaves fewer cells for the others."""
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
        self._metres = metres = costs.trips.at(*pairs)
        self._prior = np.log(metres / _PACE + _SHORTEST)
        self._noise = _PAIR_NOISE * np.sqrt(_NOISE_METRES / (metres + _NOISE_METRES))
        of_rows, of_cols = map(_districts, costs.trips.embedded)
        self._district_keys = [
            pairs.rows * _DISTRICTS + of_cols[pairs.cols],
            pairs.cols * _DISTRICTS + of_rows[pairs.rows],
        ]
        """Pairs share a key if they share one end, and their other ends share a district."""
        self._rng = np.random.default_rng(abs(hash(costs.schedule.now)))

    def scores(self, drives: Floats) -> Floats:
        """Count the draws that choose each pair whose drive is NaN, with a little for near misses.

        Every score is 0 if no draw chooses any of them.
        """
        costs, (rows, cols), unknown = self._costs, self._pairs, np.isnan(drives)
        centre, cells = self._estimates(drives), rows * costs.shape[1] + cols
        chosen, near, problem = np.zeros(len(rows)), np.zeros(len(rows)), None
        no_route = self._chances_of_no_route(drives)
        for draw in range(tuning.DRAWS):
            guesses = self._draw(centre, no_route, (_HOPE, _DOUBT)[draw % 2])
            drawn = costs.at(rows, cols, np.where(unknown, guesses, drives))
            edges = Edges(rows, cols, drawn).take(drawn < np.inf)
            if not len(edges.rows):
                continue
            if problem is None:
                stage = priced_stage(costs, self._engine, *listed(edges))
                problem = Stage.from_dict(stage, NO_LIMITS).problem(self._engine)
            problem = replace(problem, graph=EdgeGraph.from_sorted(edges, costs.shape, True))
            best = match(problem, penalty=self._engine.penalty)
            chosen[find_sorted(cells, best.pairs.rows * costs.shape[1] + best.pairs.cols)] += 1
            reduced = drawn - best.row_duals[rows] - best.col_duals[cols]
            near += _NEAR_MISS * np.exp(-np.maximum(reduced, 0) / _NEAR_SECONDS)
        near += self._detour_scores(drives) * (1 - np.sqrt(no_route))
        is_wanted = unknown & chosen[unknown].any()
        return np.where(is_wanted, chosen + near * self._fresh, 0.0)

    def _draw(self, centre: Floats, no_route: Floats, shift: float) -> Floats:
        """Guess every pair's drive. Half of a pair's error is shared with its neighbours'."""
        rng, (rows, cols), count = self._rng, self._pairs, len(centre)
        of_rows, of_cols = map(rng.standard_normal, self._costs.shape)
        shared = sum(rng.standard_normal(keys.max() + 1)[keys] for keys in self._district_keys)
        errors = self._noise * (rng.standard_normal(count) * np.sqrt(0.5) + shared * 0.5)
        errors += _END_NOISE * (of_rows[rows] + of_cols[cols]) + shift
        seconds = np.exp(centre + np.where(self._fresh, errors, self._noise)) - _SHORTEST
        is_direct = self._fresh & (rng.random(count) < _DIRECT * (self._noise / _PAIR_NOISE) ** 2)
        seconds[is_direct] = np.minimum(seconds, self._metres / _DIRECT_PACE)[is_direct]
        seconds[rng.random(count) < no_route] = np.inf
        return np.maximum(seconds, 0) * self._slowness

    def _detour_scores(self, drives: Floats) -> Floats:
        """Favour the nearer pairs of an end whose known trips all go a long way round.

        Such an end often has one direct way, which no estimate can foresee.
        """
        routed, scores = drives < np.inf, np.zeros(len(drives))
        detours = (drives / self._slowness - self._metres / _PACE)[routed]
        for ends, count in zip(self._pairs, self._costs.shape, strict=True):
            least = np.full(count, np.inf)
            np.minimum.at(least, ends[routed], detours)
            scores += np.where(least < np.inf, np.maximum(least, 0), 0)[ends]
        return _DETOUR * scores * (self._noise / _PAIR_NOISE) ** 2

    def _chances_of_no_route(self, drives: Floats) -> Floats:
        """Take the worse end's share of such trips, squared, as a few of them say little."""
        known = ~np.isnan(drives)
        shares = (_fitted(ends, known, drives[known] == np.inf, 1) for ends in self._pairs)
        worst: Floats = np.max(list(shares), axis=0)
        return worst * worst

    def _estimates(self, drives: Floats) -> Floats:
        """Fit offsets to the known times: one for all, for each end, and for each district key."""
        known, (rows, cols) = ~np.isnan(drives), self._pairs
        errors = np.log(drives[known] / self._slowness[known] + _SHORTEST) - self._prior[known]
        if not (errors < np.inf).any():
            return self._prior
        common = float(np.median(errors[errors < np.inf]))
        errors = np.where(errors < np.inf, errors - common, _NO_ROUTE)
        of_cols = np.zeros(len(cols))
        for _ in range(3):
            of_rows = _fitted(rows, known, errors - of_cols[known], _END_SHRINKAGE)
            of_cols = _fitted(cols, known, errors - of_rows[known], _END_SHRINKAGE)
        offsets = of_rows + of_cols
        for keys in self._district_keys:
            rest = np.clip(errors - offsets[known], -1, 1)
            offsets += _fitted(keys, known, rest, _DISTRICT_SHRINKAGE)
        return self._prior + common + offsets


def _fitted(keys: Ints, known: Flags, values: NDArray[Any], shrinkage: float) -> Floats:
    """Give each pair the mean of the values of the known pairs with its key, shrunk towards 0."""
    size, listed_keys = keys.max() + 1, keys[known]
    counts = np.bincount(listed_keys, minlength=size) + shrinkage
    means: Floats = np.bincount(listed_keys, values, size) / counts
    return means[keys]


def _districts(points: Floats) -> Ints:
    """Give each point the number of its nearest centre. Each centre is furthest from the others."""
    gaps, districts = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    for district in range(_DISTRICTS):
        new_gaps = np.square(points - points[gaps.argmax()]).sum(axis=1)
        districts[new_gaps < gaps] = district
        gaps = np.minimum(gaps, new_gaps)
    return districts
