"""A client for the table service of OSRM. A dispatcher that is given one uses its road times."""

import base64
import math
import re
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote, urlsplit

import numpy as np
import orjson

from streaming_mpm.model.arrays import Floats, Ints
from streaming_mpm.model.errors import SettingsError, show
from streaming_mpm.model.settings import is_price

if TYPE_CHECKING:
    from urllib3 import PoolManager

USUAL_SPEED = 5.0
"""The `speed`, in metres a second in a straight line, that goes with a router if none is given."""
TIMEOUT = 3.0
"""A tick waits this long by default. It leaves time to solve before the usual next tick."""
_MOST_CELLS = 10_000
"""OSRM refuses a larger table, unless its `--max-table-size` says otherwise."""
_MOST_PLACES = 250
"""With more, a request's address would pass the 8 KiB that many proxies allow."""
_MOST_BYTES = 2**21
"""An answer is read no further. The largest table takes about a twentieth of this."""
_CONNECTIONS = 4
"""A tick has this many requests under way. More hide a distant router's delay, and load it more."""
_FURTHEST_ROAD = 1000.0
"""A place with no road within so many metres is off the map. OSRM would use a road at any range."""
_REST = 5
"""A router that gave no answer in time is left alone for so many times its timeout. Less notices
its return sooner, and holds up more ticks."""
_LONGEST_TIMEOUT = 3600
_MILLION = 10**6
_TURN = 360 * _MILLION


