"""Services behind one Mosquitto, and the means to watch them."""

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


class Rig:
    def __init__(self, folder: Path, broker: Mosquitto) -> None:
        self.broker, self._folder, self._numbers = broker, folder, count()

    @contextmanager
    def service(self, *flags: object) -> Iterator[ServiceProcess]:
        """On a prefix of its own, with new state."""
        prefix = f"mpm{next(self._numbers)}"
        flags = ("--prefix", prefix, "--penalty", 1, "--mode", "greedy", *flags)
        with ServiceProcess(self._folder / prefix, *flags, broker=self.broker.url) as running:
            running.prefix = prefix
            yield running
        shutil.rmtree(self._folder / prefix)

    def traffic(self, to: ServiceProcess | None, stages: list[bytes], feeds: int = 1) -> Traffic:
        """Warmed up with two stages to each feed. None is the echo client."""
        traffic = Traffic(self.broker.port, to.prefix if to else "echo", stages, feeds)
        traffic.rate(2 * feeds, min(feeds, 200))
        return traffic


def spent(rig: Rig, service: ServiceProcess, sender: Traffic) -> np.ndarray:
    """Seconds so far: the CPU of the broker and of the service, then the solver and the store."""
    cpu = [sum(psutil.Process(s.process.pid).cpu_times()[:2]) for s in (rig.broker, service)]
    solver = service.metric("mpm_solve_seconds_sum", feed=sender.name(0))
    return np.array([*cpu, solver, service.metric("mpm_store_seconds_sum")])


@contextmanager
def memory(service: ServiceProcess) -> Iterator[list[int]]:
    """The resident size, sampled."""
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
def confined(cores: list[int], broker: int) -> Iterator[None]:
    """The broker, this thread, and whatever it starts."""
    usual = os.sched_getaffinity(0)
    for process in (0, broker):
        os.sched_setaffinity(process, cores)
    try:
        yield
    finally:
        for process in (0, broker):
            os.sched_setaffinity(process, usual)
