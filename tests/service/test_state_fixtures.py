"""This release carries on from the state files of every format that has been released."""

import gzip
import json
from contextlib import closing
from itertools import pairwise

import pytest

from streaming_mpm.service.config import every_feed
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.store import open_store
from streaming_mpm.service.store.base import FORMAT_VERSION
from tests.service.fixtures.make_state import HERE, ORDERS, STAGES
from tests.support.postgres import sql
from tests.support.servers import wait_until
from tests.support.service import ServiceThread


def pairs_in(answer, field):
    return {frozenset(p) if "nodes" in answer["unmatched"] else tuple(p) for p in answer[field]}


def check_sequel(answers, recorded):
    """The first answer was stored unsent. A later release may break ties its own way after it, but
    must answer the same stages, from the stored matching and total."""
    assert answers[0] == recorded[0]
    for field in ("stage", "method"):
        assert [answer[field] for answer in answers] == [answer[field] for answer in recorded]
    for before, after in pairwise(answers):
        stayed = pairs_in(before, "pairs") - pairs_in(after, "removed")
        assert pairs_in(after, "pairs") == stayed | pairs_in(after, "added")
        assert after["kept"] == len(stayed)
        assert after["total"] == before["total"] + (after["cost"] + after["transition"])


def unzipped(name):
    return gzip.decompress((HERE / f"{name}.gz").read_bytes())


@pytest.fixture
def stored(request, state, version, kind):
    """The place of a state of that version: a file, or a database made from its `pg_dump`."""
    if kind == "sqlite":
        state.write_bytes(unzipped(f"state-{version}.sqlite"))
        return state
    database = request.getfixturevalue("database")
    sql(database, unzipped(f"state-{version}.sql"))
    return database


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_service_carries_on_from_a_stored_state(broker, probe, stored, version):
    sequel = json.loads(unzipped(f"state-{version}.json"))
    with ServiceThread(broker.port, store=stored) as running:
        for feed, rest in sequel.items():
            for message in (rest["repeat"], *rest["stages"]):
                probe.send(f"mpm/{feed}/stage", message)
        for feed, rest in sequel.items():
            answers = probe.messages(f"mpm/{feed}/matching", len(rest["answers"]))
            check_sequel(answers, rest["answers"])
            assert running.metric("mpm_stages_total", feed=feed) == STAGES
            assert running.metric("mpm_duplicates_total", feed=feed) == 1
            assert running.metric("mpm_rejected_total", feed=feed, reason="bad_encoding") == 1
            assert running.metric("mpm_running_bound", feed=feed) is not None
        probe.send("mpm/new/config", {"speed": 1, "task_topics": True})
        probe.send("mpm/new/report/task/o1", {"x": 0, "y": 0})
        probe.payloads("mpm/new/task/o1", 1)
    with closing(open_store(str(stored))) as again:
        assert again.fleet("new")


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_stored_orders_stay_with_their_workers(broker, probe, stored):
    with ServiceThread(broker.port, store=stored) as running:
        wait_until(lambda: (running.metric("mpm_stages_total", feed="orders") or 0) > 2, "ticks")
        dispatcher = running.call(running.service.inspect, "orders", lambda found: found)
        assert running.metric("mpm_task_wait_seconds_count", feed="orders") == 3
    assert {name: task.state for name, task in dispatcher.tasks.items()} == ORDERS
    for name, task in dispatcher.tasks.items():
        assert task.worker == (None if task.state == "open" else name)
    assert (dispatcher.why("declined").reason, dispatcher.why("late").reason) == (
        "declined",
        "no_skill",
    )
    assert dispatcher.workers["offered"].position.point == (52.5, 13.5)
    told = probe.messages("mpm/orders/worker/started", 2)[-1]
    assert (told["state"], told["to"]["lat"], told["meta"]) == ("started", 52.6, {"floor": 3})


def test_a_feeds_state_is_written_as_the_release_wrote_it(state):
    state.write_bytes(unzipped("state-1.sqlite"))
    with closing(open_store(str(state))) as store:
        packed = [feed.state for feed in store.claim(every_feed)[0]]
    states = [FeedState.unpack(body) for body in packed]
    assert any(known.buffered for known in states)
    assert [known.pack() for known in states] == packed
