"""Starts services on one Mosquitto broker, and measures their CPU time and memory."""

import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import psutil

from benchmarks.traffic import Traffic
from tests.support.servers import Mosquitto
from tests.support.service import ServiceProcess


class Harness:
    def __init__(self, folder: Path, broker: Mosquitto) -> None:
        self.broker, self._folder, self._numbers = broker, folder, count()

    @contextmanager
    def service(self, *flags: object) -> Iterator[ServiceProcess]:
        """Run a service with a topic prefix of its own and no earlier state."""
        prefix = f"mpm{next(self._numbers)}"
        flags = ("--prefix", prefix, "--penalty", 1, "--mode", "greedy", *flags)
        with ServiceProcess(self._folder / prefix, *flags, broker=self.broker.url) as running:
            running.prefix = prefix
            yield running
        shutil.rmtree(self._folder / prefix)

    def traffic(self, to: ServiceProcess | None, stages: list[bytes], feeds: int = 1) -> Traffic:
        """Return a sender that has sent each feed two stages. With no service it uses the echo."""
        traffic = Traffic(self.broker.port, to.prefix if to else "echo", stages, feeds)
        traffic.rate(2 * feeds, min(feeds, 200))
        return traffic


def seconds_spent(harness: Harness, service: ServiceProcess, sender: Traffic) -> np.ndarray:
    """Return the CPU seconds of the broker and the service, then those of solving and storing."""
    cpu = [sum(psutil.Process(s.process.pid).cpu_times()[:2]) for s in (harness.broker, service)]
    solver = service.metric("mpm_solve_seconds_sum", feed=sender.name(0))
    return np.array([*cpu, solver, service.metric("mpm_store_seconds_sum")])


@contextmanager
def sampled_memory(service: ServiceProcess) -> Iterator[list[int]]:
    """Yield a list that gains the service's resident size every 50 ms."""
    sizes, process, done = [], psutil.Process(service.process.pid), threading.Event()

    def sample() -> None:
        while not done.wait(0.05):
            sizes.append(process.memory_info().rss)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield sizes
    finally:
        done.set()
        sampler.join()


@contextmanager
def pinned_to(cores: list[int], broker: int) -> Iterator[None]:
    """Keep the broker, this thread and the processes that it starts on the given cores."""
    usual = os.sched_getaffinity(0)
    for process in (0, broker):
        os.sched_setaffinity(process, cores)
    try:
        yield
    finally:
        for process in (0, broker):
            os.sched_setaffinity(process, usual)
