"""Load for the service's benchmarks: stages of a moving fleet, and clients that send them."""

import asyncio
import itertools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy.spatial.distance import cdist

from streaming_mpm import Engine, Stage
from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.protocol.mqtt.address import Address, Broker
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery


@cache
def fleet(n: int, points: bool = False) -> list[bytes]:
    """Return packed stages of a moving fleet (σ = 0.3), forwards and then back, to be looped."""
    random = np.random.default_rng(n)
    steps = random.normal(0, 0.3, (8 if n > 500 and not points else 40, 2, n, 2))
    walk = random.uniform(0, n**0.5, (2, n, 2)) + steps.cumsum(axis=0)
    ids = {"workers": range(n), "tasks": range(n)}
    forms = (
        {**ids, "worker_points": workers, "task_points": tasks}
        if points
        else {"costs": cdist(workers, tasks)}
        for workers, tasks in walk
    )
    stages = [encode(form, "msgpack") for form in forms]
    return stages + stages[-2:0:-1]


@cache
def deltas(form: str, size: int, count: int) -> list[bytes]:
    """A full stage of `size` workers, then deltas that each give 100 of them a step of σ = 0.3.

    A worker has 20 edges to as many tasks, one of them its own, or is a point among a tenth fewer.
    """
    random, workers = np.random.default_rng(size), np.arange(size)
    if form == "edges":
        spread = np.sort(random.integers(0, size - 20, (size, 20))) + np.arange(20)
        tasks = (spread - spread[:, :1] + workers[:, None]) % size
        values = random.uniform(0, 10, tasks.shape)
        edges = {"rows": workers.repeat(20), "columns": tasks.ravel(), "costs": values.ravel()}
        first = {"tasks": range(size), "edges": edges}
    else:
        values, places = (random.uniform(0, size**0.5, (n, 2)) for n in (size, size * 9 // 10))
        first = {"tasks": range(len(places)), "worker_points": values, "task_points": places}
    stages = [encode({"workers": range(size), **first}, "msgpack")]
    for base in range(count):
        who = random.choice(size, 100, replace=False)
        values[who] += random.normal(0, 0.3, values[who].shape)
        if form == "edges":
            columns = who.repeat(20), tasks[who].ravel(), values[who].ravel()
            change = {"edges": list(zip(*(column.tolist() for column in columns), strict=True))}
        else:
            change = {"workers": who.tolist(), "worker_points": values[who]}
        stages.append(encode({"base": base, "delta": {"change": change}}, "msgpack"))
    return stages


@contextmanager
def echo_client(port: int) -> Iterator[None]:
    command = [sys.executable, "-m", "benchmarks.echo", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout is not None
            process.stdout.readline()
            yield
        finally:
            process.kill()


@dataclass
class Traffic:
    """Sends `stages` in a cycle to each of some feeds, and keeps the last answer of each."""

    port: int
    prefix: str
    stages: Sequence[bytes]
    feeds: int = 1
    sent: int = 0
    answered: int = 0
    last: dict[str, bytes] = field(default_factory=dict)
    _number: int = field(default_factory=itertools.count().__next__)
    _sending_seconds: float = 0.0

    def round_trips(self, count: int) -> list[float]:
        """Send stages one at a time, and return the seconds until each was answered."""
        times = asyncio.run(self._run(count, lambda _: self.answered + 1))
        return list(np.diff(times))

    def rate(self, count: int, in_flight: int) -> float:
        """Return the stages answered a second, with at most `in_flight` unanswered at a time."""
        times = asyncio.run(self._run(count, lambda _: self.answered + in_flight))
        return count / (times[-1] - times[0])

    def flood(self, count: int, rate: float) -> float:
        """Send at `rate`, whatever the answers do. Returns the rate that was reached."""
        first = self.sent
        asyncio.run(self._run(count, lambda elapsed: first + 1 + int(elapsed * rate), 0.002))
        return count / self._sending_seconds

    async def _run(
        self, count: int, allowed: Callable[[float], int], tick: float = 0.5
    ) -> list[float]:
        """Return the times of the start and of each answer.

        `allowed` maps the seconds elapsed to the number of stages that may have been sent by then.
        """
        times, end, done = [], self.sent + count, asyncio.Event()

        def send() -> None:
            elapsed = time.perf_counter() - times[0]
            while self.sent < min(end, allowed(elapsed)):
                turn, feed = divmod(self.sent, self.feeds)
                stage = self.stages[turn % len(self.stages)]
                link.send(f"{self.prefix}/{self.name(feed)}/stage", stage, False, lambda _: None)
                self.sent += 1
                self._sending_seconds = elapsed

        def receive(delivery: Delivery) -> None:
            delivery.acknowledge()
            if not delivery.retained:
                times.append(time.perf_counter())
                self.last[delivery.topic] = delivery.payload
                self.answered += 1
                if self.answered == end:
                    done.set()
                send()

        async with Connection(Broker(Address("127.0.0.1", self.port)), receive) as link:
            await link.subscribe([f"{self.prefix}/+/matching"])
            await link.publish("bench/begin", b"")  # By now any retained answers have come.
            times.append(time.perf_counter())
            waiting = asyncio.ensure_future(done.wait())
            while not done.is_set():
                send()
                await asyncio.wait([waiting], timeout=tick if self.sent < end else 0.5)
                if time.perf_counter() - times[-1] > 120:
                    raise TimeoutError(f"{end - self.answered} stages got no answer")
        return times

    def name(self, feed: int) -> str:
        return f"{self._number}-{feed}"

    def check(self, mode: str, changes_only: bool = False) -> None:
        """Every feed had the same stages, so all must end on the answer that an engine gives."""
        engine = Engine(penalty=1, mode=mode)
        for turn in range(self.sent // self.feeds):
            stage = Stage.from_dict(decode(self.stages[turn % len(self.stages)])[0])
            (matching,) = engine.push(stage)
        for name in map(self.name, range(self.feeds)):
            message = matching.to_dict(changes_only=changes_only)
            expected = encode(message | {"feed": name}, "msgpack")
            if self.last[f"{self.prefix}/{name}/matching"] != expected:
                raise AssertionError(f"the service and the engine disagree on feed {name}")
