"""Shards and resharding, with the shards as threads: none of it depends on Ray."""

import asyncio
from collections import Counter
from contextlib import ExitStack, closing, contextmanager

import pytest

from streaming_mpm.protocol.device_formats.sources import read_sources
from streaming_mpm.protocol.mqtt.address import Address, Broker
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.resharding import begin_term
from streaming_mpm.service.shard_map import SINGLE, ShardMap, shard_of
from streaming_mpm.service.store.base import StoreError
from streaming_mpm.service.store.postgres.store import PostgresStore, ShardTerm
from tests.support.foreign import phone_location
from tests.support.servers import free_port, wait_until
from tests.support.service import ServiceThread, read, undisturbed
from tests.support.yard import GREEDY, tied_stream, unnumbered

NAMES = [f"depot-{k}" for k in range(6)]
STREAM = [unnumbered(message) for message in tied_stream(0, 8)]
"""Without numbers, a stage that was lost or taken twice changes every later answer."""


def take_over(database, port, shard_map, sources=()):
    with closing(PostgresStore(database)) as store:
        broker = Broker(Address("127.0.0.1", port))
        config = ServiceConfig(sources=sources)
        return asyncio.run(begin_term(store, broker, config, shard_map, NAMES))


@contextmanager
def running(database, port, shard_map, prepare=None, term=None, sources=()):
    term = term or take_over(database, port, shard_map, sources)
    with closing(PostgresStore(database)) as store:
        configs = shard_map.configs(ServiceConfig(sources=sources), store.identity, NAMES)
    with ExitStack() as stack:
        for shard, config in enumerate(configs):
            own = {
                key: getattr(config, key)
                for key in ("client_id", "owns", "subscribed_feeds", "announces", "sources")
            }
            store = PostgresStore(database, ShardTerm(term, shard))
            stack.enter_context(ServiceThread(port, GREEDY, store, prepare, **own))
        yield


def send(probe, k):
    for name in NAMES:
        probe.send(f"mpm/{name}/stage", STREAM[k])


def check(probe, count):
    for name in NAMES:
        heard = probe.heard[f"mpm/{name}/matching"]
        wait_until(lambda heard=heard: len(set(heard)) >= count, f"the answers of {name}")
        assert list(dict.fromkeys(heard)) == undisturbed(name, STREAM[:count], **GREEDY)


def test_feeds_are_dealt_evenly_and_as_in_every_release():
    assert [shard_of(name, 1000) for name in ("a", "yard", "dépôt")] == [719, 496, 926]
    counts = Counter(shard_of(f"depot-{k}", 8) for k in range(8000))
    assert 900 < min(counts.values()) <= max(counts.values()) < 1100


def test_feeds_carry_on_through_every_kind_of_change(database, broker, probe):
    shard_maps = [SINGLE, ShardMap(2), ShardMap(3), ShardMap(3, listed=True), ShardMap(2), SINGLE]
    for k, shard_map in enumerate(shard_maps):
        term = take_over(database, broker.port, shard_map)
        if k:  # The new sessions keep what is sent before the shards are up.
            send(probe, k)
        with running(database, broker.port, shard_map, term=term):
            if not k:
                send(probe, k)
            check(probe, k + 1)


@pytest.mark.parametrize("old", [SINGLE, ShardMap(2), ShardMap(2, listed=True)], ids=str)
def test_a_change_that_would_strand_stages_is_refused_and_loses_none(database, broker, probe, old):
    with running(database, broker.port, old):
        send(probe, 0)
        check(probe, 1)
    send(probe, 1)
    with pytest.raises(StoreError, match=f"last ran {old}, and messages wait.*depot"):
        take_over(database, broker.port, ShardMap(3))
    with running(database, broker.port, old):
        check(probe, 2)
    with running(database, broker.port, ShardMap(3)):
        send(probe, 2)
        check(probe, 3)


