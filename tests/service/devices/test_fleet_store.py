"""What a feed stores of its workers and tasks, with no broker and no clock."""

import random

import pytest

from streaming_mpm import Engine, Stage
from streaming_mpm.cli.town import Town
from streaming_mpm.protocol.reports import Report
from streaming_mpm.service.store.base import Commit, Kind
from streaming_mpm.service.store.packing import pack
from tests.support.offline_feed import OfflineFeed
from tests.support.service import read

TICK = pack({"listening_since": 0.0, "republish": False})


def queue(feed, leaf, message, now=0.0):
    if leaf == "event":
        feed.queue(message, Kind.EVENT, now)
    else:
        feed.queue(pack(Report(*leaf.split("/")[1:], message)), Kind.REPORT, now)


def tick(feed, now=0.0):
    feed.queue(TICK, Kind.TICK, now)
    feed.work()


def lasting(dispatcher):
    """All that a restart must keep. It may lose times that follow from the positions."""
    tasks = dispatcher.tasks.items()
    return (
        {k: (t.state, t.worker, t.position, t.to, t.ready_at, t.declined) for k, t in tasks},
        {name: (worker.skills, worker.position) for name, worker in dispatcher.workers.items()},
    )


def test_the_log_gives_back_every_task_and_stays_small(state):
    town, dice, lengths = Town(1.0, 0), random.Random(0), []
    with OfflineFeed(state, town.config | {"keep_ended": 20}) as feed:
        for now in map(float, range(250)):
            for leaf, message in [*town.move_couriers(now), *town.new_orders(now)]:
                queue(feed, leaf, message, now)
            tick(feed, now)
            for told in feed.take("worker/"):
                town.hear(told)
            lengths.append(len(feed.store.fleet("yard")))
            if dice.random() < 0.2:
                before = lasting(feed.processor.dispatcher())
                feed.restart()
                assert lasting(feed.processor.dispatcher()) == before
        assert sum(feed.state.fleet.wait_counts) > 50
        assert set(feed.state.rejected) <= {"stale_offer"}
        assert lengths[1:].count(1) > 1
        assert sum(map(len, feed.store.fleet("yard"))) < 2**17


@pytest.mark.parametrize("mode", ["greedy", "patient", "window"])
def test_without_a_speed_reports_get_the_answers_of_their_points(state, mode):
    dice, engine = random.Random(1), Engine(penalty=2, mode=mode, bound=True)
    ids = {"worker": ["a", "b", "c", "d"], "task": ["p", "q", "r"]}
    expected, told = [], {}
    with OfflineFeed(state, {"penalty": 2, "mode": mode, "worker_topics": True}) as feed:
        for now in map(float, range(20)):
            points = {role: [[dice.randrange(9), 1] for _ in ids[role]] for role in ids}
            for role in ids:
                for name, point in zip(ids[role], points[role], strict=True):
                    queue(feed, f"report/{role}/{name}", {"point": point}, now)
            tick(feed, now)
            sides = {f"{role}s": ids[role] for role in ids}
            sides |= {f"{role}_points": points[role] for role in ids}
            expected += engine.push(Stage.from_dict(sides))
            if now % 3 == 0:
                feed.restart()
        assert feed.totals == [matching.total for matching in expected]
        for worker in ids["worker"]:
            tasks = [dict(matching.pairs).get(worker) for matching in expected]
            told[worker] = [now for before, now in zip([None, *tasks], tasks) if now != before]  # noqa: B905
            assert [read(m)["task"] for m in feed.payloads(f"worker/{worker}")] == told[worker]


def test_a_log_that_cannot_be_read_is_loud_until_a_reset(state):
    with OfflineFeed(state, {"speed": 1}) as feed:
        queue(feed, "report/task/o1", {"x": 1, "y": 1})
        feed.work()
        feed.store.commit(Commit("yard", 2, feed.state.pack(), fleet_entry=b"junk"))
        feed.restart()
        tick(feed)
        assert feed.reasons == ["internal"]
        feed.queue({"action": "reset"}, Kind.COMMAND)
        queue(feed, "report/task/o2", {"x": 1, "y": 1})
        tick(feed)
        feed.restart()
        assert list(feed.processor.dispatcher().tasks) == ["o2"]


def test_a_feed_with_a_speed_refuses_a_stage_rather_than_match_nobody(state):
    with OfflineFeed(state, {"speed": 1}) as feed:
        feed.work({"costs": [[1]]})
        assert (feed.reasons, feed.totals) == (["has_speed"], [])


def test_a_stray_event_makes_no_stage_in_a_feed_of_stages(state):
    with OfflineFeed(state, {"penalty": 1}) as feed:
        feed.work({"costs": [[1]]})
        queue(feed, "event", {"event": "cancel", "task": "o1"})
        tick(feed)
        assert (feed.reasons, feed.totals, feed.state.needs_ticks) == (["unknown_task"], [1], False)
        assert feed.processor.assignments()[0][:2] == (0, 0)


def test_yesterdays_shift_is_forgotten_though_no_tick_came_overnight(state):
    with OfflineFeed(state, {"speed": 1}) as feed:
        queue(feed, "report/worker/ann", {"x": 0, "y": 0, "until": 50})
        tick(feed, 100.0)
        assert not feed.state.needs_ticks
        queue(feed, "report/worker/ann", {"x": 0, "y": 0}, 40_000.0)
        queue(feed, "report/task/o1", {"x": 1, "y": 1}, 40_000.0)
        tick(feed, 40_000.0)
        assert feed.processor.dispatcher().tasks["o1"].worker == "ann"


def test_a_retained_order_that_comes_again_does_not_undo_its_changes(state):
    placed = pack(Report("task", "o1", {"x": 1, "y": 1, "fixed": True, "due": 900}))
    with OfflineFeed(state, {"speed": 1}) as feed:
        feed.queue(placed, Kind.REPORT, retained=True)
        queue(feed, "report/task/o1", {"x": 7, "y": 7, "due": 300})
        feed.queue(placed, Kind.REPORT, retained=True)
        tick(feed)
        task = feed.processor.dispatcher().tasks["o1"]
        assert (task.position.point, task.due) == ((7, 7), 300)
