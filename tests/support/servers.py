"""Real servers on free loopback ports. Each is a context manager that stops what it started."""

import getpass
import json
import os
import socket
import subprocess
import threading
import time
from contextlib import suppress
from itertools import cycle, islice
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

from tests.support.shared import ROOT, program

PATIENCE = 120
"""Seconds. No test waits this long unless it is failing."""
open_url = build_opener(ProxyHandler({})).open
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw11").removeprefix("gw")) % 12
_PORTS = cycle(range(20_000 + 1000 * _WORKER, 21_000 + 1000 * _WORKER))
"""Each test process has its own, below those that the system gives to outgoing connections: one of
those could be taken before the server has started, or while it restarts."""


def free_port():
    for port in islice(_PORTS, 1000):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no free port")


def wait_until(condition, what="the condition", seconds=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


def is_listening(port):
    with socket.socket() as attempt:
        return attempt.connect_ex(("127.0.0.1", port)) == 0


class Server:
    """A process that is ready once it listens on `port`. Its output goes to the file `log`."""

    def __init__(self, command, port, log, **popen):
        self.command, self.port, self.log, self._popen = command, port, log, popen
        self.process = None

    def launch(self):
        with self.log.open("ab") as log:
            command = list(map(str, self.command))
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self._popen)

    def start(self):
        self.launch()
        wait_until(lambda: self._has_ended() or self.is_ready(), f"{self.command[0]} to start")
        assert not self._has_ended(), self.log.read_text()
        return self

    def is_ready(self):
        return is_listening(self.port)

    def stop(self):
        """SIGTERM. Returns the exit code."""
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def restart(self):
        self.stop()
        self.start()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _has_ended(self):
        return self.process.poll() is not None

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()


class Mosquitto(Server):
    """Runs the shipped configuration, with `settings` over it; None removes a setting.

    It is open to anyone on loopback unless `users` maps names to passwords, in which case the
    shipped access list applies.
    """

    def __init__(self, folder, users=None, **settings):
        folder.mkdir(parents=True, exist_ok=True)
        shipped, port = ROOT / "deploy" / "mosquitto", free_port()
        lines = (shipped / "mosquitto.conf").read_text().splitlines()
        values = dict(line.split(" ", 1) for line in lines if line and not line.startswith("#"))
        values |= {
            "listener": f"{port} 127.0.0.1",
            "user": getpass.getuser(),
            "persistence_location": f"{folder}/",
            "allow_anonymous": "false" if users else "true",
            "password_file": users and _password_file(folder / "passwords", users),
            "acl_file": users and shipped / "acl",
            **settings,
        }
        config = folder / "mosquitto.conf"
        config.write_text("".join(f"{k} {v}\n" for k, v in values.items() if v is not None))
        super().__init__([program("mosquitto"), "-c", config], port, folder / "mosquitto.log")
        self.url = f"mqtt://127.0.0.1:{port}"


def _password_file(path, users):
    path.write_text("".join(f"{name}:{password}\n" for name, password in users.items()))
    subprocess.run([program("mosquitto_passwd"), "-U", path], check=True)
    return path


class Prometheus(Server):
    """Scrapes the loopback port `target` several times a second."""

    def __init__(self, folder, target, rule_files=()):
        folder.mkdir(parents=True, exist_ok=True)
        job = {"job_name": "mpm", "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}
        settings = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "scrape_configs": [job],
            "rule_files": list(map(str, rule_files)),
        }
        (folder / "prometheus.yml").write_text(json.dumps(settings))
        port = free_port()
        command = [
            program("prometheus"),
            f"--config.file={folder / 'prometheus.yml'}",
            f"--storage.tsdb.path={folder / 'data'}",
            f"--web.listen-address=127.0.0.1:{port}",
        ]
        super().__init__(command, port, folder / "prometheus.log")

    def is_ready(self):
        with suppress(OSError), open_url(f"http://127.0.0.1:{self.port}/-/ready"):
            return True
        return False

    def query(self, expression):
        """The values of an instant query."""
        address = f"http://127.0.0.1:{self.port}/api/v1/query?{urlencode({'query': expression})}"
        with open_url(address) as reply:
            return [float(found["value"][1]) for found in json.load(reply)["data"]["result"]]


class Relay:
    """Passes connections on to a loopback port, until they are `cut`."""

    def __init__(self, target):
        self._target, self._sockets = target, []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.is_up = True
        """While false, new connections are dropped."""

    def cut(self):
        while self._sockets:
            _close(self._sockets.pop())

    def _accept(self):
        with suppress(OSError):
            while True:
                self._join(self._server.accept()[0])

    def _join(self, near):
        far = socket.socket()
        if not self.is_up or far.connect_ex(("127.0.0.1", self._target)):
            _close(near, far)
            return
        self._sockets += [near, far]
        for source, sink in ((near, far), (far, near)):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=_pump, args=(source, sink), daemon=True).start()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _close(self._server)
        self.cut()


def _pump(source, sink):
    with suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
    _close(source, sink)


def _close(*sockets):
    for connection in sockets:
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
        connection.close()
