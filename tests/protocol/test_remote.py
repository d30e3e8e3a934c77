"""What the commands say to a real broker, with the test in the service's place."""

import asyncio

import pytest

from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.protocol.mqtt.address import Access
from streaming_mpm.protocol.mqtt.session import Session
from streaming_mpm.protocol.remote import RemoteFeed, command, publish, watch
from tests.support.servers import free_port


@pytest.fixture
def remote(broker):
    return RemoteFeed.parse(broker.url, Access(), "mpm", "yard")


async def test_publish_sends_the_config_and_then_each_stage(remote):
    stages = [b"%d" % k for k in range(40)]
    async with Session(remote.broker, [remote.topic("+")]) as service:
        assert await publish(remote, b"config", iter(stages), 0) == 40
        assert [(await service.get()).payload for _ in range(41)] == [b"config", *stages]


async def test_watch_shows_a_repeat_once_and_notes_a_refusal(remote):
    shown, notes = [], asyncio.Queue()
    watching = asyncio.create_task(watch(remote, shown.append, notes.put_nowait, 2))
    assert (await notes.get()).startswith("Watching mpm/yard/matching")
    async with Session(remote.broker, []) as service:
        for leaf, stage in ("matching", 0), ("matching", 0), ("error", 1), ("matching", 2):
            await service.publish(remote.topic(leaf), encode({"stage": stage}, "msgpack"))
    await watching
    assert shown == [b'{"stage":0}\n', b'{"stage":2}\n']
    assert notes.get_nowait() == '{"stage":1}'


async def test_a_command_waits_for_its_own_confirmation(remote):
    async with Session(remote.broker, [remote.topic("command")]) as service:
        waiting = asyncio.create_task(command(remote, "reset", 60))
        request = (await service.get()).payload
        assert decode(request)[0]["action"] == "reset"
        await service.publish(remote.topic("done"), b'{"id": "another"}')
        assert not (await asyncio.wait([waiting], timeout=0.1))[0]
        await service.publish(remote.topic("done"), request)
        await waiting


async def test_an_absent_broker_is_a_connection_error():
    remote = RemoteFeed.parse(f"127.0.0.1:{free_port()}", Access(), "mpm", "yard")
    for talking in publish(remote, None, iter([]), 0), watch(remote, print, print, 1):
        with pytest.raises(ConnectionError, match=r"cannot talk.*refused"):
            await talking
