"""Joins a Ray cluster and runs the shards on it. No other module imports Ray."""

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
from streaming_mpm.service.cluster.shard import Shard, ShardSpec
from streaming_mpm.service.cluster.updates import ShardUpdate
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import StoreError

SHARD_CPUS = 0.5
"""Ray reserves this much for a shard. With a shard for each core, half of the nodes can be lost."""
_FOR_EVER = -1
_CONNECT_SECONDS = 10


class Actor:
    """A handle on a shard, on whichever node Ray runs it."""

    def __init__(self, ray: ModuleType, spec: ShardSpec) -> None:
        self._error = ray.exceptions.RayError
        remote = ray.remote(
            num_cpus=SHARD_CPUS, max_restarts=_FOR_EVER, scheduling_strategy="SPREAD"
        )
        self._handle: Any = remote(Shard).remote()
        self._spec = spec
        """It is passed to `run`, as Ray drops a constructor's large arguments at a restart."""

    async def run(self) -> None:
        """Run the shard until it has stopped, through any number of restarts."""
        try:
            await self._handle.run.options(max_task_retries=_FOR_EVER).remote(self._spec)
        except self._error as error:
            raise OSError(
                "Ray cannot run a shard; does every node have this release of "
                f"streaming-mpm[ray]? {error}"
            ) from None

    def stop(self) -> None:
        self._handle.stop.options(max_task_retries=_FOR_EVER).remote()

    async def update(self, cursor: str, watched: set[str]) -> ShardUpdate | None:
        """Fetch what has changed since `cursor`. Return None while the shard restarts."""
        try:
            update: ShardUpdate = await self._handle.update.remote(cursor, watched)
        except self._error:
            return None
        return update

    async def call(self, method: str, *arguments: object) -> Any:
        """Call a method of the shard's service, and raise the exception that it returns, if any."""
        try:
            result = await self._handle.call.remote(method, *arguments)
        except self._error:
            raise StoreError("the feed's shard is not running") from None
        if isinstance(result, Exception):
            raise result
        return result


class _RayOutput(io.StringIO):
    """Sends what Ray prints about its workers and nodes to the log."""

    def write(self, text: str) -> int:
        if message := re.sub(r"\x1b\[\d*m", "", text).strip():
            log.warning("ray", message=message)
        return len(text)


@contextmanager
def joined(address: str) -> Iterator[ModuleType]:
    """Connect Ray to a running cluster, and yield its module. This never starts a cluster."""
    head = None if address == "auto" else head_of(address)
    # Ray reads both as it is imported. Without the second, it finds its own address by way of a
    # public name server's, even for a cluster on loopback.
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if head is not None and head.is_loopback:
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    if head is not None:
        _check_reachable(head)
    import ray

    try:
        ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:
        raise OSError(
            f"cannot join the Ray cluster at {address}; serve must run on one of its nodes: {error}"
        ) from None
    try:
        with redirect_stdout(_RayOutput()):
            yield ray
    finally:
        ray.shutdown()


def head_of(address: str) -> Address:
    """Parse host:port and refuse all else, since Ray starts a cluster when given "local"."""
    if ":" not in address or "/" in address:
        raise SettingsError(f"--ray must be the head's host:port, or auto, not {show(address)}")
    return Address.parse(address)


def _check_reachable(head: Address) -> None:
    """Fail within seconds if nothing listens at `head`, where Ray would retry for minutes."""
    try:
        socket.create_connection(head, _CONNECT_SECONDS).close()
    except OSError as error:
        raise OSError(f"no Ray cluster answers at {head} ({error.strerror or error})") from None
