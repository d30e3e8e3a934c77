"""All that is asked of Ray."""

import io
import logging
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from types import ModuleType
from typing import Any

from streaming_mpm.model.errors import SettingsError, show
from streaming_mpm.protocol.mqtt.address import Address
from streaming_mpm.service.cluster.reports import Report
from streaming_mpm.service.cluster.shard import Charter, Shard
from streaming_mpm.service.logs import log

SHARD_CPUS = 0.5
"""Reserved for a shard. With a shard for each core, half of the nodes can be lost."""
_FOR_EVER = -1
_CONNECT_SECONDS = 10


class Actor:
    """A shard, wherever Ray has it running now."""

    def __init__(self, ray: ModuleType, charter: Charter) -> None:
        self._error = ray.exceptions.RayError
        remote = ray.remote(
            num_cpus=SHARD_CPUS, max_restarts=_FOR_EVER, scheduling_strategy="SPREAD"
        )
        self._handle: Any = remote(Shard).remote()
        self._charter = charter
        """It goes to `run`: Ray does not keep a constructor's large arguments for a restart."""

    async def run(self) -> None:
        """Until it has stopped, through any number of restarts."""
        try:
            await self._handle.run.options(max_task_retries=_FOR_EVER).remote(self._charter)
        except self._error as error:
            raise OSError(
                "Ray cannot run a shard; does every node have this release of "
                f"streaming-mpm[ray]? {error}"
            ) from None

    def stop(self) -> None:
        self._handle.stop.options(max_task_retries=_FOR_EVER).remote()

    async def report(self, mark: str, watched: set[str]) -> Report | None:
        """None while it is being restarted."""
        try:
            report: Report = await self._handle.report.remote(mark, watched)
        except self._error:
            return None
        return report


class _RayNews(io.StringIO):
    """Ray prints what befalls its workers and nodes. This puts it in the log instead."""

    def write(self, text: str) -> int:
        if news := re.sub(r"\x1b\[\d*m", "", text).strip():
            log.warning("ray", message=news)
        return len(text)


@contextmanager
def joined(address: str) -> Iterator[ModuleType]:
    """Ray, connected to a cluster that is running. This never starts one."""
    head = None if address == "auto" else head_of(address)
    # Ray reads both as it is imported. Without the second, it finds its own address by way of a
    # public name server's, even for a cluster on loopback.
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if head is not None and head.is_loopback:
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    if head is not None:
        _knock(head)
    import ray

    try:
        ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:
        raise OSError(
            f"cannot join the Ray cluster at {address}; serve must run on one of its nodes: {error}"
        ) from None
    try:
        with redirect_stdout(_RayNews()):
            yield ray
    finally:
        ray.shutdown()


def head_of(address: str) -> Address:
    """Given some other words, such as "local", Ray would start a cluster."""
    if ":" not in address or "/" in address:
        raise SettingsError(f"--ray must be the head's host:port, or auto, not {show(address)}")
    return Address.parse(address)


def _knock(head: Address) -> None:
    """Ray would try for minutes."""
    try:
        socket.create_connection(head, _CONNECT_SECONDS).close()
    except OSError as error:
        raise OSError(f"no Ray cluster answers at {head} ({error.strerror or error})") from None
