"""Workers and tasks on several maps, such as the floors of a building."""

import random

import pytest

from streaming_mpm import Dispatcher
from streaming_mpm.dispatch import tuning


@pytest.mark.parametrize("settings", [{}, {"speed": None, "penalty": 0}])
@pytest.mark.parametrize("most_cells", [tuning.MOST_CELLS, 1], ids=["matrix", "shortlist"])
def test_each_map_is_dispatched_as_if_it_were_alone(yard, monkeypatch, settings, most_cells):
    monkeypatch.setattr(tuning, "MOST_CELLS", most_cells)
    rng, together, alone = random.Random(0), yard(**settings), {}
    for floor, counts in {"a": (5, 3), "b": (2, 2), "c": (0, 2), None: (2, 1)}.items():
        one = yard(**settings)
        for role, count in zip(("worker", "task"), counts, strict=True):
            for k in range(count):
                name, x, y = f"{floor}{k}", rng.uniform(0, 100), rng.uniform(0, 100)
                getattr(one, role)(name, x, y=y)
                getattr(together, role)(name, x, y=y, map=floor)
        alone |= one.offers(0)
    assert together.offers(0) == alone
    assert (len(alone), together.why("c0").reason) == (6, "other_map")


def test_a_task_need_name_no_map_until_the_workers_are_on_several(yard):
    d = yard()
    d.worker("ann", 0, map="hall")
    d.task("o1", 5)
    assert d.offers(0) == {"o1": "ann"}
    d.worker("bo", 5, map=2)
    assert (d.offers(1), d.why("o1").reason) == ({}, "other_map")
    d.report_task("o1", {"map": "2"}, now=1)
    assert Dispatcher.restore(d.snapshot()).tick(2)[0].worker == "bo"


def test_a_change_of_map_is_no_jump_and_undoes_a_pair_that_is_being_decided(yard):
    d = yard(max_speed=2)
    d.worker("ann", 0, map="hall")
    d.task("o1", 5, map="hall")
    d.stage(0)
    d.worker("ann", 900, map="cellar")
    d.assign([("ann", "o1")], 0)
    assert d.assignments() == []
