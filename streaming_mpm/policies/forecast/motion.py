"""What a feed remembers of how one side's points have moved."""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.ids import Ids
from streaming_mpm.policies import tuning
from streaming_mpm.policies.forecast.paths import PathIndex, Paths

_REACH = tuning.LAGS[-1]
_PATH = _REACH + np.array([*(-lag for lag in tuning.LAGS[::-1]), 0, *tuning.LAGS])
"""These stages of a track make its newest complete path."""
_HALF = _REACH + _PATH[: len(tuning.LAGS) + 1]
"""These make the earlier half of the path whose middle is now."""
_FARTHEST = 1e15
"""Coordinates are clipped to this, so that their squares are finite in 32 bits."""
NO_CHECKS = np.zeros(5)


class Guesses(NamedTuple):
    """Where some points were expected to be at the next stage."""

    points: Ints
    positions: Floats
    """These are by forecast, point and axis. The learned forecast comes first. The simple ones
    that follow extrapolate, repeat the last move, and stand still."""


class Motion(NamedTuple):
    """The recent tracks of a side's points, and the paths of its last stages.

    Positions are measured from `origin`. On a sphere they are degrees, with longitude shortened to
    suit the latitude of the origin.
    """

    ids: Ids
    origin: Floats
    on_sphere: bool
    tracks: Paths
    """A point that joined lately is taken to have stood still before."""
    ages: Ints
    """The number of stages since each point joined."""
    past: PathIndex
    fresh: tuple[Paths, ...] = ()
    """The paths that are not yet in `past`, by stage. Paths that stand still are left out."""
    guesses: Guesses | None = None

    @classmethod
    def begun(cls, ids: Ids, points: Floats, on_sphere: bool) -> "Motion":
        """Start from a side that has at least one point."""
        (count, axes), ages = points.shape, np.zeros(len(points), np.int64)
        past = PathIndex(np.empty((0, len(_PATH), axes), np.float32))
        tracks = np.empty((count, 2 * _REACH + 1, axes), np.float32)
        origin = np.quantile(points, 0.5, axis=0, method="lower")
        motion = cls(ids, origin, on_sphere, tracks, ages, past)
        tracks[:] = motion._placed(points)[:, None]
        return motion

    def after(self, ids: Ids, points: Floats) -> tuple["Motion", Floats]:
        """Add a stage. Also return how many guesses it checks, then each forecast's total error."""
        placed, old_to_new = self._placed(points), self.ids.old_to_new(ids)
        if old_to_new is None:
            tracks, ages = np.concatenate([self.tracks[:, 1:], placed[:, None]], 1), self.ages + 1
        else:
            stayed, ages = old_to_new != NONE, np.zeros(len(ids), np.int64)
            tracks = placed[:, None].repeat(self.tracks.shape[1], axis=1)
            tracks[old_to_new[stayed], :-1] = self.tracks[stayed, 1:]
            ages[old_to_new[stayed]] = self.ages[stayed] + 1
        checks = np.zeros(len(NO_CHECKS))
        if self.guesses is not None:
            now = self.guesses.points if old_to_new is None else old_to_new[self.guesses.points]
            misses = self.guesses.positions[:, now != NONE] - placed[now[now != NONE]]
            checks[0], checks[1:] = misses.shape[1], np.sqrt(np.square(misses).sum(2)).sum(1)
        past, fresh = self._remembered(tracks, ages)
        return Motion(ids, self.origin, self.on_sphere, tracks, ages, past, fresh), checks

    def forecast(self, most: int | None = None) -> tuple["Motion", Floats]:
        """Forecast the moving points, or `most` of them, and note the guesses for `after` to check.

        The result has the displacements in the stage's own coordinates, by lag, point and axis.
        """
        halves = self.tracks.take(_HALF, axis=1).astype(np.float64)
        moves = np.zeros((len(tuning.LAGS), len(halves), len(self.origin)))
        chosen = np.flatnonzero(_is_moving(halves))
        if not len(chosen) or not len(self.past.paths):
            return self, moves
        if most is not None and len(chosen) > most:
            every = -(-len(chosen) // most)
            chosen = chosen[self.ages.max() % every :: every]
        halves = halves[chosen]
        extrapolated = self.past.extrapolated(halves)
        recalled = self.past.recalled(halves, extrapolated)
        moves[:, chosen] = recalled.swapaxes(0, 1)
        now, last = halves[:, -1], halves[:, -2]
        guessed = now + recalled[:, 0], now + extrapolated[:, 0], 2 * now - last, now
        guesses = Guesses(chosen, np.stack(guessed))
        if self.on_sphere:
            moves[:, :, 1] /= self._parallel
        return self._replace(guesses=guesses), moves

    @property
    def _parallel(self) -> float:
        """The length of a degree of longitude at the origin, in degrees of latitude."""
        return max(float(np.cos(np.radians(self.origin[0]))), 0.1)

    def _placed(self, points: Floats) -> Paths:
        placed = points - self.origin
        if self.on_sphere:
            placed[:, 1] = ((placed[:, 1] + 180) % 360 - 180) * self._parallel
        return placed.clip(-_FARTHEST, _FARTHEST).astype(np.float32)

    def _remembered(self, tracks: Paths, ages: Ints) -> tuple[PathIndex, tuple[Paths, ...]]:
        """Add the paths that these tracks complete, and index them once there are enough."""
        paths = tracks.take(_PATH, axis=1)
        paths = paths[(ages >= _REACH) & _is_moving(paths)]
        if not len(paths):
            return self.past, self.fresh
        fresh = (*self.fresh, paths)
        if sum(map(len, fresh)) < tuning.FRESH_SHARE * len(self.past.paths):
            return self.past, fresh
        most = min(tuning.REMEMBERED_STAGES * len(tracks), tuning.MOST_PATHS)
        kept = np.concatenate([self.past.paths, *fresh])[-max(most, tuning.FEWEST_PATHS) :]
        return PathIndex(kept.copy()), ()

    def snapshot(self) -> dict[str, Any]:
        return {
            "ids": list(self.ids.values),
            "origin": self.origin,
            "on_sphere": self.on_sphere,
            "tracks": self.tracks,
            "ages": self.ages,
            "past": self.past.paths,
            "fresh": list(self.fresh),
            "guesses": self.guesses and list(self.guesses),
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Motion":
        origin, tracks, ages, past = (
            np.array(state[key]) for key in ("origin", "tracks", "ages", "past")
        )
        fresh = tuple(map(np.array, state["fresh"]))
        guesses = state["guesses"] and Guesses(*map(np.array, state["guesses"]))
        ids, on_sphere = Ids(state["ids"]), state["on_sphere"]
        return cls(ids, origin, on_sphere, tracks, ages, PathIndex(past), fresh, guesses)


def _is_moving(paths: Floats | Paths) -> Any:
    return (paths[:, 1:] != paths[:, :-1]).any(axis=(1, 2))
