"""The service through Mosquitto, with its state on disk, beside an echo client.

Stages are packed matrices of the moving fleet (σ = 0.3, penalty 1). The broker has the shipped
settings, less persistence. The echo client is a plain aiomqtt process that publishes each stage
back at QoS 1. The sender, the broker and the service or the echo client share the machine's cores;
"one core" and "two cores" hold for all three together. Each last answer is checked against an
engine that was given the same stages directly. Unless a row says otherwise the mode is greedy,
and the running bound is kept, as it is by default. The two sides of a ratio take turns, and the
median of the rounds is given.
"""

import os
import shutil
import tempfile
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np
import pytest

from benchmarks.harness import Harness, pinned_to, sampled_memory, seconds_spent
from benchmarks.report import Table, duration
from benchmarks.traffic import Traffic, deltas, echo_client, fleet
from streaming_mpm.matching.startup import load_kernels
from tests.support.postgres import Postgres
from tests.support.servers import Mosquitto

_VARIANTS = {
    "greedy": ("--mode", "greedy"),
    "greedy, no bound": ("--mode", "greedy", "--no-bound"),
    "patient (the default)": ("--mode", "patient"),
}
_DELTAS = {"edges": 1500, "points": 200}
"""How many deltas of each form are sent. Those of edges are enough to cause a checkpoint."""
_MIB = 2**20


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
        harness = Harness(Path(folder), broker)
        _beside_echo(harness, quick)
        if not quick:
            for measure in (
                _cost_of_state,
                _many_feeds,
                _overload,
                _cores,
                _cost_per_stage,
                _deltas,
            ):
                measure(harness)


def _beside_echo(harness: Harness, quick: bool) -> None:
    trips, rates = [], []
    for name, flags in list(_VARIANTS.items())[: 1 if quick else None]:
        with harness.service(*flags) as service:
            pair = [harness.traffic(to, fleet(100)) for to in (service, None)]
            trips.append((name, *_alternating(pair, 2 if quick else 100)))
            pair[0].check(mode=flags[1])
            pair = [harness.traffic(to, fleet(50), 20) for to in (service, None)]
            rounds = [[t.rate(20 if quick else 2000, 200) for t in pair] for _ in range(3)]
            rates.append((name, *np.median(rounds, axis=0)))
            pair[0].check(mode=flags[1])
    columns = ["Service", "Median", "99th percentile", "Echo's median", "Ratio"]
    table = Table("Service: round trip at n = 100, one stage in flight", columns)
    for name, ours, echo in trips:
        ratio = median(ours) / median(echo)
        times = map(duration, (median(ours), np.percentile(ours, 99), median(echo)))
        table.row(name, *times, f"{ratio:.2f}×")
    columns = ["Service", "Stages a second", "Echo", "Ratio"]
    table = Table("Service: 20 feeds at n = 50, 200 stages in flight", columns)
    for name, ours, echo in rates:
        table.row(name, f"{ours:,.0f}", f"{echo:,.0f}", f"{ours / echo:.2f}×")


def _alternating(senders: list[Traffic], each: int) -> list[list[float]]:
    """Time each sender's round trips in five alternating rounds, so other load slows all alike."""
    rounds = [[sender.round_trips(each) for sender in senders] for _ in range(5)]
    return [list(np.concatenate(times)) for times in zip(*rounds, strict=True)]


def _cost_of_state(harness: Harness) -> None:
    """With no file the state is still serialised, so the time of each commit is shown too."""
    columns = ["State", "Median round trip", "Of which storing", "Against no file"]
    table = Table("Service: the cost of state at n = 1,000", columns)
    kinds = {"none": ("--state", ":memory:"), "SQLite": (), "SQLite, --fsync": ("--fsync",)}
    with (
        harness.service(*kinds["none"]) as first,
        harness.service(*kinds["SQLite"]) as second,
        harness.service(*kinds["SQLite, --fsync"]) as third,
    ):
        services = [first, second, third]
        senders = [harness.traffic(service, fleet(1000)) for service in services]
        times = list(map(median, _alternating(senders, 8)))
        for name, service, sender, time in zip(kinds, services, senders, times, strict=True):
            sender.check(mode="greedy")
            storing = service.metric("mpm_store_seconds_sum") / sender.sent
            added = time / times[0] - 1
            table.row(name, duration(time), duration(storing), f"{added:+.0%}")


def _many_feeds(harness: Harness) -> None:
    columns = ["Feeds", "Stages a second", "÷ the rate of 20", "Peak memory"]
    table = Table("Service: many feeds at n = 50", columns)
    with (
        harness.service() as few,
        harness.service() as many,
        sampled_memory(few) as less,
        sampled_memory(many) as more,
    ):
        senders = [harness.traffic(few, fleet(50), 20), harness.traffic(many, fleet(50), 1000)]
        rounds = np.array([[sender.rate(3000, 200) for sender in senders] for _ in range(5)])
        for sender in senders:
            sender.check(mode="greedy")
    rates, ratio = np.median(rounds, axis=0), np.median(rounds[:, 1] / rounds[:, 0])
    table.row("20", f"{rates[0]:,.0f}", "", f"{max(less) / _MIB:.0f} MiB")
    table.row("1,000", f"{rates[1]:,.0f}", f"{ratio:.2f}", f"{max(more) / _MIB:.0f} MiB")


