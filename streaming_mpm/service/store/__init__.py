"""Where the service keeps what must outlive it."""

from pathlib import Path

from streaming_mpm.service.store.base import Store
from streaming_mpm.service.store.sqlite import SqliteStore

IN_MEMORY = ":memory:"


def open_store(location: str, fsync: bool = False) -> Store:
    """The store that `--state` names."""
    return SqliteStore(None if location == IN_MEMORY else Path(location).expanduser(), fsync)
