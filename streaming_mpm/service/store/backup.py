"""Copies a state file while its service runs."""

import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from streaming_mpm.service.store.base import StoreError
from streaming_mpm.service.store.sqlite_file import check_file, count_feeds


def back_up(state: Path, target: Path) -> int:
    """Write the state as of one commit to `target`, whole or not at all, and count its feeds."""
    if not state.is_file():
        raise StoreError(f"there is no state file {state}; name the service's with --state")
    if target.exists() and target.samefile(state):
        raise StoreError(f"{target} is the state file itself; name another file for the copy")
    if Path(f"{target.resolve()}-wal").exists():
        raise StoreError(f"{target} is a state file that is in use, or was at a crash")
    try:
        with TemporaryDirectory(prefix=".backup-", dir=target.parent) as folder:
            copy = Path(folder, target.name)
            feeds = _copy(state, copy)
            check_file(copy)
            copy.replace(target)
    except OSError as error:
        raise StoreError(f"cannot write {target}: {error.strerror}") from None
    except sqlite3.Error as error:
        raise StoreError(f"cannot copy the state file {state} to {target}: {error}") from None
    return feeds


def _copy(state: Path, copy: Path) -> int:
    copy.touch(mode=0o600)
    with (
        closing(sqlite3.connect(f"{state.resolve().as_uri()}?mode=rw", uri=True)) as source,
        closing(sqlite3.connect(copy)) as target,
    ):
        # The count and the copy share a transaction. It fails on a lock, where `backup` would wait.
        source.execute("BEGIN")
        feeds = count_feeds(source)
        source.backup(target)
    return feeds
