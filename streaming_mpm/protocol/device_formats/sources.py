"""Which topics hold which format, and for which feed. Only the operator sets these."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.model.errors import SettingsError, StageError, show
from streaming_mpm.model.limits import Limits
from streaming_mpm.protocol.device_formats.files import load_format
from streaming_mpm.protocol.device_formats.rules import DeviceFormat
from streaming_mpm.protocol.reports import REPORT_BYTES, Device, Report, check_size
from streaming_mpm.protocol.topics import CHECK_FEED, check_feed

PAYLOAD_BYTES = 2**20
"""A robot's state can list its whole route. Payloads are read on the event loop, so a higher limit
would let one of them hold up the other feeds for longer."""
_LIMITS = Limits(decompressed_bytes=PAYLOAD_BYTES)
_LEVEL = re.compile(r"\{\w+\}|\+|[^{}+#]*")
"""A level of a pattern is a part of the id, a wildcard, or plain text."""


class Source(NamedTuple):
    """One subscription, whose messages become reports of one feed."""

    feed: str
    format: DeviceFormat
    subtopic: str
    levels: list[str]
    """These are the levels of the MQTT filter."""
    id_levels: list[int]
    """The device's id is made of the topic's levels at these positions."""

    @property
    def filter(self) -> str:
        return "/".join(self.levels)

    def read(self, topic: str, payload: bytes, size: int, limits: Limits) -> Report:
        """Return what a message of `size` bytes says, which may be nothing, or raise StageError."""
        fields, encoding = _decode(payload, size, limits)
        message = self.format.report_of(self.subtopic, fields)
        if message == {}:
            return Report(self.format.role, "", message)
        if message is not None:
            check_size(len(encode(message, "msgpack")), REPORT_BYTES, "the fields of a report")
        return Report(*self._device(topic, fields, limits), message, encoding, is_translated=True)

    def sender(self, topic: str, payload: bytes, size: int, limits: Limits) -> Device | None:
        """Name the device of a message that was refused, if that much of it can be read."""
        with suppress(StageError):
            fields = _decode(payload, size, limits)[0] if self.format.id else {}
            return self._device(topic, fields, limits)
        return None

    def _device(self, topic: str, fields: Mapping[str, Any], limits: Limits) -> Device:
        name = self.format.id_in(fields) if self.format.id else self._id_in(topic)
        limits.check("id_length", len(name), "the device's id")
        return Device(self.format.role, name)

    def _id_in(self, topic: str) -> str:
        levels = topic.split("/")
        parts = [levels[k] for k in self.id_levels]
        if not all(parts):
            raise StageError("bad_topic", "a level of the topic that gives the id is empty")
        return ":".join(parts)


def _decode(payload: bytes, size: int, limits: Limits) -> tuple[dict[str, Any], str]:
    limits.check("message_bytes", size, "the message")
    check_size(size, PAYLOAD_BYTES, "a device's message")
    return decode(payload, _LIMITS)


def read_sources(settings: Iterable[str], prefix: str) -> tuple[Source, ...]:
    """Read settings of the form FEED=FORMAT or FEED=FORMAT@TOPIC.

    No message may go to two feeds, so filters may neither overlap nor reach under `prefix`.
    """
    sources = tuple(source for setting in settings for source in _read_setting(setting))
    root = prefix.split("/")
    for source in sources:
        if len(source.levels) > len(root) and _overlap(source.levels[: len(root)], root):
            raise SettingsError(
                f"the devices' topic {source.filter} would take in the feeds' own topics, under "
                f"{prefix}/; begin it with other text"
            )
    for one, other in combinations(sources, 2):
        if _overlap(one.levels, other.levels):
            raise SettingsError(
                f"the devices' topics {one.filter} (feed {show(one.feed)}) and {other.filter} "
                f"(feed {show(other.feed)}) overlap; give each its own, as in FEED=FORMAT@TOPIC"
            )
    return sources


def source_of(topic: str, sources: Iterable[Source]) -> Source | None:
    levels = topic.split("/")
    return next((source for source in sources if _overlap(source.levels, levels)), None)


def _overlap(one: Sequence[str], other: Sequence[str]) -> bool:
    return len(one) == len(other) and all(
        a == b or "+" in (a, b) for a, b in zip(one, other, strict=True)
    )


def _read_setting(setting: str) -> list[Source]:
    feed, _, rest = setting.partition("=")
    name, has_topic, topic = rest.partition("@")
    if not name or feed == CHECK_FEED or (has_topic and not topic):
        raise SettingsError(
            f"devices are given as FEED=FORMAT or FEED=FORMAT@TOPIC, not {show(setting)}"
        )
    form = load_format(name)
    if not (topic or form.topics):
        raise SettingsError(f"the format {name} has no topics; add one, as in {setting}@TOPIC")
    return [
        _source(check_feed(feed), form, pattern, subtopic)
        for pattern in ([topic] if topic else form.topics)
        for subtopic in dict.fromkeys(rule.subtopic for rule in form.rules)
    ]


def _source(feed: str, form: DeviceFormat, pattern: str, subtopic: str) -> Source:
    whole = f"{pattern}/{subtopic}" if subtopic else pattern
    levels = whole.split("/")
    if not (whole.isprintable() and all(map(_LEVEL.fullmatch, levels))) or levels[0] == "$share":
        raise SettingsError(
            f"in the devices' topic {show(whole)}, each level must be plain text, + or a {{name}}"
        )
    id_levels = [k for k, level in enumerate(levels) if level.startswith("{")]
    if bool(id_levels) == bool(form.id):
        raise SettingsError(
            f"the format {form.name} takes the id from {form.id}, so write + for each {{name}} in "
            f"{show(pattern)}"
            if form.id
            else f"{show(pattern)} needs a level such as {{device}}, to give the device's id"
        )
    wildcards = ["+" if k in id_levels else level for k, level in enumerate(levels)]
    return Source(feed, form, subtopic, wildcards, id_levels)
