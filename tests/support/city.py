"""A made-up city of workers and tasks with skills, for a dispatcher's tests and benchmarks."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from streaming_mpm import Dispatcher

SKILLS = np.array(["fridge", "van", "ladder", "licence"])
WIDTH, SPEED = 20_000, 8


class City:
    """A worker has each skill with chance 0.6. A task needs each with chance 0.2, is ready within
    ten minutes either way, and is anywhere or, with `depots`, at one of that many. With
    `deadlines`, shifts end, and tasks have due times and one of three priorities."""

    def __init__(self, workers, tasks, depots=None, deadlines=False, seed=0):
        self._deadlines = deadlines
        self.rng, self.now, self._placed = np.random.default_rng(seed), 0, 0
        self.dispatcher = Dispatcher(speed=SPEED)
        self._depots = depots and self.rng.random((depots, 2)) * WIDTH
        self._points = self.rng.random((workers, 2)) * WIDTH
        for k, point in enumerate(self._points.tolist()):
            report = {"point": point, "skills": self._skills(0.6)}
            if deadlines:
                report["until"] = self.rng.uniform(1800, 14_400)
            self.dispatcher.report_worker(f"w{k}", report, self.now)
        for _ in range(tasks):
            self._place()

    def advance(self):
        """Let five seconds pass: all workers move, and one task in fifty gives way to a new one."""
        self.now += 5
        self._points += self.rng.normal(0, 25, self._points.shape)
        for k, point in enumerate(self._points.tolist()):
            self.dispatcher.report_worker(f"w{k}", {"point": point}, self.now)
        for task in list(self.dispatcher.tasks.values()):
            if task.ended_at is None and self.rng.random() < 0.02:
                self.dispatcher.event("cancel", task.id, now=self.now)
                self._place()

    def _place(self):
        rng = self.rng
        point = rng.random(2) * WIDTH if self._depots is None else rng.choice(self._depots)
        report = {"point": point, "skills": self._skills(0.2)}
        report["ready_at"] = self.now + rng.uniform(-600, 600)
        if self._deadlines:
            report |= {"due": report["ready_at"] + rng.uniform(300, 1800)}
            report |= {"priority": rng.integers(3)}
        self.dispatcher.report_task(f"t{self._placed}", report, self.now)
        self._placed += 1

    def _skills(self, chance):
        return SKILLS[self.rng.random(len(SKILLS)) < chance].tolist()


def best_total(stage, penalty):
    """SciPy's least sum of costs, prices of waiting and penalties, for a dispatcher's matrix."""
    prices = np.array([stage["unmatched_costs"]["tasks"][task] for task in stage["tasks"]])
    gains = stage["costs"] - prices
    row, col = ({name: k for k, name in enumerate(stage[side])} for side in ("workers", "tasks"))
    current = [(row[worker], col[task]) for worker, task in stage["current"] if worker in row]
    for cell in current:
        gains[cell] -= penalty
    gains = np.minimum(gains, 0)
    return gains[linear_sum_assignment(gains)].sum() + prices.sum() + penalty * len(current)
