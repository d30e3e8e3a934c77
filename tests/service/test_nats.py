"""NATS, which speaks only MQTT 3.1.1, hangs up on some topics, and redelivers late."""

import asyncio
from contextlib import aclosing, closing

import pytest

from streaming_mpm.client import Client
from streaming_mpm.protocol.mqtt import connection
from streaming_mpm.protocol.topics import Topics
from streaming_mpm.service.config import every_feed
from streaming_mpm.service.store import open_store
from tests.support import chaos
from tests.support.brokers import Nats
from tests.support.servers import wait_until
from tests.support.service import Probe, ServiceThread
from tests.support.yard import GREEDY, YARD

WORKERS = ["Ann Lee", "bo", *(f"Van {k}" for k in range(10))]
STAGE = {"workers": WORKERS, "costs": [[int(i != j) for j in range(12)] for i in range(12)]}
TELLING = GREEDY | {"worker_topics": True}


@pytest.fixture
def broker(tmp_path):
    with Nats(tmp_path / "broker", ack_wait="1s") as running:
        yield running


def test_messages_that_cost_the_connection_are_set_aside(broker, state, caplog):
    with (
        Probe(broker.port, "mpm/+/matching", "mpm/+/error", "mpm/+/worker/+") as probe,
        ServiceThread(broker.port, TELLING, state) as running,
    ):
        probe.send("mpm/port/stage", STAGE)
        probe.payloads("mpm/port/matching", 1)
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/yard/matching", 1)
        refusals = probe.messages("mpm/port/error", 11)
        assert probe.messages("mpm/port/worker/bo", 1)[0]["task"] == 1
        assert running.metric("mpm_rejected_total", feed="", reason="unpublishable") == 11
    assert {(found["reason"], found["stage"]) for found in refusals} == {("unpublishable", 0)}
    assert all(text in refusals[0]["message"] for text in ("Ann Lee", "--strict-topics"))
    losses = [record.created for record in caplog.records if record.message == "disconnected"]
    assert len(losses) == 5
    assert losses[-1] - losses[-2] >= 8 * next(connection.retry_delays())
    with closing(open_store(str(state))) as store:
        assert store.claim(every_feed)[1] == []


async def test_strict_topics_carry_any_name(broker):
    with ServiceThread(broker.port, TELLING | {"tick": 0.05}, topics=Topics(strict=True)):
        async with Client("site.a 5%", broker.url, strict_topics=True, client_id="van") as client:
            await client.report("task", "dock.1", x=0, y=0)
            await client.report("worker", "Ann Lee/é", x=3, y=4)
            async with aclosing(client.assignments("Ann Lee/é")) as assignments:
                told = await asyncio.wait_for(anext(assignments), 60)
    assert (told.feed, told.worker, told.task) == ("site.a 5%", "Ann Lee/é", "dock.1")


def test_a_stage_that_is_overtaken_is_refused(tmp_path):
    with Nats(tmp_path, ack_wait="4s") as broker, Probe(broker.port, "mpm/+/error") as probe:
        with Probe(broker.port, "mpm/+/stage", client_id="service") as crashing:
            crashing.client.manual_ack_set(True)
            probe.send("mpm/yard/stage", YARD[0])
            crashing.payloads("mpm/yard/stage", 1)
        probe.send("mpm/yard/stage", YARD[1])
        with ServiceThread(broker.port, GREEDY, client_id="service") as running:
            wait_until(lambda: running.metric("mpm_stages_total", feed="yard"))
            (refusal,) = probe.messages("mpm/yard/error", 1)
    assert (refusal["stage"], refusal["reason"]) == (0, "out_of_order")


@pytest.mark.timeout(900)
def test_with_one_message_in_flight_chaos_changes_no_answer(tmp_path):
    """NATS itself is not restarted, since the manual makes no promise for that."""
    with Nats(tmp_path, max_ack_pending=1, ack_wait="1s") as broker:
        print(chaos.run(tmp_path, kills=12, stages=2000, broker=broker, restarts=0))
