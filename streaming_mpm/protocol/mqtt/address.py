"""Where a broker or a listener is, and how to get in."""

import ipaddress
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from streaming_mpm.model.errors import SettingsError, show

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read `host:port`, or a port alone, which means loopback."""
        host, _, port = text.rpartition(":")
        if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
            raise SettingsError(f"{show(text)} is not an address such as 127.0.0.1:9464")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def is_free(self) -> bool:
        try:
            socket.create_server(self).close()
        except OSError:
            return False
        return True

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Access:
    """The credentials and certificates with which a client logs in to a broker.

    Parameters
    ----------
    username, password : str, optional
        The user at the broker. The password is left out of `repr`.
    ca_file : Path, optional
        The authority that signed the broker's certificate, as PEM. By default the system's
        authorities are trusted. Certificates need a broker address that starts with `mqtts://`.
    cert_file : Path, optional
        A client certificate, as PEM.
    key_file : Path, optional
        That certificate's key, with no passphrase, unless the key is in `cert_file`.
    lenient_x509 : bool
        Accept certificates that lack extensions, as Python did before 3.13. Their signatures, dates
        and the broker's name are still checked.

    Raises
    ------
    SettingsError
        If there is a password without a user, or a key without a certificate.

    Examples
    --------
    >>> Access("dispatcher", "secret")
    Access(username='dispatcher', ca_file=None, cert_file=None, key_file=None)
    """

    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    lenient_x509: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if self.password is not None and self.username is None:
            raise SettingsError("a password needs a user: give --username or MPM_USERNAME")
        if self.key_file and not self.cert_file:
            raise SettingsError("--key-file needs --cert-file")

    @property
    def has_certificates(self) -> bool:
        return bool(self.ca_file or self.cert_file)


@dataclass
class Load:
    """Shows how the embedded broker is coping."""

    behind_since: dict[object, float] = field(default_factory=dict)
    """For each connection that has unread data, the `time.monotonic` when it last had none."""
    dropped: int = 0
    """This counts the messages that absent or slow subscribers will never get."""


@dataclass(frozen=True)
class Broker:
    """Where a broker is, and how to log in to it."""

    address: Address
    tls: bool = False
    access: Access = field(default_factory=Access)
    embedded: Load | None = field(default=None, compare=False)
    """Only the broker inside this process has this."""

    def __post_init__(self) -> None:
        if self.access.has_certificates and not self.tls:
            raise SettingsError("certificates need a broker address that starts with mqtts://")
        self.tls_context()

    @classmethod
    def parse(cls, url: str, access: Access) -> "Broker":
        """Read `mqtt://host:port` or `mqtts://…`. No error repeats it: it may hold a password."""
        if "@" in url:
            raise SettingsError(
                "the broker address must not hold a user or a password; give MPM_USERNAME, and "
                "MPM_PASSWORD or --password-file"
            )
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            usual_port = _PORTS[parts.scheme]
            address = Address(parts.hostname or "", parts.port or usual_port)
            address.host.encode("idna")
        except (KeyError, ValueError):
            address = Address("", 0)
        if not address.host or parts.path.strip("/") or parts.query:
            raise SettingsError("the broker address must be mqtt://host:port or mqtts://host:port")
        return cls(address, parts.scheme == "mqtts", access)

    def tls_context(self) -> ssl.SSLContext | None:
        """The files are read anew for each connection, to pick up renewed certificates."""
        if not self.tls:
            return None
        file = self.access.ca_file
        try:
            context = ssl.create_default_context(cafile=file)
            if self.access.lenient_x509:
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if file := self.access.cert_file:
                context.load_cert_chain(file, self.access.key_file, password="")
        except OSError as error:
            raise SettingsError(
                f"cannot use {file}: expected PEM, with a key that has no passphrase ({error})"
            ) from None
        return context

    def unreachable(self, cause: object) -> ConnectionError:
        return ConnectionError(f"cannot talk to the broker at {self}: {cause}")

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


def check_listener(listen: Address, access: Access) -> None:
    if access.has_certificates:
        raise SettingsError("the embedded broker has no TLS; use --broker mqtts://host:port")
    if not listen.is_loopback and not (access.username and access.password):
        raise SettingsError(
            f"the embedded broker will not listen on {listen} without authentication; give "
            "MPM_USERNAME, and MPM_PASSWORD or --password-file"
        )
