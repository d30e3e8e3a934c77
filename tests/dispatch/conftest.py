import pytest

from streaming_mpm import Dispatcher


class Yard(Dispatcher):
    """A dispatcher on a line, at one metre a second, whose workers never fall silent."""

    def __init__(self, **settings):
        super().__init__(**{"speed": 1, "stale": 1e9} | settings)

    def worker(self, name, x, now=0, **report):
        return self.report_worker(name, {"x": x, "y": 0} | report, now)

    def task(self, name, x, now=0, **report):
        return self.report_task(name, {"x": x, "y": 0} | report, now)

    def offers(self, now):
        return {a.task: a.worker for a in self.tick(now) if a.state == "offered"}

    def start(self, task, worker, now):
        assert self.offers(now)[task] == worker
        self.event("start", task, worker, now=now)


@pytest.fixture
def yard():
    return Yard
