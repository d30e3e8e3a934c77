"""A fleet in central Helsinki, whose ticks are scored against the whole table of road times."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from streaming_mpm import Dispatcher
from streaming_mpm.dispatch import tuning
from tests.support.osrm import report

PENALTY = 60
_DEGREES = np.array([1 / 111_200, 1 / 55_300])
"""The degrees of latitude and of longitude in a metre."""
_NO_PAIR = 1e7


class Score(NamedTuple):
    """`cost` is that of the offers at their true times, with the penalty of each that moved."""

    offers: int
    cost: float


class Helsinki:
    """With `depots`, the tasks lie around so many places. No time passes, so they do not age."""

    def __init__(self, osrm, seed, workers, tasks, depots=0, connected=True):
        self._osrm, self._rng = osrm, np.random.default_rng(seed)
        points = osrm.places(self._rng, workers + tasks, connected)
        self.workers, self.tasks = points[:workers], points[workers:]
        if depots:
            self.tasks = self._near(self.tasks[self._rng.integers(depots, size=tasks)], 45)
        self.times = osrm.table(self.workers, self.tasks)

    def dispatcher(self, **settings):
        dispatcher = Dispatcher(penalty=PENALTY, **settings)
        for task, point in enumerate(self.tasks):
            dispatcher.report_task(task, report(point), now=0)
        return dispatcher

    def move(self, metres=30):
        self.workers = self._near(self.workers, metres)
        self.times = self._osrm.table(self.workers, self.tasks)

    def tick(self, dispatcher):
        """Return the score of a tick, and the best that the whole table allows, by SciPy."""
        for worker, point in enumerate(self.workers):
            dispatcher.report_worker(worker, report(point), now=0)
        before = {(offer.worker, offer.task) for offer in dispatcher.assignments()}
        ours = [(offer.worker, offer.task) for offer in dispatcher.tick(0)]
        costs = (1 + tuning.DRIVE) * self.times
        for pair in before:
            costs[pair] -= PENALTY
        best = zip(*linear_sum_assignment(np.minimum(costs, _NO_PAIR)), strict=True)
        return self._score(ours, before), self._score(best, before)

    def _score(self, pairs, before):
        pairs = {pair for pair in pairs if self.times[pair] < np.inf}
        seconds = sum(self.times[pair] for pair in pairs)
        return Score(len(pairs), (1 + tuning.DRIVE) * seconds + PENALTY * len(before - pairs))

    def _near(self, points, metres):
        return (points + self._rng.normal(0, metres, points.shape) * _DEGREES).round(6)
