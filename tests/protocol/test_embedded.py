"""The embedded broker, with no service behind it."""

import asyncio

import pytest

from streaming_mpm.protocol.mqtt import buffers
from streaming_mpm.protocol.mqtt.address import Access, Address, Broker
from streaming_mpm.protocol.mqtt.connection import Connection, MqttError
from streaming_mpm.protocol.mqtt.embedded import embedded_broker


@pytest.fixture
async def embedded():
    subscribed = asyncio.Event()
    subscribed.set()
    listen, access = Address("127.0.0.1", 0), Access("dispatcher", "secret")
    async with embedded_broker(listen, access, "service", subscribed) as running:
        yield running


async def test_its_user_can_publish_and_subscribe(embedded):
    heard = asyncio.Queue()
    async with Connection(embedded, heard.put_nowait) as connection:
        await connection.subscribe(["news"])
        await connection.publish("news", b"hello")
        assert (await heard.get()).payload == b"hello"


async def test_a_wrong_password_is_refused(embedded):
    wrong = Broker(embedded.address, access=Access("dispatcher", "guess"))
    with pytest.raises(MqttError, match=r"refused|lost"):
        async with Connection(wrong, print):
            pass


async def test_a_client_of_mqtt_5_falls_back(embedded):
    async with Connection(embedded, print) as connection:
        assert not connection.grant.is_v5


async def send(broker, topic, payloads, retain=False):
    async with Connection(broker, print) as sender:
        for payload in payloads:
            await sender.publish(topic, payload, retain)


async def test_retained_messages_and_wills_reach_the_right_filters(embedded):
    heard = asyncio.Queue()
    for topic, payloads in ("a/1", [b"old", b"new"]), ("a/2", [b"gone", b""]), ("b", [b"other"]):
        await send(embedded, topic, payloads, retain=True)
    async with Connection(embedded, heard.put_nowait) as subscriber:
        await subscriber.subscribe(["a/+", "b", "will"])
        async with Connection(embedded, print, will=("will", b"died")) as dying:
            dying._transport.abort()
        found = [await heard.get() for _ in range(3)]
    assert {(one.payload, one.retained) for one in found} == {
        (b"new", True),
        (b"other", True),
        (b"died", False),
    }


async def test_an_absent_subscriber_gets_the_newest_messages(embedded, monkeypatch, caplog):
    monkeypatch.setattr(buffers, "_MAX_QUEUED_MESSAGES", 10)
    heard, payloads = asyncio.Queue(), [b"%d" % k for k in range(50)]
    async with Connection(embedded, print, "away", fresh=True) as earlier:
        await earlier.subscribe(["#"])
    async with Connection(embedded, heard.put_nowait, "away") as subscriber:
        assert not subscriber.grant.session_present
        await subscriber.subscribe(["news"])
    await send(embedded, "news", payloads)
    async with Connection(embedded, heard.put_nowait, "away"):
        assert [(await heard.get()).payload for _ in range(10)] == payloads[-10:]
    assert (embedded.embedded.dropped, caplog.messages) == (40, ["subscriber_behind"])


async def test_a_subscriber_that_does_not_read_is_cut_off(embedded, monkeypatch):
    monkeypatch.setattr(buffers, "_MAX_UNREAD_BYTES", 2**20)
    async with Connection(embedded, lambda _: None) as subscriber:
        await subscriber.subscribe(["news"])
        subscriber.pause()
        await send(embedded, "news", [bytes(2**20)] * 40)
        subscriber.resume()
        with pytest.raises(MqttError, match="lost"):
            await subscriber.lost()
    assert embedded.embedded.dropped


async def test_senders_wait_for_the_service_and_lose_nothing(embedded):
    heard, payloads = asyncio.Queue(), [bytes([k]) * 2**18 for k in range(200)]
    async with (
        Connection(embedded, heard.put_nowait, "service") as service,
        Connection(embedded, print) as sender,
    ):
        await service.subscribe(["stage"])
        service.pause()
        replies = [sender.start_publish("stage", payload, False) for payload in payloads]
        taken, _ = await asyncio.wait(replies, timeout=1)
        assert len(taken) < 100
        assert embedded.embedded.behind_since
        service.resume()
        assert [(await heard.get()).payload for _ in payloads] == payloads
        await sender.publish("other", b"")
        assert not embedded.embedded.behind_since
