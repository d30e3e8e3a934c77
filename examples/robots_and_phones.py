"""Robots, a phone and a tracker that speak their own formats, and get tasks with no bridge.

Start this in another terminal, run the example, and watch http://127.0.0.1:9464/:

    streaming-mpm serve --devices hall=vda5050 --devices city=owntracks --devices city=traccar

docs/device-formats.md explains each format.
"""

import argparse
import asyncio
import json
import secrets
import time
from contextlib import aclosing
from datetime import UTC, datetime
from itertools import count
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt

from streaming_mpm.client import Client


class Device:
    """An MQTT client that knows nothing of the service."""

    def __init__(self, broker, will=None):
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        if will:
            self.client.will_set(will[0], json.dumps(will[1]), qos=1)
        self.client.connect(urlsplit(broker).hostname, urlsplit(broker).port)

    def send(self, topic, message):
        sent = self.client.publish(topic, json.dumps(message), qos=1)
        while not sent.is_published():
            self.client.loop()

    def lose_connection(self):
        """Hang up without a word, so that the broker publishes the will."""
        self.client.socket().close()


class Robot(Device):
    """It sends only those fields of a state that matter here. A real one sends many more."""

    def __init__(self, broker, version, serial, floor, x):
        self.version, self.serial, self.numbers = version, serial, count()
        place = {"x": x, "y": 0, "theta": 0, "mapId": floor}
        if version.startswith("2."):
            self.topic, broken = f"uagv/v2/acme/{serial}", "CONNECTIONBROKEN"
            self.position = {"agvPosition": place | {"positionInitialized": True}}
        else:
            self.topic, broken = f"vda5050/v3/acme/{serial}", "CONNECTION_BROKEN"
            self.position = {"mobileRobotPosition": place | {"localized": True}}
        will = f"{self.topic}/connection", self.header() | {"connectionState": broken}
        super().__init__(broker, will)

    def header(self):
        names = {"version": self.version, "manufacturer": "acme", "serialNumber": self.serial}
        return names | {"headerId": next(self.numbers), "timestamp": now()}

    def send_state(self, mode="AUTOMATIC", errors=()):
        state = self.position | {"operatingMode": mode, "errors": errors}
        self.send(f"{self.topic}/state", self.header() | state)


def now():
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


async def follow(feed, task, report, mishaps):
    """Place a task, and print who is offered it at first and after each mishap."""
    task, worker = f"{task}-{secrets.token_hex(2)}", None
    async with aclosing(feed.progress(task)) as progress:
        await feed.report("task", task, **report)
        for story, happen in [("At first", lambda: None), *mishaps]:
            happen()
            while (news := await anext(progress)).worker in (None, worker):
                pass
            worker = news.worker
            print(f"{story}: {task} goes to {worker}")
    # A fleet manager, or the courier's app, would now send accept, start and complete.
    await feed.event("cancel", task)


async def robots(broker):
    async with Client("hall", broker, listen=False) as hall:
        await hall.configure(speed=1.5, penalty=5, tick=0.2, task_topics=True)
        upstairs = Robot(broker, "3.0.0", "upstairs", "first", x=0)
        steered = Robot(broker, "2.1.0", "steered", "ground", x=1)
        near = Robot(broker, "2.0.0", "near", "ground", x=10)
        middle = Robot(broker, "3.0.0", "middle", "ground", x=40)
        far = Robot(broker, "2.1.0", "far", "ground", x=90)
        for robot in upstairs, steered, near, middle, far:
            robot.send_state("MANUAL" if robot is steered else "AUTOMATIC")
        jam = {"errorType": "forkJammed", "errorLevel": "FATAL"}
        mishaps = [
            ("After a fatal error", lambda: near.send_state(errors=[jam])),
            ("After a lost connection", middle.lose_connection),
        ]
        await follow(hall, "pallet", {"x": 0, "y": 0, "map": "ground"}, mishaps)


async def phones(broker):
    async with Client("city", broker, listen=False) as city:
        await city.configure(speed=5, tick=0.2, task_topics=True)
        topic, second = "owntracks/ann/phone", int(time.time())
        phone = Device(broker, will=(topic, {"_type": "lwt", "tst": second}))
        phone.send(topic, {"_type": "location", "lat": 60.170, "lon": 24.941, "tst": second})
        traccar = Device(broker)
        for van, lat, has_fix in ("van-1", 60.169, False), ("van-2", 60.185, True):
            fix = {"latitude": lat, "longitude": 24.940, "valid": has_fix, "fixTime": now()}
            traccar.send("positions", {"position": fix, "device": {"uniqueId": van}})
        mishaps = [("After a lost connection", phone.lose_connection)]
        await follow(city, "parcel", {"lat": 60.169, "lon": 24.940}, mishaps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", default="mqtt://127.0.0.1:1883")
    url = parser.parse_args().broker
    asyncio.run(robots(url))
    asyncio.run(phones(url))
