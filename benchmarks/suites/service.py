"""The service through Mosquitto, with its state on disk, beside an echo client.

Stages are packed matrices of the moving fleet (σ = 0.3, penalty 1). The broker has the shipped
settings, less persistence. The echo client is a plain aiomqtt process that publishes each stage
back at QoS 1. The sender, the broker and the service or the echo client share the machine's cores;
"one core" and "two cores" hold for all three together. Each last answer is checked against an
engine that was given the same stages directly. Unless a row says otherwise the mode is greedy,
and the running bound is kept, as it is by default.
"""

import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from benchmarks.report import Table, duration, verdict
from benchmarks.traffic import Traffic, echo_client, fleet
from streaming_mpm.matching.startup import load_kernels
from tests.support.servers import Mosquitto
from tests.support.service import ServiceProcess

_VARIANTS = {
    "greedy": ("--mode", "greedy"),
    "greedy, no bound": ("--mode", "greedy", "--no-bound"),
    "patient (the default)": ("--mode", "patient"),
}
_MIB = 2**20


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


def run(quick: bool) -> None:
    if shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") is None:
        print("\nThe service's benchmarks need the program mosquitto.")
        return
    load_kernels()
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder), persistence="false") as broker,
        echo_client(broker.port),
    ):
        rig = Rig(Path(folder), broker)
        _beside_echo(rig, quick)
        if not quick:
            for measure in (_cost_of_state, _many_feeds, _flood, _cores, _cost_per_stage):
                measure(rig)


def _beside_echo(rig: Rig, quick: bool) -> None:
    trips, rates = [], []
    for name, flags in list(_VARIANTS.items())[: 1 if quick else None]:
        with rig.service(*flags) as service:
            pair = [rig.traffic(to, fleet(100)) for to in (service, None)]
            trips.append((name, *_taking_turns(pair, 2 if quick else 100)))
            pair[0].check(mode=flags[1])
            pair = [rig.traffic(to, fleet(50), 20) for to in (service, None)]
            rounds = [[t.rate(20 if quick else 2000, 200) for t in pair] for _ in range(3)]
            rates.append((name, *np.median(rounds, axis=0)))
            pair[0].check(mode=flags[1])
    columns = ["Service", "Median", "99th percentile", "Echo's median", "Ratio", "Target"]
    table = Table("Service: round trip at n = 100, one stage in flight", columns)
    for name, ours, echo in trips:
        ratio = median(ours) / median(echo)
        times = map(duration, (median(ours), np.percentile(ours, 99), median(echo)))
        table.row(name, *times, f"{ratio:.2f}×", verdict("under 3×", ratio < 3))
    columns = ["Service", "Stages a second", "Echo", "Target"]
    table = Table("Service: 20 feeds at n = 50, 200 stages in flight", columns)
    for name, ours, echo in rates:
        target = min(1000, echo / 2)
        table.row(name, f"{ours:,.0f}", f"{echo:,.0f}", verdict(f"{target:,.0f}", ours >= target))


def _taking_turns(senders: list[Traffic], each: int) -> list[list[float]]:
    """Round trips in five rounds, so that a busy moment falls on all alike."""
    rounds = [[sender.round_trips(each) for sender in senders] for _ in range(5)]
    return [list(np.concatenate(times)) for times in zip(*rounds, strict=True)]


def _cost_of_state(rig: Rig) -> None:
    """With no file the engine is still packed, so the time of each commit is shown too."""
    columns = ["State", "Median round trip", "Of which storing", "Against no file", "Target"]
    table = Table("Service: the cost of state at n = 1,000", columns)
    kinds = {"none": ("--state", ":memory:"), "SQLite": (), "SQLite, --fsync": ("--fsync",)}
    with (
        rig.service(*kinds["none"]) as first,
        rig.service(*kinds["SQLite"]) as second,
        rig.service(*kinds["SQLite, --fsync"]) as third,
    ):
        services = [first, second, third]
        senders = [rig.traffic(service, fleet(1000)) for service in services]
        times = list(map(median, _taking_turns(senders, 8)))
        for name, service, sender, time in zip(kinds, services, senders, times, strict=True):
            sender.check(mode="greedy")
            storing = service.metric("mpm_store_seconds_sum") / sender.sent
            added = time / times[0] - 1
            met = "" if name == "none" else verdict("at most 25%", added <= 0.25)
            table.row(name, duration(time), duration(storing), f"{added:+.0%}", met)


