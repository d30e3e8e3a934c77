"""A connection to a real broker, both on the fast path and through paho's public interface."""

import asyncio
import threading

import pytest

from streaming_mpm.protocol.mqtt import fast_path
from streaming_mpm.protocol.mqtt.address import Access, Address, Broker
from streaming_mpm.protocol.mqtt.connection import Connection, DeniedError, MqttError
from tests.protocol.test_packets import PAYLOADS
from tests.support.servers import PATIENCE, Mosquitto, Relay


@pytest.fixture(autouse=True, params=[True, False], ids=["fast", "public"])
def either_transport(request, monkeypatch):
    monkeypatch.setattr(fast_path, "IS_AVAILABLE", request.param)


class LoopLikeWindows(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError

    add_writer = remove_reader = remove_writer = add_reader


@pytest.mark.parametrize("make_loop", [asyncio.SelectorEventLoop, LoopLikeWindows])
@pytest.mark.parametrize("is_v5", [False, True], ids=["3.1.1", "5"])
def test_payloads_of_every_size_pass_both_ways(broker, probe, is_v5, make_loop):
    with asyncio.Runner(loop_factory=make_loop) as runner:
        runner.run(pass_both_ways(broker, probe, is_v5))


async def pass_both_ways(broker, probe, is_v5):
    heard = asyncio.Queue()
    connection = Connection(Broker(Address("127.0.0.1", broker.port)), heard.put_nowait, "us")
    connection._prepare(connection._request._replace(is_v5=is_v5))
    async with connection:
        assert connection.grant.is_v5 == is_v5
        await connection.subscribe(["a/é"])
        for payload in PAYLOADS:
            await connection.publish("mpm/é", payload)
            await asyncio.to_thread(probe.send, "a/é", payload)
            assert (await heard.get())[:3] == ("a/é", payload, len(payload))
    assert probe.payloads("mpm/é", len(PAYLOADS)) == PAYLOADS


async def test_a_message_comes_again_until_it_is_acknowledged(broker):
    heard, address = asyncio.Queue(), Broker.parse(broker.url, Access())
    async with Connection(address, heard.put_nowait, "us") as connection:
        await connection.subscribe(["news"])
        await connection.publish("news", b"first")
        assert not (await heard.get()).redelivered
    async with Connection(address, heard.put_nowait, "us"):
        again = await heard.get()
        assert (again.payload, again.redelivered) == (b"first", True)
        again.acknowledge()
    async with Connection(address, heard.put_nowait, "us") as connection:
        await connection.publish("news", b"second")
        assert (await heard.get()).payload == b"second"


async def test_a_connection_that_the_broker_ends_is_reported(broker):
    address = Broker.parse(broker.url, Access())
    async with Connection(address, print, "us") as first, Connection(address, print, "us"):
        with pytest.raises(MqttError, match="lost"):
            await first.lost()
        assert not first.can_send()
        with pytest.raises(MqttError, match="lost"):
            await first.publish("news", b"late")


async def test_a_denied_message_is_reported_and_the_connection_stays(tmp_path):
    with Mosquitto(tmp_path, {"yard": "sesame"}) as broker:
        async with Connection(Broker.parse(broker.url, Access("yard", "sesame")), print) as yard:
            with pytest.raises(DeniedError, match="not authorised"):
                await yard.publish("mpm/port/stage", b"")
            await yard.publish("mpm/yard/stage", b"")


class LateRelay(Relay):
    """Drops its first connection, like a proxy whose broker is just starting."""

    has_dropped = False

    def _join(self, near):
        self.is_up, self.has_dropped = self.has_dropped, True
        super()._join(near)


async def test_a_hang_up_is_not_taken_for_a_lack_of_mqtt_5(broker):
    with LateRelay(broker.port) as relay:
        async with Connection(Broker.parse(relay.url, Access()), print) as connection:
            assert connection.grant.is_v5


async def test_many_filters_are_subscribed_a_few_at_a_time(broker):
    heard, sizes = asyncio.Queue(), []
    async with Connection(Broker.parse(broker.url, Access()), heard.put_nowait) as connection:
        usual = connection._client.subscribe
        connection._client.subscribe = lambda names: sizes.append(len(names)) or usual(names)
        await connection.subscribe([f"news/{k}" for k in range(20)])
        await connection.publish("news/19", b"last")
        assert ((await heard.get()).payload, sizes) == (b"last", [8, 8, 4])


async def listen_for_ever(connection):
    async with connection:
        await connection.subscribe(["news"])
        await connection.lost()


async def assert_ends_cancelled(task):
    await asyncio.wait([task], timeout=10)
    assert task.cancelled()


@pytest.mark.parametrize("reply", ["_on_connack", "_on_reply"])
async def test_cancelled_as_a_reply_comes(broker, monkeypatch, reply):
    usual = getattr(Connection, reply)

    def replied(*arguments):
        usual(*arguments)
        task.cancel()

    monkeypatch.setattr(Connection, reply, replied)
    task = asyncio.create_task(
        listen_for_ever(Connection(Broker.parse(broker.url, Access()), print))
    )
    await assert_ends_cancelled(task)


async def test_cancelled_while_dialling_it_leaves_no_connection(broker):
    connection = Connection(Broker.parse(broker.url, Access()), print)
    dialling, cancelled, dialled = (threading.Event() for _ in range(3))

    def dial(usual=connection._connect):
        dialling.set()
        cancelled.wait(PATIENCE)
        usual()
        dialled.set()

    connection._connect = dial
    task = asyncio.create_task(listen_for_ever(connection))
    await asyncio.to_thread(dialling.wait, PATIENCE)
    task.cancel()
    await assert_ends_cancelled(task)
    cancelled.set()
    await asyncio.to_thread(dialled.wait, PATIENCE)
    await asyncio.sleep(0.1)
    assert connection._client.socket().fileno() == -1
