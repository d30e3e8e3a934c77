"""How large input may be. Each limit is checked before memory is set aside for the input."""

from dataclasses import dataclass, fields

from streaming_mpm.model.errors import SettingsError, StageError, show


@dataclass(frozen=True)
class Limits:
    message_bytes: int = 128 * 2**20
    """One message as it arrives."""
    decompressed_bytes: int = 256 * 2**20
    """One message, or one table, once it is unzipped."""
    nesting: int = 32
    """Lists and maps inside each other."""
    vertices: int = 250_000
    """Workers (each counted once per task that it can hold) and tasks, or nodes, of one stage."""
    edges: int = 50_000_000
    """Listed edges, or matrix cells, of one stage."""
    id_length: int = 256
    """Characters in an id, a run or a feed name."""
    forecasts: int = 64
    """Stages in one forecast."""
    feeds: int = 10_000
    """Feeds in one service."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if type(value) is not int or value < 1:
                raise SettingsError(
                    f"the limit {field.name} must be a positive integer, not {show(value)}"
                )

    def check(self, limit: str, size: int, where: str) -> None:
        """Refuse `where`, whose size is `size`, if that is past the limit named `limit`."""
        allowed = getattr(self, limit)
        if size > allowed:
            raise StageError(
                "too_large",
                f"{where}: {size:,} is past the limit on {limit.replace('_', ' ')}, {allowed:,}; "
                f"send less, or raise it (--max-{limit.replace('_', '-')})",
            )


DEFAULT_LIMITS = Limits()
NO_LIMITS = Limits(*[2**62] * len(fields(Limits)))
"""For reading back what has been accepted once."""
