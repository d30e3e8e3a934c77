"""The names of the topics."""

import re
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote, unquote

from streaming_mpm.model.errors import SettingsError, show
from streaming_mpm.model.ids import Id

DEFAULT_PREFIX = "mpm"
CHECK_FEED = "_check_"
"""Messages that only test the broker go to this feed's topics. No service runs such a feed."""
_RESERVED = "/+#"
_ESCAPED = frozenset(_RESERVED + "%")
UNUSUAL = re.compile(r"[^A-Za-z0-9_%/+#-]")
"""Some brokers refuse or rewrite these characters in a topic."""


class Topics(NamedTuple):
    """A feed's topics are `<prefix>/<feed>/<leaf>`, where the leaf may have several levels."""

    prefix: str = DEFAULT_PREFIX
    strict: bool = False
    """Whether unusual characters in a feed's name and in a leaf are percent-encoded too."""

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    def of(self, feed: str, leaf: str) -> str:
        if self.strict:
            rest = UNUSUAL.sub(_percent_encoded, f"{feed.replace('%', '%25')}/{leaf}")
            return f"{self.prefix}/{rest}"
        return f"{self.prefix}/{feed}/{leaf}"

    def holds(self, topic: str) -> bool:
        return topic.startswith(f"{self.prefix}/")

    def split(self, topic: str) -> tuple[str, str]:
        """The feed, and the rest of the topic after it, as they were given to `of`."""
        feed, _, leaf = topic.removeprefix(f"{self.prefix}/").partition("/")
        if self.strict and "%" in topic:
            leaf = "/".join(escape(unquote(level)) for level in leaf.split("/"))
            with suppress(SettingsError):
                feed = check_feed(unquote(feed))
        return feed, leaf


def worker_leaf(worker: Id) -> str:
    return f"worker/{escape(str(worker))}"


def task_leaf(task: Id) -> str:
    return f"task/{escape(str(task))}"


def report_leaf(role: str, device: Id) -> str:
    return f"report/{role}/{escape(str(device))}"


def escape(text: str) -> str:
    """One level of a topic: `%`, `/`, `+`, `#` and unprintable characters are percent-encoded."""
    if text.isprintable() and _ESCAPED.isdisjoint(text):
        return text
    return "".join(
        c if _is_plain(c) and c != "%" else quote(c, safe="", errors="surrogatepass") for c in text
    )


def check_feed(name: str) -> str:
    if not name or not all(map(_is_plain, name)):
        raise SettingsError(
            f"the feed name {show(name)} must be printable text without /, + or #, and not empty"
        )
    return name


def check_prefix(prefix: str) -> str:
    levels = prefix.split("/")
    if prefix.startswith("$") or not all(level and all(map(_is_plain, level)) for level in levels):
        raise SettingsError(
            f"the prefix {show(prefix)} must be topic levels such as mpm or site/mpm, "
            "without + or # and not starting with $"
        )
    return prefix


def _percent_encoded(found: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in found[0].encode(errors="surrogatepass"))


def _is_plain(character: str) -> bool:
    return character.isprintable() and character not in _RESERVED
