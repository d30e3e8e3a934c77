"""A courier service: a shop places orders, and couriers accept, collect and deliver them.

Start `streaming-mpm serve` in another terminal, run this, and watch http://127.0.0.1:9464/.
docs/orders.md explains each step.
"""

import argparse
import asyncio
import math
import random
import secrets
import time
from contextlib import aclosing

from streaming_mpm.client import Client

CITY, STEP = 3000, 150
"""In metres: the side of the city, and how far a courier drives between two reports."""
NEXT_EVENT = {"offered": "accept", "accepted": "start", "started": "complete"}


class Courier:
    """What would run on a courier's phone."""

    def __init__(self, client, name, place, skills):
        self.client, self.name, self.place, self.skills = client, name, place, skills
        self.job = None

    async def listen(self):
        async with aclosing(self.client.assignments(self.name)) as assignments:
            async for assignment in assignments:
                self.job = assignment if assignment.task else None

    async def work(self, interval):
        while True:
            await self.client.report("worker", self.name, **self.place, skills=self.skills)
            await asyncio.sleep(interval)
            if (job := self.job) and self.is_ready_for_next_step(job):
                # An event that repeats is harmless, so there is no need to remember this one.
                await self.client.event(NEXT_EVENT[job.state], job.task, self.name)

    def is_ready_for_next_step(self, job):
        if job.state == "offered":  # Until it is accepted, an offer can move to a better courier.
            return time.time() >= job.leave_at
        goal = job if job.state == "accepted" else job.to
        share = STEP / max(math.hypot(*(goal[k] - self.place[k] for k in "xy")), STEP)
        self.place = {k: self.place[k] + share * (goal[k] - self.place[k]) for k in "xy"}
        return share == 1


async def follow(client, order, report):
    """What would run in the shop's backend."""
    async with aclosing(client.progress(order)) as progress:
        await client.report("task", order, **report)
        async for news in progress:
            print(order, news.state, news.worker or news.reason or "")


async def main(broker, interval):
    rng, run = random.Random(1), secrets.token_hex(2)

    def somewhere():
        return {"x": rng.uniform(0, CITY), "y": rng.uniform(0, CITY)}

    orders = {
        f"order-{run}-{k}": {**somewhere(), "to": somewhere(), "skills": ["fridge"] * (k % 4 == 0)}
        for k in range(12)
    }
    async with Client("deliveries", broker, listen=False) as client:
        await client.configure(
            speed=STEP / interval,
            penalty=2 * interval,
            tick=interval,
            worker_topics=True,
            task_topics=True,
        )
        skills = {"ann": ["fridge"], "bo": [], "cy": [], "di": []}
        couriers = [Courier(client, name, somewhere(), own) for name, own in skills.items()]
        async with asyncio.TaskGroup() as tasks:
            running = [tasks.create_task(courier.listen()) for courier in couriers]
            running += [tasks.create_task(courier.work(interval)) for courier in couriers]
            await asyncio.gather(*(follow(client, *order) for order in orders.items()))
            for task in running:
                task.cancel()
        for courier in couriers:
            await client.leave("worker", courier.name)
    print("Every order has been delivered.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", default="mqtt://127.0.0.1:1883")
    parser.add_argument("--interval", type=float, default=0.5, help="seconds between reports")
    asyncio.run(main(**vars(parser.parse_args())))
