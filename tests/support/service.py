"""The service as a process or on a thread, and an MQTT client that records what it hears."""

import asyncio
import json
import multiprocessing
import socket
import subprocess
import sys
import threading
from collections import defaultdict
from concurrent.futures import Future
from contextlib import closing, suppress
from urllib.error import HTTPError

import msgpack
import paho.mqtt.client as mqtt
from prometheus_client.parser import text_string_to_metric_families

from streaming_mpm import Engine, Stage
from streaming_mpm.formats.codec import encode
from streaming_mpm.protocol.mqtt.address import Access, Address, Broker
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.http.access import HttpAccess
from streaming_mpm.service.http.server import listening
from streaming_mpm.service.service import Service
from streaming_mpm.service.store import IN_MEMORY, open_store
from tests.support.servers import PATIENCE, Server, free_port, open_url, wait_until

CLI = (sys.executable, "-m", "streaming_mpm")


def run_cli(*arguments, **keywords):
    command = [*CLI, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=PATIENCE, **keywords)


def undisturbed(feed, messages, encoding="json", **settings):
    """The payloads that an engine gives for a stream, with nothing in between."""
    engine = Engine(feed=feed, **settings)
    matchings = [found for message in messages for found in engine.push(Stage.from_dict(message))]
    return [encode(matching.to_dict(), encoding) for matching in matchings + engine.flush()]


def read(payload):
    return json.loads(payload) if payload.startswith(b"{") else msgpack.unpackb(payload)


class Probe:
    """A client that keeps every payload on `filters`. With a `client_id` its session persists."""

    def __init__(self, port, *filters, client_id=None, login=None, tls=None):
        self.heard = defaultdict(list)
        self._port, self._filters = port, filters
        self._ready = threading.Event()
        self.client = client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, client_id or "", clean_session=client_id is None
        )
        client.reconnect_delay_set(0.05, 0.2)
        client.on_connect = self._connected
        client.on_subscribe = lambda *_: self._ready.set()
        client.on_message = lambda _, __, found: self.heard[found.topic].append(found.payload)
        if login:
            client.username_pw_set(*login)
        if tls:
            client.tls_set_context(tls)

    def _connected(self, client, _, __, code, ___):
        self.code = code
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._filters and not code.is_failure:
            client.subscribe([(name, 1) for name in self._filters])
        else:
            self._ready.set()

    def send(self, topic, message, retain=False, encoding="json"):
        """Publish a dict or bytes, and wait until the broker has it."""
        payload = message if isinstance(message, bytes) else encode(message, encoding)
        self.client.publish(topic, payload, 1, retain).wait_for_publish(PATIENCE)

    def payloads(self, topic, count):
        """All that have come on `topic`, once there are at least `count`."""
        wait_until(lambda: len(self.heard[topic]) >= count, f"{count} messages on {topic}")
        return list(self.heard[topic])

    def messages(self, topic, count):
        return [read(payload) for payload in self.payloads(topic, count)]

    def __enter__(self):
        self.client.connect("127.0.0.1", self._port)
        self.client.loop_start()
        assert self._ready.wait(PATIENCE)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()


class _Scraped:
    """Anything with an `http_port`."""

    def get(self, path):
        """The status and the text; (0, "") if nothing listens."""
        try:
            with open_url(f"http://127.0.0.1:{self.http_port}{path}", timeout=PATIENCE) as reply:
                return reply.status, reply.read().decode()
        except HTTPError as reply:
            return reply.code, reply.read().decode()
        except OSError:
            return 0, ""

    def metric(self, name, **labels):
        """None if there is no such sample."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = (sample for family in families for sample in family.samples)
        return next((s.value for s in samples if (s.name, s.labels) == (name, labels)), None)

    def wait_for(self, name, value, **labels):
        wait_until(lambda: self.metric(name, **labels) == value, f"{name}{labels} to be {value}")

    def wait_unready(self, cause):
        wait_until(lambda: cause in self.get("/readyz")[1], f"/readyz to say {cause}")
        assert self.get("/readyz")[0] == 503


class ServiceProcess(Server, _Scraped):
    """`serve`, with its state in `folder`. With no `broker` URL it embeds one on `port`."""

    def __init__(self, folder, *flags, broker=None, cli=CLI, **popen):
        folder.mkdir(parents=True, exist_ok=True)
        self.http_port, port, self.state = free_port(), free_port(), folder / "state.sqlite"
        self.url = broker or f"mqtt://127.0.0.1:{port}"
        where = ["--broker", broker] if broker else ["--listen", f"127.0.0.1:{port}"]
        command = [*cli, "serve", *where, "--http", self.http_port, "--state", self.state, *flags]
        super().__init__(command, port, folder / "service.log", **popen)

    def is_ready(self):
        return self.get("/readyz")[0] == 200

    def events(self):
        return [json.loads(line) for line in self.log.read_text().splitlines()]


class ForkedService(ServiceProcess):
    """A process that starts in a moment, for tests that start it again and again."""

    def launch(self):
        from tests.support import preloaded

        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([preloaded.__name__])
        arguments = list(map(str, self.command[len(CLI) :]))
        self.process = _AsPopen(context.Process(target=preloaded.run, args=(arguments, self.log)))


class _AsPopen:
    def __init__(self, process):
        process.start()
        self._process, self.pid = process, process.pid
        self.kill, self.terminate = process.kill, process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, seconds=None):
        self._process.join(seconds)
        return self.poll()


class ServiceThread(_Scraped):
    """A service in this process, which starts much sooner. Leaving it is like SIGTERM.

    `store` is a path or an open store, and `config` holds fields of `ServiceConfig`. `prepare` is
    given the service before it runs. If it `waits`, it is entered once the service has subscribed.
    `http` is an `HttpAccess`.
    """

    def __init__(
        self, port, defaults=None, store=IN_MEMORY, prepare=None, access=None, waits=True, **config
    ):
        access, self._waits = access or Access(), waits
        self._http_access = config.pop("http", HttpAccess())
        self._broker = Broker(Address("127.0.0.1", port), access.has_certificates, access)
        self._config = ServiceConfig(defaults or {}, **config)
        self._store = store if hasattr(store, "commit") else open_store(str(store))
        self._prepare = prepare or (lambda _: None)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._outcome = Future()
        self.service = self.http_port = None

    def call(self, work, *arguments):
        """Run a function on the service's event loop, and return its result."""

        async def called():
            result = work(*arguments)
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(called(), self._loop).result(PATIENCE)

    def _run(self):
        try:
            with closing(self._store):
                self._outcome.set_result(asyncio.run(self._serve()))
        except BaseException as error:
            self._outcome.set_exception(error)

    async def _serve(self):
        self._loop, service = asyncio.get_running_loop(), Service(self._config, self._store)
        self._prepare(service)
        async with listening(service, Address("127.0.0.1", 0), self._http_access) as http:
            self.service, self.http_port = service, http.port
            return await service.run(self._broker)

    def __enter__(self):
        self._thread.start()
        wait_until(lambda: self._outcome.done() or self.service, "the service to start")
        if self._waits:
            wait_until(lambda: self._outcome.done() or self.service.subscribed.is_set(), "a broker")
        return self

    def __exit__(self, *_):
        with suppress(RuntimeError):  # It has ended by itself.
            self._loop.call_soon_threadsafe(self.service.stop)
        self.finished = self._outcome.result(PATIENCE)
