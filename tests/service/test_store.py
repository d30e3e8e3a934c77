"""The SQLite store, and the files that it refuses."""

import sqlite3
from contextlib import closing

import msgpack
import numpy as np
import pytest

from streaming_mpm.service.store import open_store
from streaming_mpm.service.store.base import (
    FORMAT_VERSION,
    Commit,
    StoreError,
)
from streaming_mpm.service.store.packing import pack, unpack
from tests.support.store_contract import StoreContract, stage


class TestSqlite(StoreContract):
    @pytest.fixture
    def location(self, tmp_path):
        return str(tmp_path / "new folder?" / "state.sqlite")

    def test_two_services_cannot_share_a_file(self, store, location):
        with pytest.raises(StoreError, match="in use by another service"):
            open_store(location)
        store.append([stage(1)])


def execute(statement):
    def change(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return change


def edit(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}"), "newer"),
        (execute("PRAGMA application_id = 7"), "other program"),
        (execute("DROP TABLE journal"), "damaged"),
        (execute("DELETE FROM store"), "damaged"),
        (edit(lambda data: data[: len(data) // 2]), "damaged"),
        (edit(lambda data: data[:4096] + bytes(4096) + data[8192:]), "damaged"),
        (edit(lambda data: data.replace(b"engine", b"enginf", 1)), "checksum"),
        (edit(lambda data: b"penalty = 2\n"), "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_and_left_untouched(state, spoil, named):
    with closing(open_store(str(state))) as store:
        store.commit(Commit("a", 1, b"state", b"engine" * 5000))
    spoil(state)
    before = state.read_bytes()
    with pytest.raises(StoreError, match=named):
        open_store(str(state))
    assert state.read_bytes() == before
    assert list(state.parent.iterdir()) == [state]


def test_a_folder_is_not_a_state_file(tmp_path):
    with pytest.raises(StoreError, match="is a folder"):
        open_store(str(tmp_path))


def test_packing_alters_no_value():
    plain = {1: [2**80, -(2**70), "\udc80", b"\0", None, 5e-324], "t": msgpack.Timestamp(1, 2)}
    assert unpack(pack(plain)) == plain
    for array in (np.arange(6, dtype=np.int32).reshape(2, 3).T, np.empty((0, 2)), np.ones(2, bool)):
        revived = unpack(pack(array))
        np.testing.assert_array_equal(revived, array, strict=True)
        assert revived.flags.writeable