def _overload(harness: Harness) -> None:
    """Patient mode at n = 50 is slow enough for one sender to outrun it tenfold."""
    columns = ["Capacity", "Sent at", "Stages", "Answered", "Memory by quarter"]
    table = Table("Service: overload on 20 feeds at n = 50, patient mode", columns)
    with harness.service("--mode", "patient", "--max-backlog-bytes", 64 * _MIB) as service:
        sender = harness.traffic(service, fleet(50), 20)
        capacity, before, stages = sender.rate(2000, 200), sender.answered, 10_000
        with sampled_memory(service) as sizes:
            reached = sender.flood(stages, 11 * capacity)
        sender.check(mode="patient")
    peaks = [quarter.max() / _MIB for quarter in np.array_split(sizes, 4)]
    answered = sender.answered - before
    table.row(
        f"{capacity:,.0f}/s",
        f"{reached:,.0f}/s",
        f"{stages:,}",
        f"{answered:,}",
        ", ".join(f"{peak:.0f}" for peak in peaks) + " MiB",
    )


def _cores(harness: Harness) -> None:
    columns = ["Stages", "One core", "Two cores", "Ratio"]
    table = Table("Service: 8 feeds at n = 1,000, in stages a second", columns)
    usable, broker = sorted(os.sched_getaffinity(0)), harness.broker.process.pid
    for name, stages in {"matrix": fleet(1000), "points": fleet(1000, points=True)}.items():
        with ExitStack() as stack:
            senders, rounds = [], np.zeros((5, 2))
            for cores in (1, 2):
                with pinned_to(usable[:cores], broker):
                    senders.append(
                        harness.traffic(stack.enter_context(harness.service()), stages, 8)
                    )
            for turn, k in np.ndindex(rounds.shape):
                with pinned_to(usable[: k + 1], broker):
                    rounds[turn, k] = senders[k].rate(200, 8)
            for sender in senders:
                sender.check(mode="greedy")
        (one, two), ratio = np.median(rounds, axis=0), np.median(rounds[:, 1] / rounds[:, 0])
        table.row(name, f"{one:.1f}", f"{two:.1f}", f"{ratio:.2f}×")


def _cost_per_stage(harness: Harness) -> None:
    """One stage is in flight. "The rest" is MQTT, decoding, encoding and changing threads.

    The solver and the store are timed on the wall clock, so this needs an idle machine.
    """
    columns = ["Stage", "Bytes", "Broker's CPU", "Service's CPU", "Solver", "Store", "The rest"]
    table = Table("Service: the cost of one stage", columns)
    with harness.service() as service:
        for n, points, total in ((50, 0, 2000), (100, 0, 1000), (1000, 0, 40), (1000, 1, 200)):
            sender = harness.traffic(service, stages := fleet(n, bool(points)))
            before = seconds_spent(harness, service, sender)
            sender.round_trips(total)
            broker, whole, solver, store = (
                seconds_spent(harness, service, sender) - before
            ) / total
            costs = map(duration, (broker, whole, solver, store, max(whole - solver - store, 0)))
            table.row(
                f"{'points' if points else 'matrix'}, n = {n:,}", f"{len(stages[0]):,}", *costs
            )


def _deltas(harness: Harness) -> None:
    """Time the same change in a small and a large feed, with `changes_only` and `worker_topics`.

    The figures are means, so they include the time of checkpoints.
    """
    columns = ["Stage", "State", "Solver", "All else", "Of which storing"]
    table = Table("Service: a delta that touches 100 workers", columns)
    with ExitStack() as stack:
        states = {"SQLite": lambda: ()}
        with suppress(pytest.skip.Exception):
            postgres = stack.enter_context(Postgres())
            states["PostgreSQL"] = lambda: ("--state", postgres.new_database())
        for (form, count), (state, flags) in product(_DELTAS.items(), states.items()):
            for size in (10_000, 100_000):
                solver, store, rest = _cost_of_delta(harness, deltas(form, size, count), *flags())
                costs = map(duration, (solver, store + rest, store))
                table.row(f"{form}, {size:,} workers", state, *costs)


def _cost_of_delta(
    harness: Harness, stages: list[bytes], *flags: object
) -> tuple[float, float, float]:
    """Return a round trip's seconds in the solver, in the store, and everywhere else."""
    with harness.service("--changes-only", "--worker-topics", *flags) as service:
        sender = harness.traffic(service, stages)
        service.wait_for("mpm_unsent_messages", 0)
        before = seconds_spent(harness, service, sender)
        trips = sender.round_trips(len(stages) - sender.sent)
        solver, store = (seconds_spent(harness, service, sender) - before)[2:] / len(trips)
    sender.check(mode="greedy", changes_only=True)
    return solver, store, float(np.mean(trips)) - solver - store