def _many_feeds(rig: Rig) -> None:
    table = Table("Service: many feeds at n = 50", ["Feeds", "Stages a second", "Peak", "Target"])
    rates = []
    for feeds in (20, 1000):
        with rig.service() as service, _memory(service) as sizes:
            sender = rig.traffic(service, fleet(50), feeds)
            rates.append(sender.rate(8000, 200))
            sender.check(mode="greedy")
        met = max(sizes) < 1024 * _MIB and rates[-1] >= rates[0] / 2
        target = verdict("under 1 GiB, half the rate of 20", met) if feeds > 20 else ""
        table.row(f"{feeds:,}", f"{rates[-1]:,.0f}", f"{max(sizes) / _MIB:.0f} MiB", target)


def _flood(rig: Rig) -> None:
    """Patient mode at n = 50 is slow enough for one sender to outrun it tenfold."""
    columns = ["Capacity", "Sent at", "Stages", "Answered", "Memory by quarter", "Target"]
    table = Table("Service: a flood on 20 feeds at n = 50, patient mode", columns)
    with rig.service("--mode", "patient", "--max-backlog-bytes", 64 * _MIB) as service:
        sender = rig.traffic(service, fleet(50), 20)
        capacity, before, stages = sender.rate(2000, 200), sender.answered, 10_000
        with _memory(service) as sizes:
            reached = sender.flood(stages, 11 * capacity)
        sender.check(mode="patient")
    peaks = [quarter.max() / _MIB for quarter in np.array_split(sizes, 4)]
    answered = sender.answered - before
    met = reached >= 10 * capacity and answered == stages and peaks[-1] <= 1.1 * peaks[0]
    table.row(
        f"{capacity:,.0f}/s",
        f"{reached:,.0f}/s",
        f"{stages:,}",
        f"{answered:,}",
        ", ".join(f"{peak:.0f}" for peak in peaks) + " MiB",
        verdict("10×, flat memory, nothing lost", met),
    )


def _cores(rig: Rig) -> None:
    columns = ["Stages", "One core", "Two cores", "Ratio", "Target"]
    table = Table("Service: 8 feeds at n = 1,000, in stages a second", columns)
    usable = sorted(os.sched_getaffinity(0))
    forms = {"matrix": (fleet(1000), 64), "points": (fleet(1000, points=True), 400)}
    rates: dict[str, list[float]] = {name: [] for name in forms}
    for cores in (usable[:1], usable[:2]):
        with _confined(cores, rig.broker.process.pid), rig.service() as service:
            for name, (stages, total) in forms.items():
                sender = rig.traffic(service, stages, 8)
                rates[name].append(sender.rate(total, 8))
                sender.check(mode="greedy")
    for name, (one, two) in rates.items():
        met = verdict("1.6×", two >= 1.6 * one)
        table.row(name, f"{one:.1f}", f"{two:.1f}", f"{two / one:.2f}×", met)


def _cost_per_stage(rig: Rig) -> None:
    """With one stage in flight. The rest is MQTT, decoding, encoding and changing threads.

    The solver and the store are timed on the wall clock, so this needs an idle machine.
    """
    columns = ["Stage", "Bytes", "Broker's CPU", "Service's CPU", "Solver", "Store", "The rest"]
    table = Table("Service: the cost of one stage", columns)
    with rig.service() as service:
        for n, points, total in ((50, 0, 2000), (100, 0, 1000), (1000, 0, 40), (1000, 1, 200)):
            sender = rig.traffic(service, stages := fleet(n, bool(points)))
            before = _spent(rig, service, sender)
            sender.round_trips(total)
            broker, whole, solver, store = (_spent(rig, service, sender) - before) / total
            costs = map(duration, (broker, whole, solver, store, max(whole - solver - store, 0)))
            table.row(
                f"{'points' if points else 'matrix'}, n = {n:,}", f"{len(stages[0]):,}", *costs
            )


def _spent(rig: Rig, service: ServiceProcess, sender: Traffic) -> np.ndarray:
    cpu = [sum(psutil.Process(s.process.pid).cpu_times()[:2]) for s in (rig.broker, service)]
    solver = service.metric("mpm_solve_seconds_sum", feed=sender.name(0))
    return np.array([*cpu, solver, service.metric("mpm_store_seconds_sum")])


@contextmanager
def _memory(service: ServiceProcess) -> Iterator[list[int]]:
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
def _confined(cores: list[int], broker: int) -> Iterator[None]:
    """The broker, this thread, and whatever it starts."""
    usual = os.sched_getaffinity(0)
    for process in (0, broker):
        os.sched_setaffinity(process, cores)
    try:
        yield
    finally:
        for process in (0, broker):
            os.sched_setaffinity(process, usual)
