"""The Python client, against the service behind Mosquitto."""

import asyncio
import doctest
import inspect
import subprocess
import sys
from contextlib import aclosing, contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from streaming_mpm import SettingsError, Stage, StageError
from streaming_mpm.client import Access, Client
from streaming_mpm.dispatch.reports import REPORT_KEYS
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection
from streaming_mpm.protocol.settings import SETTING_KEYS
from tests.support.servers import Mosquitto, Relay, free_port
from tests.support.service import Probe, ServiceProcess, ServiceThread
from tests.support.yard import GREEDY, YARD, YARD_TOTALS, unnumbered


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def url(broker):
    with ServiceThread(broker.port, GREEDY):
        yield broker.url


async def first(messages, count=1):
    async with aclosing(messages):
        return [await anext(messages) for _ in range(count)]


async def test_each_kind_of_stage_is_answered_in_order(url):
    async with Client("yard", url) as client:
        await client.publish(YARD[0] | {"costs": np.array(YARD[0]["costs"])})
        await client.publish(Stage.from_dict(YARD[1]))
        await client.publish(YARD[2])
        await client.publish(b'{"costs": [[1]]}')
        answers = await first(client.matchings(), 4)
    assert [answer.total for answer in answers] == [*YARD_TOTALS, 20]
    assert answers[2].pairs == answers[2]["pairs"] == [["ann", "gate"], ["bo", "dock"]]


async def test_the_matching_from_before_comes_only_if_asked_for(url):
    async with Client("yard", url) as early:
        await early.publish(YARD[0])
        await first(early.matchings())
    async with Client("yard", url) as plain, Client("yard", url) as curious:
        await plain.publish(YARD[1])
        assert [found.stage for found in await first(plain.matchings())] == [1]
        assert [found.stage for found in await first(curious.matchings(latest=True), 2)] == [0, 1]


async def test_a_refusal_is_raised_or_handed_over_and_loses_no_matching(url):
    async with Client("yard", url) as client:
        for stage in ({"costs": [[float("nan")]]}, {"cots": []}, YARD[0]):
            await client.publish(stage)
        with pytest.raises(StageError, match=r"(?i)nan"):
            await first(client.matchings())
        refusals = []
        (answer,) = await first(client.matchings(on_refusal=refusals.append))
    assert (answer.total, [refusal.reason for refusal in refusals]) == (3, ["unknown_key"])


async def test_an_answer_that_is_sent_again_is_given_once(broker):
    async with Client("yard", broker.url) as client:
        with Probe(broker.port) as service:
            for message in [{"stage": 0}, {"stage": 1}] * 2 + [b"", {"stage": 0}, {"stage": 9}]:
                service.send("mpm/yard/matching", message)
        assert [found.stage for found in await first(client.matchings(), 4)] == [0, 1, 0, 9]


async def test_a_device_reports_and_hears_of_its_task(url):
    async with Client("yard", url, listen=False) as client:
        with pytest.raises(SettingsError, match="'tick'"):
            await client.configure(tik=1)
        await client.configure(tick=0.02, worker_topics=True)
        await client.report("task", "dock", point=np.zeros(2), fixed=True)
        await client.report("worker", "van #1", x=3, y=4)
        async with aclosing(client.assignments("van #1")) as assignments:
            assert (await anext(assignments)).task == "dock"
            await client.leave("task", "dock")
            assert (await anext(assignments)).task is None


async def test_events_move_a_task_on_and_a_late_one_is_refused(url):
    async with Client("city", url, listen=False) as client:
        with pytest.raises(StageError, match="'complete'"):
            await client.event("completed", "o1")
        await client.configure(speed=1, tick=0.02, task_topics=True)
        ready = datetime.now(UTC) + timedelta(hours=1)
        await client.report("worker", 7, x=0, y=0, skills={"ice"})
        await client.report("task", "o/1", x=3, y=4, skills=["ice"], ready_at=ready)
        states, steps = [], {"offered": "accept", "accepted": "start", "started": "complete"}
        async for news in client.progress("o/1"):
            states.append(news.state)
            if news.state == "offered":
                assert news.arrive_at == pytest.approx(ready.timestamp(), abs=1e-3)
            if news.state in steps:
                await client.event(steps[news.state], "o/1", 7)
        assert list(dict.fromkeys(states))[-4:] == ["offered", "accepted", "started", "done"]
        hearing = asyncio.create_task(first(client.refusals()))
        while not hearing.done():
            await client.event("accept", "o/1", "bo")
            await asyncio.sleep(0.02)
        assert [(m.reason, m.worker) for m in hearing.result()] == [("stale_offer", "bo")]


async def test_trouble_with_the_broker_is_a_connection_error(broker):
    with pytest.raises(ConnectionError, match="cannot talk"):
        async with Client("yard", f"127.0.0.1:{free_port()}"):
            pass
    async with Client("yard", broker.url, reconnect=0.2) as client:
        broker.kill()
        for attempt in (first(client.matchings()), client.publish({}), first(client.matchings())):
            with pytest.raises(ConnectionError):
                await asyncio.wait_for(attempt, 60)


