"""The embedded broker's ceiling: devices report as fast as the service will take them.

The reports are written ready-made to one socket, so the sender costs little. A stage follows them,
and its answer shows that all have been taken. A subscriber to the reports is away meanwhile.
"""

import socket
import tempfile
import threading
import time
from pathlib import Path

import psutil

from benchmarks.report import Table
from streaming_mpm.protocol.mqtt.packets import publish_head
from tests.support.service import Probe, ServiceProcess

_CONNECT = b"\x10\x0f\x00\x04MQTT\x04\x02\x00\x00\x00\x03van"
_MIB = 2**20


def run(quick: bool) -> None:
    devices, rounds = (50, 2) if quick else (5000, 20)
    table = Table(
        f"The embedded broker, with {devices:,} devices",
        ["Reports", "A second", "Service's CPU for each", "Memory after one round, and at the end"],
    )
    for qos in (0, 1):
        with (
            tempfile.TemporaryDirectory() as folder,
            ServiceProcess(Path(folder), "--penalty", 1, "--tick", 3600) as service,
        ):
            table.row(f"QoS {qos}", *_measure(service, _reports(devices, qos), devices, rounds))


def _message(topic: str, payload: bytes, packet_id: int = 0) -> bytes:
    return publish_head(topic, len(payload), packet_id, False, False) + payload


def _reports(devices: int, qos: int) -> bytes:
    return b"".join(
        _message(f"mpm/vans/report/worker/{k}", b'{"x": %d, "y": 0}' % k, qos * (k + 1))
        for k in range(devices)
    )


def _discard_replies(sender: socket.socket) -> None:
    while sender.recv(2**16):
        pass


def _measure(service: ServiceProcess, reports: bytes, devices: int, rounds: int) -> list[str]:
    process = psutil.Process(service.process.pid)
    with Probe(service.port, "mpm/vans/report/#", client_id="away"):
        pass
    with (
        Probe(service.port, "mpm/end/matching", "mpm/+/error") as probe,
        socket.create_connection(("127.0.0.1", service.port)) as sender,
    ):
        sender.sendall(_CONNECT)
        reading = threading.Thread(target=_discard_replies, args=[sender])
        reading.start()
        end = _message("mpm/end/stage", b'{"costs": [[1]]}')
        sender.sendall(reports + end)
        probe.payloads("mpm/end/matching", 1)
        before, cpu = process.memory_info().rss, sum(process.cpu_times()[:2])
        began = time.perf_counter()
        sender.sendall(reports * rounds + end)
        probe.payloads("mpm/end/matching", 2)
        seconds, cpu = time.perf_counter() - began, sum(process.cpu_times()[:2]) - cpu
        after = process.memory_info().rss
        sender.shutdown(socket.SHUT_RDWR)
        reading.join()
        if set(probe.heard) != {"mpm/end/matching"}:
            raise AssertionError("a report was refused")
    count = devices * rounds
    memory = f"{before / _MIB:.0f} and {after / _MIB:.0f} MiB"
    return [f"{count / seconds:,.0f}", f"{1e6 * cpu / count:.0f} µs", memory]
