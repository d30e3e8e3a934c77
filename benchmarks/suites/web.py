"""A stage posted over HTTP, beside the same stage sent through Mosquitto to the same service.

Stages are packed matrices of the moving fleet at n = 100, one in flight at a time, and the state is
on disk. The two ways take turns. The HTTP client is the standard library's, on one connection.
Each way's last answer is checked against an engine that was given the same stages directly.
"""

import os
import shutil
import tempfile
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

import msgpack

from benchmarks.harness import Harness
from benchmarks.report import Table, duration, timed
from benchmarks.traffic import Traffic, fleet
from streaming_mpm.matching.startup import load_kernels
from tests.support.servers import Mosquitto

_TOKEN = "benchmark"


class Posts(Traffic):
    """The same traffic, sent to the HTTP port."""

    def round_trips(self, count: int) -> list[float]:
        with closing(HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.connect()
            trips = [timed(self._post, connection) for _ in range(count)]
        (last,) = msgpack.unpackb(trips[-1][1])["matchings"]
        self.last[f"{self.prefix}/{self.name(0)}/matching"] = msgpack.packb(last)
        return [seconds for seconds, _ in trips]

    def _post(self, connection: HTTPConnection) -> bytes:
        stage, self.sent = self.stages[self.sent % len(self.stages)], self.sent + 1
        headers = {"Authorization": f"Bearer {_TOKEN}"}
        connection.request("POST", f"/api/feeds/{self.name(0)}/stages", stage, headers)
        return connection.getresponse().read()


def run(quick: bool) -> None:
    if shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") is None:
        print("\nThe benchmark of HTTP needs the program mosquitto.")
        return
    load_kernels()
    table = Table("HTTP: round trip at n = 100", ["Mode", "POST", "Through Mosquitto", "Ratio"])
    with (
        tempfile.TemporaryDirectory() as name,
        Mosquitto(Path(name), persistence="false") as broker,
    ):
        harness, token = Harness(Path(name), broker), Path(name, "token")
        token.write_text(_TOKEN)
        for mode in ("greedy",) if quick else ("greedy", "patient"):
            with harness.service("--mode", mode, "--api-token-file", token) as service:
                senders = (
                    Posts(service.http_port, "", fleet(100)),
                    harness.traffic(service, fleet(100)),
                )
                rounds = [[s.round_trips(2 if quick else 100) for s in senders] for _ in range(5)]
                for sender in senders:
                    sender.check(mode)
            posted, sent = (median(map(median, times)) for times in zip(*rounds, strict=True))
            table.row(mode, duration(posted), duration(sent), f"{posted / sent:.2f}×")
