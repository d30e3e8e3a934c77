"""A PostgreSQL server of a test's own, on a free loopback port."""

import getpass
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import psycopg

from tests.support.servers import PATIENCE, Server, free_port
from tests.support.shared import program

PASSWORD = "s3cret/p@ss word"
_FOLDERS = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)


class Postgres(Server):
    """It will not run as root, and so has a folder of its own, which another user can reach."""

    def __init__(self, **settings):
        initdb, postgres = program("initdb", *_FOLDERS), program("postgres", *_FOLDERS)
        self.folder, port = Path(tempfile.mkdtemp(prefix="mpm-postgres-")), free_port()
        user = "postgres" if os.geteuid() == 0 else getpass.getuser()
        who = {"cwd": self.folder} | ({"user": user} if os.geteuid() == 0 else {})
        shutil.chown(self.folder, user)
        (self.folder / "password").write_text(PASSWORD)
        (self.folder / "password").chmod(0o644)
        options = "-D data -U mpm -E UTF8 -A scram-sha-256 --pwfile password --no-locale --no-sync"
        subprocess.run(
            [initdb, *options.split()], check=True, capture_output=True, timeout=PATIENCE, **who
        )
        settings |= {"listen_addresses": "127.0.0.1", "port": port, "unix_socket_directories": ""}
        flags = [f"--{name}={value}" for name, value in settings.items()]
        super().__init__([postgres, "-D", "data", *flags], port, self.folder / "log", **who)

    def url(self, database="postgres", port=None):
        login = f"mpm:{quote(PASSWORD, safe='')}"
        return f"postgresql://{login}@127.0.0.1:{port or self.port}/{database}"

    def new_database(self, options=""):
        """Its URL."""
        name = f"test_{secrets.token_hex(4)}"
        sql(self.url(), f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def is_ready(self):
        with suppress(psycopg.OperationalError):
            return sql(self.url(), "SELECT 1")
        return False

    def stop(self, how=signal.SIGINT):
        self.process.send_signal(how)
        return self.process.wait(PATIENCE)

    def kill(self):
        """Like a crash, in that it has to recover, but it leaves no process behind."""
        self.stop(signal.SIGQUIT)

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder)


def sql(url, statement):
    """Its rows, if it has any."""
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None
