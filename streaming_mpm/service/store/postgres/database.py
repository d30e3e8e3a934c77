"""Connections to the database, and the checks that it must pass before it is written to."""

import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files
from typing import Any

from streaming_mpm.model.errors import SettingsError
from streaming_mpm.service.store.base import FORMAT_VERSION, FencedError, StoreError

try:
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
except ImportError:
    raise StoreError(
        "state in PostgreSQL needs its driver: pip install 'streaming-mpm[postgresql]'"
    ) from None

Connection = psycopg.Connection[tuple[Any, ...]]
CONNECTIONS = 4
"""One process opens at most this many connections."""
_FENCED = "MPM01"
_PRESENCE, _CREATION = -2, -3
"""These are the keys of advisory locks, apart from those that schema.sql takes."""
_LOCKS = int.from_bytes(b"smpm")
_DEFAULTS = {
    "application_name": "streaming-mpm",
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,
}
"""These timeouts detect a machine that vanishes. The address may override them."""
_SESSION = """
    SET default_transaction_isolation = 'read committed';
    SET enable_seqscan = off;  -- A plan is kept, and may have been made while a table was empty.
    SET jit = off;
    SET tcp_keepalives_idle = 10;
    SET tcp_keepalives_interval = 5;
    SET tcp_user_timeout = 30000;
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off'
"""
_OTHERS = """
    SELECT count(*) FROM pg_locks
    WHERE locktype = 'advisory' AND classid = %s::oid AND objid = %s::integer::oid
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
        AND pid <> ALL(%s)
"""


class Database:
    """Connects when it is needed, and so outlives a restart of the server. No text of it, or of
    its errors, holds the password."""

    def __init__(self, url: str) -> None:
        self._parameters: dict[str, Any] = _DEFAULTS | _parse(url) | {"client_encoding": "UTF8"}
        self._slots = threading.Semaphore(CONNECTIONS)
        self._idle: list[Connection] = []
        self._closed = False

    def __str__(self) -> str:
        host, port, name = (
            self._parameters.get(key) or os.environ.get(variable, "")
            for key, variable in [("host", "PGHOST"), ("port", "PGPORT"), ("dbname", "PGDATABASE")]
        )
        return f"postgresql://{host}{port and ':'}{port}/{name}"

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """Lend a connection on which each statement is a transaction."""
        try:
            with self._slots:
                connection = self._take()
                try:
                    yield connection
                except BaseException:
                    connection.close()
                    self._drop_idle()  # After a restart of the server the others are dead too.
                    raise
                self._idle.append(connection)
                if self._closed:
                    self._drop_idle()
        except psycopg.Error as error:
            if error.sqlstate == _FENCED:
                raise FencedError(f"another service has taken over the feeds in {self}") from None
            cause = error.diag.message_primary or " ".join(str(error).split())
            raise StoreError(f"cannot use the database {self}: {cause}") from None

    def rows(self, query: str, *values: object) -> list[tuple[Any, ...]]:
        with self.connection() as connection:
            return connection.execute(query, values, binary=True).fetchall()

    def prepare(self) -> str:
        """Check the tables, and make or upgrade them. Returns the store's identity."""
        with self.connection() as connection, connection.transaction():
            connection.execute("SELECT pg_advisory_xact_lock(%s, %s)", (_LOCKS, _CREATION))
            query = "SELECT relname FROM pg_class WHERE relnamespace = to_regnamespace('mpm')"
            tables = {name for (name,) in connection.execute(query)}
            if not tables:
                self._create(connection)
            elif "store" not in tables:
                raise self._foreign()
            return self._upgraded(connection)

    def is_shared(self) -> bool:
        """Whether another process is connected to the store. Call it while no other thread is."""
        with self.connection() as connection:
            own = [each.info.backend_pid for each in (connection, *self._idle)]
            return bool(connection.execute(_OTHERS, (_LOCKS, _PRESENCE, own)).fetchall()[0][0])

    def close(self) -> None:
        """A connection that is in use is closed when it is given back."""
        self._closed = True
        self._drop_idle()

    def _drop_idle(self) -> None:
        with suppress(IndexError):  # Another thread may take the last one at any time.
            while True:
                self._idle.pop().close()

    def _take(self) -> Connection:
        with suppress(IndexError):
            return self._idle.pop()
        connection = psycopg.connect(autocommit=True, **self._parameters)
        try:
            connection.execute(f"{_SESSION}; SELECT pg_advisory_lock_shared({_LOCKS}, {_PRESENCE})")
        except psycopg.Error:
            connection.close()
            raise
        return connection

    def _create(self, connection: Connection) -> None:
        encoding = connection.info.parameter_status("server_encoding")
        if encoding not in ("UTF8", "SQL_ASCII"):
            raise StoreError(
                f"the database {self} is encoded in {encoding}, which cannot hold every feed's "
                "name; make one with ENCODING 'UTF8'"
            )
        if connection.execute("SELECT to_regnamespace('mpm')").fetchone() == (None,):
            connection.execute("CREATE SCHEMA mpm")
        connection.execute(files(__package__).joinpath("schema.sql").read_bytes())
        connection.execute("INSERT INTO mpm.store VALUES (1, %s)", (secrets.token_hex(8),))

    def _upgraded(self, connection: Connection) -> str:
        """Bring the store to the present format, and return its identity."""
        found = connection.execute("SELECT to_jsonb(store) FROM mpm.store").fetchall()
        header = found[0][0] if len(found) == 1 else {}
        if not isinstance(header.get("format"), int):
            raise self._foreign()
        if header["format"] > FORMAT_VERSION:
            raise StoreError(
                f"the state in {self} has format {header['format']}, which is newer than this "
                f"release's ({FORMAT_VERSION}). It was left untouched: upgrade streaming-mpm"
            )
        for version in range(header["format"] + 1, FORMAT_VERSION + 1):
            connection.execute(files(__package__).joinpath(f"upgrade-{version}.sql").read_bytes())
            connection.execute("UPDATE mpm.store SET format = %s", (version,))
        return str(header["identity"])

    def _foreign(self) -> StoreError:
        return StoreError(
            f"the schema mpm in {self} is damaged, or belongs to some other program. It was left "
            "untouched: restore a copy, or name another database with --state"
        )


def _parse(url: str) -> dict[str, Any]:
    """Parse the address, hiding psycopg's own error, which would repeat the password."""
    refusal = SettingsError(
        "the database's address must be postgresql://user:password@host:port/name, with any "
        "@, /, % or space in the user or the password percent-encoded; or give the password "
        "in PGPASSWORD"
    )
    login, _, _ = url.partition("://")[2].rpartition("@")
    if set(login) & set("@/?"):  # Part of the password would be taken for the host, and shown.
        raise refusal
    try:
        return dict(conninfo_to_dict(url))
    except (psycopg.Error, UnicodeError):
        raise refusal from None
