"""Who may use the HTTP port: the check of the Host header, and the API token."""

import hmac
import ipaddress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streaming_mpm.model.errors import SettingsError, StageError, show
from streaming_mpm.service.http.replies import refused


@dataclass(frozen=True)
class HttpAccess:
    """Without a `token` nothing can be written. With either field, the Host header is checked."""

    token: str | None = field(default=None, repr=False)
    hosts: tuple[str, ...] = ()
    """These names may stand in the Host header, besides `localhost` and any IP address."""

    def __post_init__(self) -> None:
        if self.token is not None and not (self.token and all("!" <= c <= "~" for c in self.token)):
            raise SettingsError("the API token must be printable ASCII, with no spaces, not empty")
        for host in self.hosts:
            if not _name_in(host) or set(host) & set("/* "):
                raise SettingsError(
                    f"--allowed-host takes a name like mpm.example, not {show(host)}"
                )

    def middleware(self) -> Middleware:
        names = {"localhost", *map(_name_in, self.hosts)}

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            try:
                if self.token or self.hosts:
                    _check_host(request.headers.get("Host"), names)
                if request.path.startswith("/api/"):
                    self._check_token(request)
            except StageError as error:
                return refused(None, error)
            return await handler(request)

        return guard

    def _check_token(self, request: web.Request) -> None:
        if self.token is None:
            if request.method in ("GET", "HEAD") or request.match_info.http_exception:
                return
            how = "serve with MPM_API_TOKEN or --api-token-file"
            raise StageError("writing_off", f"writing over HTTP is off; to turn it on, {how}")
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        given_bytes = given.strip().encode(errors="surrogateescape")
        if not hmac.compare_digest(given_bytes, self.token.encode()) or scheme.lower() != "bearer":
            raise StageError("bad_token", "send the API token, as Authorization: Bearer <token>")


def _check_host(header: str | None, names: set[str | None]) -> None:
    """Guard against DNS rebinding, which needs a name and cannot use an IP address."""
    if header is None:  # Every browser sends one.
        return
    if (name := _name_in(header)) is None or not (name in names or _is_address(name)):
        advice = "if that is this service's name, serve with it as --allowed-host"
        raise StageError("bad_host", f"the Host {show(header)} is not allowed; {advice}")


def _name_in(host: str) -> str | None:
    """Return the name or address in `host[:port]`, in lower case, or None if it is malformed."""
    try:
        return None if "@" in host else (urlsplit(f"//{host}").hostname or "").rstrip(".") or None
    except ValueError:
        return None


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
