"""The store keeps what must outlive the service."""

from pathlib import Path

from platformdirs import user_state_path

from streaming_mpm.model.errors import SettingsError
from streaming_mpm.service.store.base import Store
from streaming_mpm.service.store.sqlite import SqliteStore

IN_MEMORY = ":memory:"


def default_location() -> str:
    return str(user_state_path("streaming-mpm") / "state.sqlite")


def is_postgres(location: str) -> bool:
    """Tell a PostgreSQL URL from a path. Refuse any other URL, without showing its password."""
    if location.startswith(("postgresql://", "postgres://")):
        return True
    if "://" in location or "password=" in location:
        raise SettingsError("the state must be a file's path, or a URL that starts postgresql://")
    return False


def open_store(location: str, fsync: bool = False) -> Store:
    """Open the store that `--state` names. PostgreSQL always waits for the disk."""
    if is_postgres(location):
        from streaming_mpm.service.store.postgres.store import PostgresStore

        return PostgresStore(location)
    return SqliteStore(None if location == IN_MEMORY else Path(location).expanduser(), fsync)
