"""A real OSRM on central Helsinki, and a proxy that records or spoils what passes to it."""

import json
import shutil
import subprocess
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import parse_qs, urlsplit

import numpy as np

from tests.support.servers import PATIENCE, Server, free_port, open_url
from tests.support.shared import ROOT, program, shared_file

SOUTH_WEST, NORTH_EAST = (60.1642, 24.9352), (60.1791, 24.9534)
CENTRE = (60.17, 24.94)
"""This place is on the map's main network of streets. Near its edge, many streets are cut off."""
ORDER, NEAR_BY_AIR, NEAR_BY_ROAD = (60.1699, 24.943), (60.1681, 24.9396), (60.1761, 24.952)
_INSTALLED = ROOT / ".venv-osrm/lib/python3.12/site-packages/osrm/bin"


def report(point, **keys):
    return {"lat": float(point[0]), "lon": float(point[1]), **keys}


def osrm_programs():
    """They are on the PATH, or where `.ci/osrm` installs them."""
    return [program(f"osrm-{name}", _INSTALLED) for name in ("extract", "contract", "routed")]


class Osrm(Server):
    def __init__(self, folder, *flags):
        extract, contract, routed = osrm_programs()
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / "helsinki.osrm.hsgr").exists():
            roads = shutil.copyfile(
                shared_file("roads/helsinki.osm.pbf"), folder / "helsinki.osm.pbf"
            )
            profile = Path(extract).resolve().parents[1] / "share/profiles/car.lua"
            for step in [extract, "-p", profile, roads], [contract, folder / "helsinki.osrm"]:
                subprocess.run([*step, "--threads", "1"], check=True, capture_output=True)
        port = free_port()
        command = [routed, folder / "helsinki.osrm", "--ip", "127.0.0.1", "--port", port]
        super().__init__([*command, "--verbosity", "WARNING", *flags], port, folder / "osrm.log")
        self.url = f"http://127.0.0.1:{port}"

    def table(self, origins, destinations):
        """All the seconds, with inf for no route, by none of the package's code."""
        rows, cols = (
            [s[k : k + 100] for k in range(0, len(s), 100)] for s in (origins, destinations)
        )
        return np.block([[self._table(some, others) for others in cols] for some in rows])

    def _table(self, origins, destinations):
        listed = ";".join(f"{lon:.6f},{lat:.6f}" for lat, lon in [*origins, *destinations])
        numbers = list(map(str, range(len(origins) + len(destinations))))
        ends = ";".join(numbers[: len(origins)]), ";".join(numbers[len(origins) :])
        query = "sources={}&destinations={}&skip_waypoints=true".format(*ends)
        with open_url(f"{self.url}/table/v1/car/{listed}?{query}") as reply:
            return np.nan_to_num(np.array(json.load(reply)["durations"], float), nan=np.inf)

    def places(self, rng, count, connected=True):
        """Random points of the map. Those that are `connected` can all reach each other."""
        points = rng.uniform(SOUTH_WEST, NORTH_EAST, (2 * count + 20, 2)).round(6)
        if connected:
            round_trips = self.table([CENTRE], points)[0] + self.table(points, [CENTRE])[:, 0]
            points = points[round_trips < np.inf]
        assert len(points) >= count
        return points[:count]


class Proxy(ThreadingHTTPServer):
    """`sizes` has each request's cells. `instead`, if set, answers each request."""

    request_queue_size = 64

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Forward)
        self.target, self.url = target, f"http://127.0.0.1:{self.server_port}"
        self.sizes, self.last, self.instead = [], None, None
        self.closed = threading.Event()

    def take(self):
        """The cells that were asked for since the last call."""
        sizes, self.sizes = self.sizes, []
        return sum(sizes)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closed.set()
        self.shutdown()
        self.server_close()


class _Forward(BaseHTTPRequestHandler):
    def do_GET(self):
        query, proxy = parse_qs(urlsplit(self.path).query), self.server
        rows, cols = (query[key][0].count(";") + 1 for key in ("sources", "destinations"))
        proxy.sizes.append(rows * cols)
        proxy.last = self
        with suppress(OSError):
            (proxy.instead or _Forward.forward)(self)

    def forward(self):
        try:
            reply = open_url(self.server.target + self.path)
        except HTTPError as refusal:
            reply = refusal
        with reply:
            self.answer(reply.status, reply.read())

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def hang(request):
    request.server.closed.wait(PATIENCE)
