"""A Ray cluster of several nodes, which listens on loopback and sends nothing beyond it.

Left alone, Ray 2.61 would do all of the following. `quiet_environment` and ray_node.py prevent it.

- Learn its address by connecting a UDP socket to a public name server, even when it is given
  127.0.0.1. With RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 it takes loopback. On a node of that address
  the gRPC servers and both agents bind loopback.
- Post usage statistics, and a last report when they are switched off. An empty URL stops that.
- Ask the metadata services of three clouds where it is, even with the statistics and the dashboard
  off, unless it finds ~/ray_bootstrap_config.yaml.
- Ask Google's metadata service about the node's TPUs, unless it has none.
"""

import os
import secrets
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support.servers import PATIENCE, Server, free_port, wait_until
from tests.support.shared import ROOT


def quiet_environment(folder):
    (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    kept = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    return kept | {
        "HOME": str(folder),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        "PYTHONPATH": str(ROOT),
        "RAY_TMPDIR": str(folder),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "",
        "RAY_enable_metrics_collection": "0",
        "RAY_memory_monitor_refresh_ms": "0",
        "RAY_enable_worker_prestart": "0",
        "RAY_prestart_worker_first_driver": "0",
    }


def family(process):
    """A process that the test started, and all its descendants."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


class RayNode(Server):
    def __init__(self, cluster, role, cpus):
        self.cpus = cpus
        arguments = [role, cluster.port, cluster.folder, cpus]
        command = [sys.executable, "-m", "tests.support.ray_node", *arguments]
        log = cluster.folder / f"node-{len(cluster.nodes)}.log"
        super().__init__(command, cluster.port, log, env=cluster.environment, cwd=cluster.folder)

    def is_ready(self):
        return " is up" in self.log.read_text()

    def processes(self):
        return [] if self._has_ended() else family(self.process)

    def kill(self):
        """All its processes at once, as when a machine fails. Frozen, none can start another."""
        frozen = set()
        while running := set(self.processes()) - frozen:
            for process in running:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
            frozen |= running
        for process in frozen:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait(PATIENCE)
        wait_until(lambda: all(map(is_gone, frozen)), "the node's processes to end")


class RayCluster:
    """A head that runs no actors, and a worker node for each number of `cpus`."""

    def __init__(self, *cpus):
        self._cpus, self.nodes, self.port = cpus, [], free_port()
        self.address = f"127.0.0.1:{self.port}"
        # The paths of Ray's sockets must be short.
        self.folder = Path(tempfile.mkdtemp(prefix="ray-", dir="/tmp"))
        self.environment = quiet_environment(self.folder)

    def add(self, cpus, role="worker"):
        self.nodes.append(RayNode(self, role, cpus))
        return self.nodes[-1].start()

    def node_of(self, pid):
        (node,) = (node for node in self.nodes if pid in [p.pid for p in node.processes()])
        return node

    def process(self, pid):
        """Only ever one of the cluster's own."""
        return next(found for found in self.node_of(pid).processes() if found.pid == pid)

    def hosts(self, *others):
        """Both ends of every socket of the cluster's processes, and of `others`."""
        found = set()
        for process in [*others, *(p for node in self.nodes for p in node.processes())]:
            with suppress(psutil.NoSuchProcess):
                ends = [end for c in process.net_connections("inet") for end in (c.laddr, c.raddr)]
                found |= {end.ip.removeprefix("::ffff:") for end in ends if end}
        return found

    def __enter__(self):
        try:
            self.add(0, "head")
            for cpus in self._cpus:
                self.add(cpus)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in reversed(self.nodes):
            node.kill()
        shutil.rmtree(self.folder, ignore_errors=True)
