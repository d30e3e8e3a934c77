"""What went wrong when a feed of positions was used to dispatch orders."""

import pytest


@pytest.mark.parametrize("speed", [1, None])
def test_a_pallet_stays_with_the_robot_that_picked_it_up(yard, speed):
    d = yard(speed=speed, penalty=1)
    d.worker("first", 0)
    d.worker("second", 20)
    d.task("pallet", 1, to={"x": 900, "y": 0})
    d.start("pallet", "first", now=0)
    d.worker("first", 500, now=500)
    assert [a[:3] for a in d.tick(500)] == [("first", "pallet", "started")]


@pytest.mark.parametrize("far", [400, 40_000])
@pytest.mark.parametrize("has_stuck_worker", [False, True])
def test_an_old_order_is_served_although_nearer_ones_keep_coming(yard, far, has_stuck_worker):
    d = yard(speed=5)
    if has_stuck_worker:
        d.worker("stuck", far)
        d.task("endless", far)
        d.start("endless", "stuck", now=0)
    d.worker("ann", 0)
    d.task("old", far)
    for stage in range(1, 400):
        now = stage * 60
        d.task(stage, 100, now)
        [task] = [task for task, worker in d.offers(now).items() if worker == "ann"]
        if task == "old":
            break
        d.event("start", task, "ann", now=now)
        d.event("complete", task, now=now)
    assert task == "old"
    assert far > 400 or now <= 15 * 60


@pytest.mark.parametrize(
    ("penalty", "wanted"), [(100_000, {"near": "ann"}), (60, {"near": "bo", "far": "ann"})]
)
def test_only_the_penalty_decides_whether_a_courier_is_sent_away(yard, penalty, wanted):
    d = yard(speed=5, penalty=penalty, max_distance=5000)
    d.worker("ann", 0)
    d.worker("bo", -4000)
    d.task("near", 5)
    assert d.offers(0) == {"near": "ann"}
    d.task("far", 4900, now=1)
    assert d.offers(1) == wanted


def test_an_order_can_be_urgent_need_a_fridge_and_be_declined_accepted_and_completed(yard):
    d = yard()
    d.worker("ann", 0, skills=["fridge"])
    d.worker("bo", 490)
    d.task("milk", 1, skills=["fridge"])
    d.task("blood", 500, skills=["fridge"], priority=1)
    assert d.offers(0) == {"blood": "ann"}
    d.event("decline", "blood", "ann", now=1)
    assert d.offers(2) == {"milk": "ann"}
    for event, state in ("accept", "accepted"), ("start", "started"), ("complete", "done"):
        d.event(event, "milk", "ann", now=3)
        assert d.why("milk").state == state
    assert d.offers(300) == {}
    assert d.offers(301) == {"blood": "ann"}
