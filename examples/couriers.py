"""Couriers report their positions over MQTT, and each hears which order to collect.

Start `streaming-mpm serve` in another terminal, run this, and watch http://127.0.0.1:9464/.
"""

import argparse
import asyncio
import math
import random
from contextlib import aclosing

from streaming_mpm.client import Client

CITY, STEP = 3000, 60
"""In metres: the side of the city, and how far a courier drives between two reports."""


class Courier:
    """What would run on a courier's phone."""

    def __init__(self, name, place, client, orders):
        self.name, self.place, self.client = name, place, client
        self.orders, self.order = orders, None

    async def listen(self):
        async with aclosing(self.client.assignments(self.name)) as assignments:
            async for assignment in assignments:
                self.order = assignment.task
                if self.order in self.orders:
                    print(f"{self.name} heads for {self.order}")

    async def drive(self, interval):
        while self.orders:
            await self.client.report("worker", self.name, point=self.place)
            await asyncio.sleep(interval)
            if self.order in self.orders:
                await self.approach(self.order)
        await self.client.leave("worker", self.name)

    async def approach(self, order):
        goal = self.orders[order]
        share = STEP / max(math.dist(self.place, goal), STEP)
        self.place = [a + share * (b - a) for a, b in zip(self.place, goal, strict=True)]
        if share == 1:
            print(f"{self.name} collects {order}")
            del self.orders[order]
            await self.client.leave("task", order)


async def main(broker, interval):
    rng = random.Random(1)

    def somewhere():
        return [rng.uniform(0, CITY), rng.uniform(0, CITY)]

    orders = {f"order-{k}": somewhere() for k in range(12)}
    async with Client("deliveries", broker, listen=False) as client:
        # In greedy mode, couriers are sent elsewhere only if that saves 200 m for each new pair.
        await client.configure(penalty=200, mode="greedy", tick=interval, worker_topics=True)
        for order, place in orders.items():
            await client.report("task", order, point=place, fixed=True)
        couriers = [
            Courier(name, somewhere(), client, orders) for name in ("ann", "bo", "cy", "di")
        ]
        async with asyncio.TaskGroup() as tasks:
            listening = [tasks.create_task(courier.listen()) for courier in couriers]
            await asyncio.gather(*(courier.drive(interval) for courier in couriers))
            for task in listening:
                task.cancel()
    print("Every order has been collected.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", default="mqtt://127.0.0.1:1883")
    parser.add_argument("--interval", type=float, default=0.5, help="seconds between reports")
    asyncio.run(main(**vars(parser.parse_args())))