def places_of(points: Floats) -> Ints:
    """Number each latitude and longitude on the last axis, to OSRM's millionth of a degree."""
    exact = np.rint(points * _MILLION).astype(np.int64)
    return (exact[..., 0] + _TURN // 4) * _TURN + (exact[..., 1] + _TURN // 2) % _TURN


def points_of(places: Ints) -> Floats:
    """Return the latitude and the longitude of each place, as a row."""
    millionths = np.column_stack(np.divmod(places, _TURN)) - (_TURN // 4, _TURN // 2)
    return np.asarray(millionths / _MILLION, np.float64)


class Block(NamedTuple):
    """The trips from each of some places to each of some others."""

    origins: Ints
    destinations: Ints

    @property
    def cells(self) -> int:
        return len(self.origins) * len(self.destinations)

    def halves(self) -> tuple["Block", ...]:
        if len(self.origins) >= len(self.destinations):
            return tuple(Block(part, self.destinations) for part in np.array_split(self.origins, 2))
        return tuple(Block(self.origins, part) for part in np.array_split(self.destinations, 2))


Table = tuple[Block, Floats]
"""A block with its seconds, which are inf where there is no route."""


class RouterError(Exception):
    """The router gave no answer that can be used. The message never has its address."""


class Router:
    """An OSRM server. Any number of dispatchers and threads may share one.

    Parameters
    ----------
    url : str
        Such as "http://127.0.0.1:5000". If its path does not end in "/table/v1/PROFILE", then
        "/table/v1/driving" is added. Its query and its user and password go with each request.
    timeout : float, default 3
        The seconds for which one tick may wait for the router, in all.

    Raises
    ------
    SettingsError
        If either is malformed. Nothing is sent until a tick needs it.

    Examples
    --------
    >>> from streaming_mpm import Dispatcher, Router
    >>> Dispatcher(router=Router("http://127.0.0.1:5000", timeout=0.5)).settings.speed
    5.0
    """

    def __init__(self, url: str, timeout: float = TIMEOUT) -> None:
        if not (is_price(timeout) and 0 < timeout <= _LONGEST_TIMEOUT):
            raise SettingsError(
                f"the router's timeout must be above 0 and at most {_LONGEST_TIMEOUT:,} seconds, "
                f"not {show(timeout)}"
            )
        self.timeout = timeout
        self._service, self._query, self._headers = _read_url(url)
        self.most_cells = _MOST_CELLS
        """It is lowered if the server turns out to have a lower limit."""
        self.resting_until = -math.inf

    def request(self, places: Ints, sources: int, options: str, seconds: float) -> dict[str, Any]:
        """Ask for the table from the first `sources` places to those that `options` name."""
        from urllib3 import Timeout, exceptions

        listed = ";".join(f"{lon:.6f},{lat:.6f}" for lat, lon in points_of(places).tolist())
        query = f"sources={_numbers(0, sources)}&{options}&generate_hints=false{self._query}"
        for is_last_try in False, True:  # The server may just have closed an idle connection.
            try:
                reply = _connections().request(
                    "GET",
                    f"{self._service}/{listed}?{query}",
                    headers=self._headers,
                    timeout=Timeout(total=seconds),
                    retries=False,
                    preload_content=False,
                )
                with reply:
                    return _read_reply(reply.status, reply.read(_MOST_BYTES))
            except exceptions.NewConnectionError as error:
                cause = getattr(error.__cause__, "strerror", None) or "no connection"
                raise RouterError(f"it cannot be reached: {cause}") from None
            except exceptions.TimeoutError:
                raise TimeoutError from None
            except exceptions.HTTPError as error:
                if is_last_try:
                    raise RouterError(f"its connection failed: {type(error).__name__}") from None
        raise AssertionError


@dataclass
class Session:
    """One tick's use of a router. After its first failure it asks nothing more."""

    router: Router
    off_map: set[int] = field(default_factory=set)
    """The places that are near no road. They are left out of requests, and so of the answers."""
    sizes: list[int] = field(default_factory=list)
    """The cells of each request that was sent."""
    seconds: float = 0.0
    """The time spent in waiting."""
    failure: str | None = None
    _deadline: float = 0.0
    has_answered: bool = False

    def tables(self, blocks: Sequence[Block]) -> list[Table]:
        """Return all that the router says of these blocks in the time that is left."""
        began, router, found = time.monotonic(), self.router, list[Table]()
        if blocks and began < router.resting_until:
            self.failure = self.failure or self._too_slow()
        if self.failure or not blocks:
            return found
        self._deadline = began + router.timeout - self.seconds
        # Threads give a firm deadline, which a socket's timeout is not if bytes keep coming.
        threads = ThreadPoolExecutor(_CONNECTIONS, "mpm-router")
        parts = (part for block in blocks for part in self._within_limits(block))
        jobs = [threads.submit(self._collect, part, found) for part in parts]
        done, late = wait(jobs, max(self._deadline - time.monotonic(), 0))
        threads.shutdown(wait=False, cancel_futures=True)
        self.seconds += time.monotonic() - began
        for job in done:
            job.result()
        if late:
            self.failure = self.failure or self._too_slow()
        if self.failure == self._too_slow() and not self.has_answered:
            router.resting_until = time.monotonic() + _REST * router.timeout
        return found.copy()

    def _too_slow(self) -> str:
        return f"it did not answer within {self.router.timeout:g} s"

    def _within_limits(self, block: Block) -> Iterator[Block]:
        if block.cells > self.router.most_cells or sum(map(len, block)) > _MOST_PLACES:
            for half in block.halves():
                yield from self._within_limits(half)
        elif block.cells:
            yield block

    def _collect(self, block: Block, found: list[Table]) -> None:
        try:
            self._ask(block, found)
        except (RouterError, TimeoutError) as error:
            self.failure = self.failure or str(error) or self._too_slow()

    def _ask(self, wanted: Block, found: list[Table]) -> None:
        for part in self._within_limits(wanted):
            off_map = list(self.off_map)
            block = Block._make(side[~np.isin(side, off_map)] for side in part)
            if self.failure or not block.cells:
                continue
            places = np.concatenate(block)
            reply = self._request(places, len(block.origins), len(places))
            if reply["code"] == "TooBig" and block.cells > 1:
                self.router.most_cells = min(self.router.most_cells, block.cells - 1)
                self._ask(block, found)
            elif reply["code"] == "NoSegment" and self._find_off_map(places):
                self._ask(block, found)
            else:
                seconds, gaps = _read_table(reply, block)
                self.off_map.update(places[gaps > _FURTHEST_ROAD].tolist())
                found.append((block, seconds))

    def _find_off_map(self, places: Ints) -> bool:
        """Find, by halving, which places of a request had no road. Tell whether there are any.

        The error's message names one of them, but older servers name the wrong one.
        """
        if len(places) == 1:
            self.off_map.add(int(places[0]))
            return True
        failing = [
            half
            for half in np.array_split(places, 2)
            if self._request(np.append(half[0], half), 1, 2)["code"] == "NoSegment"
        ]
        return sum(map(self._find_off_map, failing)) > 0

    def _request(self, places: Ints, sources: int, end: int) -> dict[str, Any]:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self.sizes.append(sources * (end - sources))
        reply = self.router.request(places, sources, f"destinations={_numbers(sources, end)}", left)
        self.has_answered = True
        return reply


@cache
def _connections() -> "PoolManager":
    from urllib3 import PoolManager  # It is slow to import, and most programs have no router.

    return PoolManager(maxsize=8 * _CONNECTIONS)


def _numbers(first: int, end: int) -> str:
    return ";".join(map(str, range(first, end)))


def _read_url(url: str) -> tuple[str, str, dict[str, str]]:
    """Return the address of the table service, the end of each query, and the headers."""
    try:
        parts = urlsplit(url)
        is_good = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except (ValueError, AttributeError, TypeError):
        is_good = False
    if not is_good or re.search(r"\s", url):  # It is not shown, since it may hold a password.
        raise SettingsError("router must be the URL of an OSRM server, such as http://host:5000")
    path, headers = parts.path.rstrip("/"), {}
    if not re.search(r"/table/v1/[^/]+$", path):
        path += "/table/v1/driving"
    if parts.username is not None:
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    host = parts.netloc.rpartition("@")[2]
    return f"{parts.scheme}://{host}{path}", parts.query and f"&{parts.query}", headers


def _read_reply(status: int, body: bytes) -> dict[str, Any]:
    try:
        reply = orjson.loads(body.decode(errors="replace"))  # A street's name may be malformed.
    except orjson.JSONDecodeError:
        reply = None
    if not (isinstance(reply, dict) and "code" in reply):
        raise RouterError(f"its answer, with HTTP status {status}, is not OSRM's")
    return reply


def _read_table(reply: dict[str, Any], block: Block) -> tuple[Floats, Floats]:
    """Return a block's seconds, and the metres from each of its places to the nearest road."""
    if reply["code"] != "Ok":
        raise RouterError(f"it answered {show(reply['code'])}")
    try:
        seconds = np.array(reply["durations"], np.float64)
        ends = [*reply["sources"], *reply["destinations"]]
        gaps = np.array([end.get("distance", 0) for end in ends], np.float64)
        shape = len(block.origins), len(block.destinations)
        is_good = seconds.shape == shape and gaps.shape == (sum(shape),)
    except (KeyError, TypeError, ValueError, AttributeError):
        is_good = False
    if not is_good:
        raise RouterError("its answer is not the table that was asked for")
    return np.where(seconds < 2**31, np.maximum(seconds, 0), np.inf), gaps  # A null is NaN.
