"""The settings of a service."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.protocol.device_formats.sources import Source
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.protocol.topics import Topics
from streaming_mpm.router import USUAL_SPEED, Router

Owns = Callable[[str], bool]
"""This tells whether a feed is this service's to run."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def every_feed(feed: str) -> bool:
    return True


@dataclass(frozen=True)
class ServiceConfig:
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """These feed settings apply where a feed's own config is silent."""
    limits: Limits = DEFAULT_LIMITS
    topics: Topics = field(default_factory=Topics)
    client_id: str | None = None
    """With None, the MQTT client id is made from the store's identity."""
    threads: int = field(default_factory=usable_cores)
    backlog_bytes: int = 4 * 2**30
    """Once the store's inbox holds this much, the service pushes back on the broker."""
    attempts: int = 3
    """An input is refused as a poison message once the process has died on it this often."""
    shutdown_timeout: float = 30.0
    owns: Owns = every_feed
    """Messages for other feeds are acknowledged and dropped."""
    subscribed_feeds: Sequence[str] = ("+",)
    """The service subscribes to the topics of these feeds."""
    announces: bool = True
    """A single service publishes to the status topic, and a shard does not."""
    sources: Sequence[Source] = ()
    """These subscriptions bring the messages of devices in their own format."""
    router: Router | None = None
    """It gives road times to every feed. With it, `speed` has a default."""

    def __post_init__(self) -> None:
        if self.router and self.defaults.get("speed") is None:
            object.__setattr__(self, "defaults", {**self.defaults, "speed": USUAL_SPEED})
        FeedSettings.layered(self.defaults)

    def session_name(self, identity: str) -> str:
        """Return the MQTT client id, given the store's identity."""
        return self.client_id or f"mpm{identity}"

    @property
    def own_sources(self) -> list[Source]:
        return [source for source in self.sources if self.owns(source.feed)]

    def filters(self, leaves: Sequence[str]) -> list[str]:
        ours = [self.topics.of(feed, leaf) for feed in self.subscribed_feeds for leaf in leaves]
        return ours + [source.filter for source in self.own_sources]