@contextmanager
def cut_off(relay):
    """The event loop gets no turn to notice before the body runs."""
    relay.is_up = False
    relay.cut()
    yield
    relay.is_up = True


async def test_nothing_is_missed_or_repeated_across_a_lost_connection(broker, url):
    refusals = []
    with Relay(broker.port) as relay, Probe(broker.port, "mpm/yard/matching") as other:
        async with Client("yard", relay.url) as client:
            for stage in ({"cots": []}, YARD[0]):
                await client.publish(stage)
            other.payloads("mpm/yard/matching", 1)
            await client.configure()  # By now both answers have come, and neither has been read.
            with cut_off(relay):
                for stage in (YARD[1], {"costs": 1}, YARD[2]):
                    other.send("mpm/yard/stage", stage)
                other.payloads("mpm/yard/matching", 3)
            await client.publish({"costs": [[1]]})
            answers = await first(client.matchings(on_refusal=refusals.append), 4)
    assert [answer.total for answer in answers] == [*YARD_TOTALS, 20]
    assert [refusal.reason for refusal in refusals] == ["unknown_key", "bad_field"]


async def test_a_client_and_a_device_outlive_a_restart_of_the_broker(broker, url):
    async with Client("yard", url) as client, aclosing(client.assignments("ann")) as assignments:
        await client.configure(worker_topics=True)
        await client.publish(YARD[0])
        assert (await anext(assignments)).task == "dock"
        broker.restart()
        await client.publish(unnumbered(YARD[1]))
        await client.publish(YARD[2])
        assert [answer.total for answer in await first(client.matchings(), 3)] == YARD_TOTALS
        assert (await anext(assignments)).task == "gate"


async def test_only_a_numbered_stage_is_sent_again(broker, url):
    async def publish_into_a_cut(stage):
        publishing = asyncio.create_task(client.publish(stage))
        await asyncio.sleep(0)
        relay.cut()
        await publishing

    with Relay(broker.port) as relay:
        async with Client("yard", relay.url) as client:
            await publish_into_a_cut(YARD[0])
            with pytest.raises(ConnectionError, match="may or may not"):
                await publish_into_a_cut(unnumbered(YARD[2]))
            await client.publish(YARD[1])
            assert [answer.total for answer in await first(client.matchings(), 2)] == [3, 9]


async def test_with_the_embedded_broker_it_catches_up_on_the_last_matching(tmp_path):
    with (
        ServiceProcess(tmp_path, "--penalty", 2, "--mode", "greedy") as service,
        Relay(service.port) as relay,
        Probe(service.port, "mpm/yard/matching") as other,
    ):
        async with Client("yard", relay.url) as client:
            with cut_off(relay):
                for stage in YARD:
                    other.send("mpm/yard/stage", stage)
                other.payloads("mpm/yard/matching", 3)
            assert (await first(client.matchings()))[0].total == 17


async def test_a_client_that_leaves_has_no_queue_left_at_the_broker(broker):
    async with Client("yard", broker.url) as client:
        name = client._session._client_id
    heard = asyncio.Queue()
    with Probe(broker.port) as other:
        other.send("mpm/yard/error", b"queued")
    async with Connection(Broker.parse(broker.url, Access()), heard.put_nowait, name) as connection:
        await connection.subscribe(["end"])
        await connection.publish("end", b"end")
        assert (await heard.get()).payload == b"end"


async def test_a_stage_past_the_brokers_limit_is_refused_unsent(tmp_path):
    with Mosquitto(tmp_path, max_packet_size=1000, max_inflight_messages=2) as broker:
        async with Client("yard", broker.url, listen=False, reconnect=0) as client:
            with pytest.raises(StageError, match="limit of 1,000"):
                await client.publish(bytes(1000))
            await asyncio.gather(*(client.publish(bytes(900)) for _ in range(20)))


def test_importing_the_client_loads_no_solver():
    code = "import sys, streaming_mpm.client; print({'numba', 'scipy', 'pandas'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_example_in_the_docstring_runs(url):
    names = {"Client": Client, "broker": url}
    example = doctest.DocTestParser().get_doctest(Client.__doc__, names, "Client", None, None)
    assert doctest.DocTestRunner().run(example) == (0, 3)


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        (Client.configure, SETTING_KEYS),
        (Client.report, REPORT_KEYS["worker"] | REPORT_KEYS["task"]),
    ],
)
def test_every_key_of_a_message_is_a_keyword(method, keys):
    assert set(inspect.getfullargspec(method).kwonlyargs) == keys


def test_the_example_of_access_runs():
    example = doctest.DocTestFinder(recurse=False).find(Access)[0]
    assert doctest.DocTestRunner().run(example) == (0, 1)
