"""A task that holds a connection ends when it is cancelled, whatever the broker does just then."""

import asyncio
import threading

import pytest

from streaming_mpm.protocol.mqtt.address import Access, Broker
from streaming_mpm.protocol.mqtt.link import Link
from tests.support.servers import PATIENCE


async def listen_for_ever(link):
    async with link:
        await link.listen(["news"])
        await link.lost()


async def assert_ends_cancelled(task):
    await asyncio.wait([task], timeout=10)
    assert task.cancelled()


@pytest.mark.parametrize("reply", ["_on_connect", "_on_subscribe"])
async def test_cancelled_as_a_reply_comes(broker, monkeypatch, reply):
    usual = getattr(Link, reply)

    def replied(*arguments):
        usual(*arguments)
        task.cancel()

    monkeypatch.setattr(Link, reply, replied)
    task = asyncio.create_task(listen_for_ever(Link(Broker.parse(broker.url, Access()), print)))
    await assert_ends_cancelled(task)


async def test_cancelled_while_dialling_it_leaves_no_connection(broker):
    link = Link(Broker.parse(broker.url, Access()), print)
    dialling, cancelled, dialled = (threading.Event() for _ in range(3))

    def dial(usual=link._client_connect):
        dialling.set()
        cancelled.wait(PATIENCE)
        usual()
        dialled.set()

    link._client_connect = dial
    task = asyncio.create_task(listen_for_ever(link))
    await asyncio.to_thread(dialling.wait, PATIENCE)
    task.cancel()
    await assert_ends_cancelled(task)
    cancelled.set()
    await asyncio.to_thread(dialled.wait, PATIENCE)
    assert not link.is_open