@pytest.mark.parametrize(
    ("leaf", "message"),
    [
        ("report/task/o2", {"x": 1, "y": 1}),
        ("report/worker/ann", {"available": False}),
        ("event", {"event": "cancel", "task": "o1"}),
    ],
    ids=["task", "shift", "event"],
)
def test_an_order_holds_a_change_up_and_a_position_does_not(database, broker, probe, leaf, message):
    feed = f"mpm/{NAMES[0]}"
    with running(database, broker.port, SINGLE):
        probe.send(f"{feed}/config", {"speed": 1, "tick": 0.03, "task_topics": True})
        probe.send(f"{feed}/report/task/o1", {"x": 1, "y": 1})
        probe.payloads(f"{feed}/task/o1", 2)
    probe.send(f"{feed}/report/worker/bo", {"x": 1, "y": 1})
    term = take_over(database, broker.port, ShardMap(2))
    probe.send(f"{feed}/report/worker/ann", {"x": 1, "y": 1})
    with running(database, broker.port, ShardMap(2), term=term):
        wait_until(lambda: b'"worker":"ann"' in probe.heard[f"{feed}/task/o1"][-1], "the offer")
    probe.send(f"{feed}/{leaf}", message)
    with pytest.raises(StoreError, match="messages wait"):
        take_over(database, broker.port, SINGLE)


def test_a_stage_is_found_behind_more_than_a_window_of_other_messages(database, broker, probe):
    with running(database, broker.port, ShardMap(2)):
        pass
    last = next(name for name in NAMES if shard_of(name, 2) == 0)
    other = next(name for name in NAMES if shard_of(name, 2) == 1)
    for name in [other] * 150 + [last]:
        probe.send(f"mpm/{name}/stage", STREAM[0])
    with pytest.raises(StoreError, match=last):
        take_over(database, broker.port, SINGLE)


def test_devices_in_their_own_format_follow_their_feed_and_no_task_is_stranded(
    database, broker, probe, tmp_path
):
    (tmp_path / "shop.toml").write_text(
        'role = "task"\n[[rule]]\nfields = {lat = "n", lon = "e"}\nset = {fixed = true}'
    )
    sources = read_sources(["city=owntracks", f"city={tmp_path}/shop.toml@shop/{{no}}"], "mpm")
    old, new, answers = ShardMap(2), ShardMap(3, listed=True), probe.heard["mpm/city/matching"]
    with running(database, broker.port, old, sources=sources):
        pass
    probe.send("shop/o1", {"n": 60, "e": 25})
    with pytest.raises(StoreError, match=r"messages wait.*city"):
        take_over(database, broker.port, new, sources)
    with running(database, broker.port, old, sources=sources):
        probe.send("mpm/city/config", {"tick": 0.05})
        probe.payloads("mpm/city/matching", 1)
    probe.send("owntracks/gone/stage", phone_location())
    with running(database, broker.port, new, sources=sources):
        probe.send("owntracks/ann/phone", phone_location())
        wait_until(lambda: read(answers[-1])["pairs"] == [["ann:phone", "o1"]], "the pair")
    configs = new.configs(ServiceConfig(sources=sources), "", NAMES)
    hearing = ["owntracks/+/+" in config.filters(["event"]) for config in configs]
    assert hearing == ["mpm/city/event" in config.filters(["event"]) for config in configs]
    assert hearing == [shard == shard_of("city", 3) for shard in range(3)]


def test_a_change_is_refused_while_the_old_shard_map_runs(database, broker, probe):
    with running(database, broker.port, ShardMap(2)):
        with pytest.raises(StoreError, match="stop it before"):
            take_over(database, broker.port, ShardMap(3))
        send(probe, 0)
        check(probe, 1)


def test_a_change_needs_the_broker(database):
    with pytest.raises(OSError, match="needs the broker"):
        take_over(database, free_port(), ShardMap(2))
    with closing(PostgresStore(database)) as store:
        assert store.shard_map() == SINGLE


@pytest.mark.parametrize(("listed", "copies"), [(False, 3), (True, 1)])
def test_listed_feeds_reach_their_own_shard_alone(database, broker, probe, listed, copies):
    received = []

    def count(service):
        session, receive = service._session, service._receive
        session._receive = lambda delivery: (received.append(delivery.topic), receive(delivery))

    with running(database, broker.port, ShardMap(3, listed), count):
        send(probe, 0)
        check(probe, 1)
        wait_until(lambda: len(received) >= copies * len(NAMES), "the copies")
    assert Counter(received) == {f"mpm/{name}/stage": copies for name in NAMES}
