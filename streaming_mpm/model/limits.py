"""How large input may be. Each limit is checked before memory is set aside for the input."""

from dataclasses import dataclass, fields

from streaming_mpm.model.errors import SettingsError, StageError, show


@dataclass(frozen=True)
class Limits:
    """The largest input that is accepted. Anything larger is refused as `too_large`.

    Parameters
    ----------
    message_bytes : int, default 128 MiB
        The size of one message as it arrives.
    decompressed_bytes : int, default 256 MiB
        The size of one message, or one table, once it is unzipped.
    nesting : int, default 32
        The depth of lists and maps inside each other.
    vertices : int, default 250,000
        The workers and tasks, or the nodes, of one stage. Where workers × tasks is past `edges`, a
        worker counts once for each task that it can hold.
    edges : int, default 50,000,000
        The listed edges, or the matrix cells, of one stage.
    id_length : int, default 256
        The characters in an id, a run or a feed name.
    forecasts : int, default 64
        The stages in one forecast.
    feeds : int, default 10,000
        The feeds in one service.

    Raises
    ------
    SettingsError
        If a limit is not a positive integer.

    Examples
    --------
    >>> from streaming_mpm import Limits, Stage, StageError
    >>> try:
    ...     Stage.from_matrix([[1, 4], [3, 2]], limits=Limits(edges=3))
    ... except StageError as error:
    ...     print(error.reason)
    too_large
    """

    message_bytes: int = 128 * 2**20
    decompressed_bytes: int = 256 * 2**20
    nesting: int = 32
    vertices: int = 250_000
    edges: int = 50_000_000
    id_length: int = 256
    forecasts: int = 64
    feeds: int = 10_000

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
"""These limits are for reading back stored input, which has already passed its own."""
