"""The names of the topics."""

from typing import NamedTuple
from urllib.parse import quote

from streaming_mpm.model.errors import SettingsError, show
from streaming_mpm.model.ids import Id

DEFAULT_PREFIX = "mpm"
_RESERVED = "/+#"


class Topics(NamedTuple):
    """A feed's topics are `<prefix>/<feed>/<leaf>`, where the leaf may have several levels."""

    prefix: str = DEFAULT_PREFIX

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    def of(self, feed: str, leaf: str) -> str:
        return f"{self.prefix}/{feed}/{leaf}"

    def split(self, topic: str) -> tuple[str, str]:
        """The feed, and the rest of the topic after it."""
        feed, _, leaf = topic.removeprefix(f"{self.prefix}/").partition("/")
        return feed, leaf


def worker_leaf(worker: Id) -> str:
    return f"worker/{escape(str(worker))}"


def report_leaf(role: str, device: Id) -> str:
    return f"report/{role}/{escape(str(device))}"


def escape(text: str) -> str:
    """One level of a topic: `%`, `/`, `+`, `#` and unprintable characters are percent-encoded."""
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


def _is_plain(character: str) -> bool:
    return character.isprintable() and character not in _RESERVED
