"""A simulated fleet for the demo: couriers who drive about a city, and stands to be covered."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.model.settings import WINDOWS
from streaming_mpm.protocol.mqtt.session import Session
from streaming_mpm.protocol.remote import RemoteFeed

FEED = "couriers"
PENALTY = 300.0
"""The penalty is in metres, like the costs."""
_CITY_METRES = 8000.0
_SPEED, _TURN = 90.0, 0.35
"""In each stage a courier drives this many metres, and turns by about this many radians."""
_GOES_OFF, _COMES_BACK = 0.004, 0.05
"""These are a courier's chances, in each stage, of going off duty and of coming back."""


def fleet_stages(couriers: int, seed: int) -> Iterator[dict[str, Any]]:
    """Endless stages, with a few more couriers than stands. Couriers go on and off duty."""
    random = np.random.default_rng(seed)
    stands = random.uniform(0, _CITY_METRES, (max(couriers * 5 // 6, 1), 2)).round()
    places = random.uniform(0, _CITY_METRES, (couriers, 2))
    headings = random.uniform(0, 2 * np.pi, couriers)
    on_duty = np.ones(couriers, bool)
    while True:
        yield {
            "workers": [f"courier-{k}" for k in np.flatnonzero(on_duty)],
            "tasks": [f"stand-{k}" for k in range(len(stands))],
            "worker_points": places[on_duty].round().tolist(),
            "task_points": stands.tolist(),
        }
        headings += random.normal(0, _TURN, couriers)
        places += _SPEED * np.column_stack([np.cos(headings), np.sin(headings)])
        headings[((places < 0) | (places > _CITY_METRES)).any(axis=1)] += np.pi
        places = places.clip(0, _CITY_METRES)
        on_duty ^= random.random(couriers) < np.where(on_duty, _GOES_OFF, _COMES_BACK)


async def drive(
    remote: RemoteFeed,
    stages: Iterator[dict[str, Any]],
    interval: float,
    show: Callable[[dict[str, Any]], None],
) -> None:
    """Publish a stage every `interval` seconds, and show each answer or refusal.

    A service that cannot keep up slows the fleet down.
    """
    filters = [remote.topic("matching"), remote.topic("error")]
    async with Session(remote.broker, filters) as session:
        unanswered = 0

        async def show_next() -> None:
            nonlocal unanswered
            if payload := (await session.get()).payload:
                show(decode(payload)[0])
                unanswered -= 1

        for stage in stages:
            await session.publish(remote.topic("stage"), encode(stage, "json"))
            unanswered += 1
            with suppress(TimeoutError):
                async with asyncio.timeout(interval):
                    while True:
                        await show_next()
            while unanswered >= max(WINDOWS):
                await show_next()
        while unanswered > 0:
            await show_next()
