"""What a stage costs each part of a cluster, and what 100,000 feeds would need.

One service, which is what a shard is, keeps its state in a PostgreSQL of default settings that
waits for the disk. Stages are those of the service's suite, in greedy mode, over many feeds with
one in flight, so that each has a commit to itself. Costs are CPU time; the solver's is that of
an engine alone on the same stages, keeping the running bound as the service does. Every feed's
last answer is checked against an engine. The second table is arithmetic on the first row of the
first, and not a measurement.
"""

import asyncio
import math
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pytest

from benchmarks.report import Table, duration
from benchmarks.traffic import Traffic, fleet
from streaming_mpm import Engine, Stage
from streaming_mpm.formats.codec import decode
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.protocol.mqtt.address import Address, Broker
from streaming_mpm.protocol.mqtt.connection import Connection
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.metrics import render
from streaming_mpm.service.store.base import HISTORY_LENGTH
from streaming_mpm.service.views import FeedView, Health, Histogram
from tests.support.postgres import Postgres, sql
from tests.support.servers import Mosquitto, wait_until
from tests.support.service import ServiceProcess, ServiceThread

_FEEDS, _PERIODS = 100_000, (60, 10, 1)
_BUSY = 0.5
"""The share of a core that a shard may use."""
_LOG_BYTES = "SELECT pg_current_wal_lsn() - '0/0'"
_HISTORY_ROW = "SELECT pg_total_relation_size('mpm.history') / count(*) FROM mpm.history"


class Cost(NamedTuple):
    """What one stage costs, in CPU seconds or in bytes."""

    broker: float
    shard: float
    postgres: float
    log: float
    solver: float
    message: int
    memory: float
    history: float
    """`memory` and `history` are the bytes that each feed holds in a shard and in the database."""


def run(quick: bool) -> None:
    load_kernels()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            broker = stack.enter_context(Mosquitto(folder, persistence="false"))
            postgres = stack.enter_context(Postgres())
        except pytest.skip.Exception as missing:
            print(f"\nThe cluster's benchmark {missing}.")
            return
        sizes = [(50, False, 1000, 8), (100, False, 200, 10), (1000, True, 20, 20)]
        columns = ["Stage", "Bytes", "Broker", "Shard", "Of which solver", "PostgreSQL"]
        table = Table("Cluster: the cost of one stage", [*columns, "Its log", "Memory a feed"])
        costs = []
        for n, points, feeds, turns in [(50, False, 10, 2)] if quick else sizes:
            costs.append(cost := _measure(folder, broker, postgres, fleet(n, points), feeds, turns))
            table.row(
                f"{'points' if points else 'matrix'}, n = {n:,}",
                f"{cost.message:,}",
                *map(duration, (cost.broker, cost.shard, cost.solver, cost.postgres)),
                *(f"{size / 1e3:,.0f} kB" for size in (cost.log, cost.memory)),
            )
        _estimate(costs[0], _dropping(broker, 50 if quick else 5000))


def _cpu(pid: int) -> float:
    """Return the CPU seconds of a process and of its children, running or ended."""
    parent, seconds = psutil.Process(pid), 0.0
    for process in (parent, *parent.children()):
        with suppress(psutil.NoSuchProcess):
            seconds += sum(process.cpu_times()[:4])
    return seconds


def _measure(
    folder: Path, broker: Mosquitto, postgres: Postgres, stages: list[bytes], feeds: int, turns: int
) -> Cost:
    url, prefix = postgres.new_database(), f"mpm{len(stages[0])}"
    flags = "--state", url, "--prefix", prefix, "--penalty", 1, "--mode", "greedy"
    with ServiceProcess(folder / prefix, *flags, broker=broker.url) as service:

        def spent() -> np.ndarray:
            seconds = [_cpu(server.process.pid) for server in (broker, service, postgres)]
            return np.array([*seconds, float(sql(url, _LOG_BYTES)[0][0])])

        Traffic(broker.port, prefix, stages).round_trips(turns)
        process = psutil.Process(service.process.pid)
        empty = process.memory_info().rss
        traffic = Traffic(broker.port, prefix, stages, feeds)
        traffic.rate(2 * feeds, 8)
        before = spent()
        traffic.round_trips(turns * feeds)
        each = (spent() - before) / (turns * feeds)
        traffic.check(mode="greedy")
        memory = (process.memory_info().rss - empty) / feeds
    history = HISTORY_LENGTH * sql(url, _HISTORY_ROW)[0][0]
    return Cost(*each, _solving(stages, turns), len(stages[0]), memory, history)


def _solving(payloads: list[bytes], turns: int) -> float:
    stages = [Stage.from_dict(decode(payload)[0]) for payload in payloads[: 2 + turns]]
    engine = Engine(penalty=1, mode="greedy", bound=True)
    for stage in stages[:2]:
        engine.push(stage)
    began = time.process_time()
    for stage in stages[2:]:
        engine.push(stage)
    return (time.process_time() - began) / turns


def _dropping(broker: Mosquitto, count: int) -> float:
    """Return the CPU time that a shard spends on dropping another shard's stage."""

    async def send() -> None:
        async with Connection(Broker(Address("127.0.0.1", broker.port)), lambda _: None) as link:
            for _ in range(count):
                await link.publish("mpm/theirs/stage", fleet(50)[0])

    heard = []
    with ServiceThread(broker.port, owns=heard.append) as shard:
        before = shard.call(time.thread_time)
        asyncio.run(send())
        wait_until(lambda: len(heard) >= count, "the stages to be dropped")
        return (shard.call(time.thread_time) - before) / count


def _scraping(feeds: int = 500) -> tuple[float, float]:
    """Return the CPU time and the bytes that each feed adds to /metrics."""
    figures = FeedSettings(), FeedState(bound=0.0), 0, Histogram(), Histogram(), None
    views = [FeedView(f"depot-{k}", *figures) for k in range(feeds)]
    began = time.process_time()
    text = render(Health(True, None, False, 0, 0, {}, Histogram()), views)
    return (time.process_time() - began) / feeds, len(text) / feeds


def _estimate(cost: Cost, dropping: float) -> None:
    columns = ["A stage every", "Stages a second", "Shards", "Broker's cores", "Into the broker"]
    columns += ["PostgreSQL's cores", "Its log", "Each shard's dropping, with no list"]
    table = Table(f"Cluster: an estimate for {_FEEDS:,} listed feeds at n = 50", columns)
    for period in _PERIODS:
        rate = _FEEDS / period
        table.row(
            f"{period} s",
            f"{rate:,.0f}",
            math.ceil(rate * cost.shard / _BUSY),
            f"{rate * cost.broker:.1f}",
            f"{rate * cost.message / 1e6:,.0f} MB/s",
            f"{rate * cost.postgres:.1f}",
            f"{rate * cost.log / 1e6:,.0f} MB/s",
            f"{rate * dropping:.2f} cores",
        )
    seconds, size = _scraping()
    print(
        f"\nDropping another shard's stage takes {duration(dropping)}. At any rate the feeds hold "
        f"{_FEEDS * cost.memory / 1e9:.1f} GB of memory, and their histories "
        f"{_FEEDS * cost.history / 1e9:.0f} GB of the database. One scrape of /metrics takes "
        f"{_FEEDS * seconds:.0f} s and {_FEEDS * size / 1e6:.0f} MB."
    )
