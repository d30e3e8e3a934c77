"""`migrate`: from a state file to PostgreSQL."""

from contextlib import closing

import pytest

from streaming_mpm.service.config import every_feed
from streaming_mpm.service.store import open_store
from streaming_mpm.service.store.base import Commit, StoreError
from streaming_mpm.service.store.postgres.migrate import migrate
from tests.support.chaos import FEEDS, Trial
from tests.support.servers import wait_until
from tests.support.service import ServiceProcess, ServiceThread, run_cli
from tests.support.store_contract import answered, stage


def fill(location):
    with closing(open_store(str(location))) as store:
        store.claim(every_feed)
        messages = b"answer"
        store.commit(Commit("a", 1, b"state", b"engine", [(1, b"x")], [answered(1)], messages))
        store.commit(Commit("b", 1, b"state", fleet_entry=b"tasks"))
        store.append([stage(2), stage(3), stage(4, "b")])
        store.attempt("a", 2)


def everything(location):
    with closing(open_store(str(location))) as store:
        feeds, unsent = store.claim(every_feed)
        rest = store.engine("a"), store.history("a"), store.waiting("a", 9, 9, 99), store.fleet("b")
        return store.identity, sorted(feeds), unsent, rest, store.attempt("a", 2)


def test_every_table_is_copied(state, database):
    fill(state)
    assert migrate(state, database) == 2
    assert everything(database) == everything(state)


def test_a_database_with_feeds_is_left_alone(state, database):
    fill(database)
    open_store(str(state)).close()
    identity = everything(database)[0]
    with pytest.raises(StoreError, match="already holds feeds"):
        migrate(state, database)
    assert everything(database)[0] == identity


def test_neither_side_may_be_in_use(state, database):
    for location, complaint in [(str(state), "in use by another"), (database, "stop it first")]:
        with closing(open_store(location)), pytest.raises(StoreError, match=complaint):
            migrate(state, database)


def test_feeds_carry_on_with_the_same_answers(tmp_path, broker, database):
    """The old service is killed with windows part-filled, and stages are sent during the move."""
    with Trial(broker.port, 288) as trial:
        with ServiceProcess(tmp_path, broker=broker.url) as old:
            trial.send(13 * len(FEEDS))
            old.wait_for("mpm_window_fill", 1, feed="window-2")
            wait_until(lambda: len(trial.probe.heard["mpm/patient/matching"]) > 9, "answers")
        trial.send(40)
        moved = run_cli("migrate", old.state, "--state", database)
        assert (moved.returncode, moved.stderr) == (0, b"Copied %d feeds.\n" % len(FEEDS))
        with ServiceThread(broker.port, store=database) as new:
            trial.check()
            new.wait_for("mpm_stages_total", len(trial.streams["patient"]), feed="patient")
