"""RabbitMQ. It starts slowly, so the tests share one, each under a prefix of its own."""

import asyncio

import pytest

from streaming_mpm import StageError
from streaming_mpm.client import Client
from streaming_mpm.protocol.device_formats.sources import read_sources
from streaming_mpm.protocol.topics import Topics
from tests.support import chaos
from tests.support.brokers import RabbitMq, check_broker
from tests.support.foreign import phone_location
from tests.support.servers import Relay, wait_until
from tests.support.service import Probe, ServiceThread, undisturbed
from tests.support.yard import GREEDY, YARD, tied_stream, unnumbered


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with RabbitMq(tmp_path_factory.mktemp("rabbitmq")) as running:
        yield running


def test_every_listener_is_on_loopback(broker):
    sockets = [found for process in broker.processes() for found in process.net_connections()]
    assert {found.laddr.ip for found in sockets} - {"::1"} == {"127.0.0.1"}


def test_it_is_as_the_manual_says(broker):
    code, found = check_broker(broker.url, "--prefix", "checked")
    found.pop("MQTT 5", None)  # RabbitMQ speaks it from 3.13 on.
    assert (code, list(found)) == (0, ["Redelivery", "Retained messages", "Names in topics"])


def test_a_device_in_its_own_format_gets_its_feeds_retained_config(broker):
    sources = read_sources(["city=owntracks"], "own")
    with Probe(broker.port, "own/+/matching") as probe:
        probe.send("own/city/config", {"penalty": 1, "tick": 0.05}, retain=True)
        with ServiceThread(broker.port, topics=Topics("own"), sources=sources):
            probe.send("owntracks/ann/stage", phone_location())
            assert "ann:stage" in probe.payloads("own/city/matching", 1)[0].decode()


def test_a_config_retained_before_the_first_start_applies_to_the_first_stage(broker):
    with Probe(broker.port, "early/+/matching") as probe:
        probe.send("early/yard/config", GREEDY, retain=True)
        with ServiceThread(broker.port, {"penalty": 50}, topics=Topics("early")):
            for stage in YARD:
                probe.send("early/yard/stage", stage)
            assert probe.payloads("early/yard/matching", 3) == undisturbed("yard", YARD, **GREEDY)


def test_a_redelivered_stage_with_no_number_is_known_by_its_content(broker):
    stream = [unnumbered(message) for message in tied_stream(0, 25)]
    with (
        Relay(broker.port) as relay,
        Probe(broker.port, "again/+/matching") as probe,
        ServiceThread(relay.port, GREEDY, topics=Topics("again")) as running,
    ):
        heard = probe.heard["again/yard/matching"]
        for k, message in enumerate(stream):
            if k == 10:
                running.wait_for("mpm_stages_total", 10, feed="yard")
                running.service.pipeline.outbox.connection.acknowledge = lambda _: None
            if k == 15:
                running.wait_for("mpm_stages_total", 15, feed="yard")
                relay.cut()
            probe.send("again/yard/stage", message)
        wait_until(lambda: len(set(heard)) >= 25)
        assert list(dict.fromkeys(heard)) == undisturbed("yard", stream, **GREEDY)
        assert running.metric("mpm_duplicates_total", feed="yard") >= 5
        assert running.metric("mpm_sessions_lost_total") == 0


@pytest.mark.parametrize("strict", [False, True])
async def test_a_feed_with_a_dot_is_refused_unless_topics_are_strict(broker, strict):
    topics = Topics(f"dots-{strict}", strict)
    with ServiceThread(broker.port, GREEDY, topics=topics):
        async with Client(
            "site.a", broker.url, prefix=topics.prefix, strict_topics=strict
        ) as client:
            await client.publish(YARD[0])
            answer = asyncio.wait_for(anext(client.matchings()), 60)
            if strict:
                assert (await answer).feed == "site.a"
            else:
                with pytest.raises(StageError, match=r"'site.a'.*--strict-topics"):
                    await answer


@pytest.mark.timeout(900)
def test_chaos_changes_no_answer(broker, tmp_path):
    print(chaos.run(tmp_path, kills=12, stages=2000, broker=broker, restarts=1))
