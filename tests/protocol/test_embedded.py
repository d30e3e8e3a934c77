"""The embedded broker, with no service behind it."""

import asyncio

import pytest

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
