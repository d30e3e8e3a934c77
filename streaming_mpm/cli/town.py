"""A simulated delivery service for the demo: orders arrive, and couriers go where they are sent.

The couriers use the same topics and messages as real ones would.
"""

import asyncio
import math
import random
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.protocol.mqtt.session import Session
from streaming_mpm.protocol.remote import RemoteFeed
from streaming_mpm.protocol.topics import report_leaf

FEED = "orders"
_WIDTH, _HEIGHT, _STEP = 3200.0, 2000.0, 25.0
"""These are in metres: the town's size, and how far a courier drives in one step."""
_COURIERS, _SHOPS, _FIRST_ORDERS = 24, 14, 20
_ORDERS_PER_STEP, _RUSH_STEPS = 0.33, 240
"""The rate of orders swings about this mean, so that couriers run short once in so many steps."""
_HANDOVER_STEPS = 2
_NEEDS: list[list[str]] = [*[[]] * 14, *[["fridge"]] * 5, ["van"]]
"""An order needs one of these. No courier has a van, so such an order waits until it expires."""
_EXPIRY_STEPS = 120
_DECLINED = 0.04
"""This share of the offers is declined."""

Message = tuple[str, dict[str, Any]]
"""This is the leaf of a topic, and what to send there."""


@dataclass
class _Courier:
    name: str
    x: float
    y: float
    skills: list[str]
    told: dict[str, Any] = field(default_factory=dict)
    """This is the last message on its own topic."""
    has_replied: bool = False
    stands_until: float = 0.0

    def drive(self, goal: dict[str, Any]) -> bool:
        """Take one step, and tell whether it reaches the goal."""
        share = _STEP / max(math.hypot(goal["x"] - self.x, goal["y"] - self.y), _STEP)
        self.x += share * (goal["x"] - self.x)
        self.y += share * (goal["y"] - self.y)
        return share == 1


class Town:
    """It does no I/O. A step stands for `interval` seconds."""

    def __init__(self, interval: float, seed: int) -> None:
        self._interval, self._random = interval, random.Random(seed)
        self._shops = [self._somewhere() for _ in range(_SHOPS)]
        self._couriers = {
            name: _Courier(name, **self._somewhere(), skills=["fridge"] * (k % 4 == 0))
            for k, name in enumerate(f"courier-{k}" for k in range(_COURIERS))
        }
        self._numbers = count()
        self._steps = 0

    @property
    def config(self) -> dict[str, Any]:
        step = self._interval
        paced = {"speed": _STEP / step, "tick": step, "penalty": 5 * step, "decline_for": 60 * step}
        despite_flags = {"mode": "greedy", "objective": "min", "coverage": "optional"}
        return paced | despite_flags | {"worker_topics": True, "task_topics": True}

    def hear(self, told: dict[str, Any]) -> None:
        """Pass a message on a worker's topic to that courier."""
        if courier := self._couriers.get(told["worker"]):
            if any(told[key] != courier.told.get(key) for key in ("task", "state")):
                courier.has_replied = False
            courier.told = told

    def new_orders(self, now: float) -> Iterator[Message]:
        rate = _ORDERS_PER_STEP * (1 + 0.7 * math.sin(2 * math.pi * self._steps / _RUSH_STEPS))
        number = int(self._random.random() < rate) if self._steps else _FIRST_ORDERS
        self._steps += 1
        for _ in range(number):
            shop, handover = self._random.choice(self._shops), _HANDOVER_STEPS * self._interval
            order = shop | {"service": handover, "to": self._near(shop), "to_service": handover}
            order["ready_at"] = now + self._random.uniform(0, 20) * self._interval
            order["expires_at"] = now + _EXPIRY_STEPS * self._interval
            order["skills"] = self._random.choice(_NEEDS)
            yield report_leaf("task", f"order-{next(self._numbers)}"), order

    def move_couriers(self, now: float) -> Iterator[Message]:
        for courier in self._couriers.values():
            event = None if courier.has_replied else self._act(courier, now)
            report = {"x": round(courier.x), "y": round(courier.y), "skills": courier.skills}
            yield report_leaf("worker", courier.name), report | {"time": now}
            if event:
                courier.has_replied = True
                yield (
                    "event",
                    {"event": event, "task": courier.told["task"], "worker": courier.name},
                )

    def _act(self, courier: _Courier, now: float) -> str | None:
        """Move a courier, and return the event that it sends, if any."""
        told = courier.told
        state = None if now < courier.stands_until else told.get("state")
        if state == "offered" and now + self._interval >= told["leave_at"]:
            whim = random.Random(f"{courier.name} {told['task']}").random()
            return "decline" if whim < _DECLINED else "accept"
        if state in ("accepted", "started") and courier.drive(
            told if state == "accepted" else told["to"] or told
        ):
            courier.stands_until = now + _HANDOVER_STEPS * self._interval
            return "start" if state == "accepted" else "complete"
        return None

    def _somewhere(self) -> dict[str, Any]:
        return {"x": self._random.randrange(int(_WIDTH)), "y": self._random.randrange(int(_HEIGHT))}

    def _near(self, shop: dict[str, float]) -> dict[str, float]:
        places = [self._somewhere() for _ in range(4)]
        return min(places, key=lambda to: math.hypot(to["x"] - shop["x"], to["y"] - shop["y"]))


async def deliver(remote: RemoteFeed, interval: float, seed: int) -> None:
    """Run a town until cancelled."""
    town = Town(interval, seed)
    async with Session(remote.broker, [remote.topic("worker/+")]) as session:
        await session.publish(remote.topic("config"), encode(town.config, "json"), True)
        while True:
            now, step_ends = time.time(), asyncio.get_running_loop().time() + interval
            for leaf, message in [*town.move_couriers(now), *town.new_orders(now)]:
                await session.publish(remote.topic(leaf), encode(message, "json"))
            with suppress(TimeoutError):
                async with asyncio.timeout_at(step_ends):
                    while True:
                        if payload := (await session.get()).payload:
                            town.hear(decode(payload)[0])
