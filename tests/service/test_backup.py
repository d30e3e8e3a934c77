"""Copies of the state file, and its write-ahead log."""

import shutil
import sqlite3
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from streaming_mpm.cli.main import cli
from streaming_mpm.service.store import open_store
from streaming_mpm.service.store.base import Commit, StoreError
from tests.support.servers import wait_until
from tests.support.service import ServiceThread, run_cli, undisturbed
from tests.support.yard import GREEDY, YARD


def states_in(path):
    with closing(open_store(str(path))) as store:
        return {feed.name: feed.state for feed in store.claim(lambda _: True)[0]}


def backup(target, state, *flags):
    return CliRunner().invoke(cli, ["backup", str(target), "--state", str(state), *flags])


def test_a_service_carries_on_from_a_backup_of_a_running_one(broker, probe, state, tmp_path):
    with ServiceThread(broker.port, GREEDY, state):
        for message in YARD[:2]:
            probe.send("mpm/yard/stage", message)
        probe.payloads("mpm/yard/matching", 2)
        done = run_cli("backup", tmp_path / "copy", "--state", state)
        assert (done.returncode, b"Copied 1 feed from" in done.stderr) == (0, True)
        with pytest.raises(StoreError, match="in use by another service"):
            open_store(str(state))
    assert (tmp_path / "copy").stat().st_mode & 0o777 == 0o600
    with ServiceThread(broker.port, GREEDY, tmp_path / "copy"):
        probe.send("mpm/yard/stage", YARD[2])
        wait_until(lambda: len(set(probe.heard["mpm/yard/matching"])) == 3)
    assert probe.heard["mpm/yard/matching"][-1] == undisturbed("yard", YARD, **GREEDY)[-1]


def test_a_backup_amid_commits_holds_whole_transactions(state, tmp_path):
    stop = threading.Event()

    def write(seq=0):
        while not stop.is_set():
            seq += 1
            store.commit(*(Commit(feed, seq, b"%9d" % seq * 3000) for feed in "ab"))

    with closing(open_store(str(state))) as store:
        writer = threading.Thread(target=write)
        writer.start()
        try:
            wait_until(lambda: store.claim(lambda _: True)[0])
            for _ in range(10):
                assert backup(tmp_path / "copy", state, "--force").exit_code == 0
                copied = states_in(tmp_path / "copy")
                assert copied["a"] == copied["b"]
        finally:
            stop.set()
            writer.join()


def test_a_backup_replaces_nothing_by_mistake(state, tmp_path):
    (tmp_path / "notes").write_text("not a database")
    with closing(open_store(str(state))), closing(open_store(str(tmp_path / "other"))):
        before = set(tmp_path.iterdir())
        for arguments, named in [
            ((tmp_path / "notes", state), "exists"),
            ((state, state, "--force"), "the state file itself"),
            ((tmp_path / "other", state, "--force"), "in use"),
            ((tmp_path / "copy", tmp_path / "absent"), "no state file"),
            ((tmp_path / "copy", tmp_path / "notes"), "not a database"),
            ((tmp_path / "absent" / "copy", state), "cannot write"),
            ((tmp_path / "copy", "postgresql://db/mpm"), "pg_dump"),
        ]:
            result = backup(*arguments)
            assert (result.exit_code > 0, named in result.output) == (True, True), result.output
        assert set(tmp_path.iterdir()) == before
    assert (tmp_path / "notes").read_text() == "not a database"


def test_the_file_catches_up_with_its_log_while_the_service_idles(broker, probe, state, tmp_path):
    with ServiceThread(broker.port, GREEDY, state):
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/yard/matching", 1)

        def has_feed():
            with closing(sqlite3.connect(f"{state.as_uri()}?immutable=1", uri=True)) as alone:
                return alone.execute("SELECT feed FROM feeds").fetchall() == [("yard",)]

        wait_until(has_feed)


def test_a_file_that_lost_its_log_is_not_opened_in_silence(state, caplog):
    with closing(sqlite3.connect(state)) as database:
        database.execute("PRAGMA journal_mode = WAL")
    assert states_in(state) == {}
    assert [record.getMessage() for record in caplog.records] == ["empty_state"]


def test_the_log_fits_a_small_disk(state, monkeypatch):
    def usage(folder):
        return SimpleNamespace(free=3_000_000 - sum(f.stat().st_size for f in folder.iterdir()))

    monkeypatch.setattr(shutil, "disk_usage", usage)
    with closing(open_store(str(state))) as store:
        for seq in range(1, 500):
            store.commit(Commit("a", seq, b"%9d" % seq * 3000))
            assert usage(state.parent).free > 2_000_000


@pytest.mark.parametrize("fsync", [False, True])
def test_fsync_reaches_the_drive_on_macos(state, fsync):
    with closing(open_store(str(state), fsync)) as store:
        assert store._rows("PRAGMA fullfsync") == [(fsync,)]
