"""The settings of a service."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.protocol.topics import Topics
from streaming_mpm.service.store.base import Owns


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def every_feed(feed: str) -> bool:
    return True


@dataclass(frozen=True)
class ServiceConfig:
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Feed settings, under those of each feed's own config."""
    limits: Limits = DEFAULT_LIMITS
    topics: Topics = field(default_factory=Topics)
    client_id: str | None = None
    """None takes it from the store."""
    threads: int = field(default_factory=usable_cores)
    backlog_bytes: int = 4 * 2**30
    """Of stored inputs that wait for their turn. Past it the service pushes back on the broker."""
    attempts: int = 3
    """How often the process may die on one input before that is set aside."""
    shutdown_timeout: float = 30.0
    owns: Owns = every_feed
    """Messages for other feeds are acknowledged and dropped."""
    hears: Sequence[str] = ("+",)
    """The feeds to subscribe to."""
    announces: bool = True
    """Whether this service speaks for the status topic."""

    def __post_init__(self) -> None:
        FeedSettings.layered(self.defaults)

    def session_name(self, identity: str) -> str:
        """The MQTT client id, given the store's identity."""
        return self.client_id or f"mpm{identity}"

    def filters(self, leaves: Sequence[str]) -> list[str]:
        return [self.topics.of(feed, leaf) for feed in self.hears for leaf in leaves]
