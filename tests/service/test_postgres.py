"""The store in PostgreSQL, and a single service on it."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import quote

import psycopg
import pytest
from click.testing import CliRunner

from streaming_mpm.cli.main import cli
from streaming_mpm.model.limits import Limits
from streaming_mpm.service.config import every_feed
from streaming_mpm.service.shard_map import SINGLE, ShardMap
from streaming_mpm.service.store import open_store
from streaming_mpm.service.store.base import (
    FORMAT_VERSION,
    Commit,
    FencedError,
    StoreError,
)
from streaming_mpm.service.store.postgres.store import PostgresStore, ShardTerm
from tests.support.chaos import Trial
from tests.support.postgres import PASSWORD, Postgres, sql
from tests.support.servers import PATIENCE, free_port, wait_until
from tests.support.service import ServiceProcess, ServiceThread, undisturbed
from tests.support.store_contract import StoreContract, answered, stage
from tests.support.yard import GREEDY, YARD

WRITES = {
    "append": lambda store: store.append([stage(9)]),
    "attempt": lambda store: store.attempt("a", 2),
    "commit": lambda store: store.commit(Commit("a", 2, b"stale")),
    "first commit": lambda store: store.commit(Commit("new", 3, b"stale")),
    "sent": lambda store: store.sent({"a": 1}),
    "confirm": lambda store: store.confirm(),
}


class TestContract(StoreContract):
    @pytest.fixture
    def location(self, database):
        return database


@pytest.fixture
def opened(database):
    stores = []

    def another(shard_term=None):
        stores.append(PostgresStore(database, shard_term))
        return stores[-1]

    yield another
    for store in stores:
        store.close()


def contents(url):
    names = sql(url, "SELECT tablename FROM pg_tables WHERE schemaname = 'mpm'")
    return {name: sql(url, f"SELECT * FROM mpm.{name}") for (name,) in names}


def waiters(url):
    return sql(url, "SELECT count(*) FROM pg_locks WHERE NOT granted")[0][0]


def test_a_stale_owner_writes_nothing_and_other_shards_carry_on(opened, database):
    term = opened().begin_term(SINGLE, ShardMap(2))
    stale, neighbour, successor = (opened(ShardTerm(term, shard)) for shard in (0, 1, 0))
    for store in (stale, neighbour):
        store.claim(every_feed)
    stale.commit(Commit("a", 1, b"state", messages=b"answer"))
    stale.append([stage(2)])
    successor.claim(every_feed)
    before = contents(database)
    for write in WRITES.values():
        with pytest.raises(FencedError):
            write(stale)
    assert contents(database) == before
    successor.commit(Commit("a", 2, b"state"))
    neighbour.commit(Commit("b", 1, b"state"))
    with pytest.raises(FencedError):
        stale.waiting("a", 2, 9, 99)


def test_a_shard_of_an_earlier_term_can_neither_write_nor_claim(opened):
    driver = opened()
    shard = opened(ShardTerm(driver.begin_term(SINGLE, ShardMap(2)), 1))
    shard.claim(every_feed)
    driver.begin_term(ShardMap(2), ShardMap(1))
    for act in (WRITES["commit"], lambda store: store.claim(every_feed)):
        with pytest.raises(FencedError):
            act(shard)
    with pytest.raises(FencedError):
        driver.begin_term(ShardMap(2), ShardMap(3))


def test_a_claim_waits_for_a_commit_under_way_and_sees_it(opened, database):
    first, second = opened(), opened()
    first.claim(every_feed)
    with ThreadPoolExecutor(2) as threads, psycopg.connect(database) as obstacle:
        obstacle.execute("LOCK mpm.history")
        committing = threads.submit(first.commit, Commit("a", 1, b"state", history=[answered(1)]))
        wait_until(lambda: waiters(database) == 1, "the commit to be held up")
        claiming = threads.submit(second.claim, every_feed)
        wait_until(lambda: waiters(database) == 2, "the claim to wait")
    committing.result()
    assert [feed.state for feed in claiming.result()[0]] == [b"state"]


def test_an_input_appended_during_its_own_commit_is_not_left_in_the_inbox(opened, database):
    store = opened()
    store.claim(every_feed)
    with ThreadPoolExecutor(2) as threads, psycopg.connect(database) as obstacle:
        obstacle.execute("LOCK mpm.history")
        threads.submit(store.commit, Commit("a", 1, b"state", history=[answered(1)]))
        wait_until(lambda: waiters(database) == 1, "the commit to be held up")
        threads.submit(store.append, [stage(1), stage(2)])
        wait_until(lambda: waiters(database) == 2, "the append to wait")
    assert store.waiting("a", 9, 9, 99) == [stage(2)]


def test_a_commit_that_arrives_after_a_later_one_changes_nothing(opened):
    store = opened()
    store.claim(every_feed)
    for seq in (1, 2, 1):
        store.commit(Commit("a", seq, b"state %d" % seq, b"engine %d" % seq))
    assert store.engine("a") == (b"engine 2", [])


def test_services_that_start_together_make_the_tables_once(opened):
    with ThreadPoolExecutor(4) as threads:
        assert len({store.identity for store in threads.map(opened, [None] * 4)}) == 1


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (f"UPDATE mpm.store SET format = {FORMAT_VERSION + 1}", "newer.*untouched"),
        ("ALTER TABLE mpm.store RENAME TO shop", "some other program"),
        ("ALTER TABLE mpm.store DROP format", "some other program"),
        ("DELETE FROM mpm.store", "damaged"),
    ],
)
def test_state_that_is_not_understood_is_refused_untouched(opened, database, change, complaint):
    opened().claim(every_feed)
    sql(database, change)
    before = contents(database)
    with pytest.raises(StoreError, match=complaint):
        opened()
    assert contents(database) == before


def test_a_database_that_cannot_hold_every_name_is_refused(postgres):
    with pytest.raises(StoreError, match="LATIN1"):
        open_store(postgres.new_database("ENCODING 'LATIN1' TEMPLATE template0"))


def test_a_feed_name_is_text_up_to_the_longest_that_an_index_takes(database, broker, probe):
    longest = "".join(chr(0x20000 + 79 * k) for k in range(512))
    names = ["'); DROP TABLE mpm.feeds; --", '{"a",NULL}\\%s', longest]
    with ServiceThread(broker.port, GREEDY, database, limits=Limits(id_length=1000)):
        probe.send(f"mpm/{longest}x/stage", YARD[0])
        assert probe.messages(f"mpm/{longest}x/error", 1)[0]["reason"] == "bad_feed"
        for name in names:
            probe.send(f"mpm/{name}/stage", YARD[0])
            assert probe.messages(f"mpm/{name}/matching", 1)[0]["feed"] == name
    with closing(open_store(database)) as store:
        assert {feed.name for feed in store.claim(every_feed)[0]} == set(names)


@pytest.mark.parametrize(
    ("url", "code"),
    [
        ("postgresql://mpm:hunter2@127.0.0.1:{port}/postgres", 1),
        ("postgres://mpm@127.0.0.1:{closed}/postgres?password=hunter2", 1),
        ("postgresql://mpm:a@hunter2@127.0.0.1:{port}/postgres", 2),
        ("postgresql://mpm:hunter2/a@127.0.0.1:{port}/postgres", 2),
        ("postgresql://mpm:hunter2%zz@127.0.0.1:{port}/postgres", 2),
        ("postgresql+psycopg://mpm:hunter2@127.0.0.1:{port}/postgres", 2),
    ],
)
def test_no_error_shows_the_password(postgres, state, url, code):
    open_store(str(state)).close()
    url = url.format(port=postgres.port, closed=free_port())
    ended = CliRunner().invoke(cli, ["migrate", str(state), "--state", url])
    assert (ended.exit_code, "hunter2" in ended.output) == (code, False)
    assert "postgresql://" in ended.output


def test_a_missing_driver_is_named(monkeypatch, database):
    for name in [name for name in sys.modules if ".store.postgres" in name]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(StoreError, match=r"pip install 'streaming-mpm\[postgresql\]'"):
        open_store(database)


def test_a_second_service_takes_over_and_the_first_ends(tmp_path, database, broker, probe):
    flags = "--state", database, "--penalty", 2, "--mode", "greedy"
    with ServiceProcess(tmp_path, *flags, broker=broker.url) as first:
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/yard/matching", 1)
        with ServiceThread(broker.port, GREEDY, database):
            assert first.process.wait(PATIENCE) == 1
            for message in YARD[1:]:
                probe.send("mpm/yard/stage", message)
            heard = probe.heard["mpm/yard/matching"]
            wait_until(lambda: len(set(heard)) == 3, "the answers")
            assert probe.heard["mpm/status"][-1] == b"online"
    assert list(dict.fromkeys(heard)) == undisturbed("yard", YARD, **GREEDY)
    assert "another service has taken over" in first.log.read_text()


def test_restarts_of_the_database_and_the_service_change_no_answer(tmp_path, broker):
    with (
        Postgres() as postgres,
        ServiceProcess(tmp_path, "--state", postgres.url(), broker=broker.url) as service,
        Trial(broker.port, 480) as trial,
    ):
        for end in (postgres.stop, postgres.kill):
            trial.send(80)
            end()
            trial.send(40)
            wait_until(lambda: "cannot use the database" in service.get("/readyz")[1], "a failure")
            postgres.start()
            wait_until(service.is_ready, "the service to recover")
        trial.send(120)
        service.kill()
        service.start()
        trial.check()
    log = service.log.read_text()
    assert "store_failed" in log
    assert PASSWORD not in log
    assert quote(PASSWORD, safe="") not in log
