"""The service's peer: an MQTT client that sends every stage straight back.

python -m benchmarks.echo PORT
"""

import asyncio
import logging
import socket
import sys

import aiomqtt


async def echo(port: int) -> None:
    logging.disable(logging.WARNING)
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with (
        aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client,
        asyncio.TaskGroup() as replies,
    ):
        await client.subscribe("echo/+/stage", 1)
        print("ready", flush=True)
        async for message in client.messages:
            topic = message.topic.value.removesuffix("stage") + "matching"
            replies.create_task(client.publish(topic, message.payload, 1, timeout=600))


if __name__ == "__main__":
    asyncio.run(echo(int(sys.argv[1])))
