"""What a client asks for in CONNECT, and what the broker grants in CONNACK."""

import secrets
import ssl
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streaming_mpm.protocol.mqtt.address import Broker

NEVER = 2**32 - 1
"""A session with this expiry lasts for as long as the broker allows."""
ACCEPTED, WRONG_VERSION, NO_RETAIN, NO_QOS_1 = 0, 0x84, 0x9A, 0x9B
"""These are reason codes of a CONNACK."""
UNDERSTOOD = (ACCEPTED, WRONG_VERSION, NO_RETAIN, NO_QOS_1, 0x86, 0x87, 0x8A)
"""These show that the broker has read a CONNECT of MQTT 5. The last three refuse the login."""
NEEDS_QOS_1 = (
    "the broker allows only QoS 0, at which messages can be lost; allow QoS 1 (Mosquitto's max_qos)"
)
_KEEPALIVE_SECONDS = 30
"""A broker is taken for dead if it stays silent this long after a ping. It may ask for less."""
_UNSTATED_IN_FLIGHT = 100
"""This many may be unconfirmed if the broker states no limit. AWS IoT Core documents 100."""
_STRICT_X509_ERRORS = range(78, 95)
"""OpenSSL gives these verification errors only under its strict flag."""


def random_client_id() -> str:
    """Some brokers refuse an empty id, and all must take 23 letters and digits."""
    return f"mpm{secrets.token_hex(10)}"


class Request(NamedTuple):
    """The contents of a CONNECT."""

    client_id: str
    fresh: bool = True
    expiry: int = 0
    will: tuple[str, bytes] | None = None
    retains_will: bool = True
    is_v5: bool = True

    def client(self, broker: Broker) -> tuple[Client, Callable[[], object]]:
        """A client that neither acknowledges nor reconnects by itself, and its blocking connect."""
        client = Client(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            clean_session=None if self.is_v5 else self.fresh or self.expiry != NEVER,
            protocol=MQTTv5 if self.is_v5 else MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = 0  # `Connection` keeps to the broker's limit.
        client.username_pw_set(broker.access.username, broker.access.password)
        if broker.tls:
            client.tls_set_context(broker.tls_context())
        if self.will is not None:
            client.will_set(*self.will, qos=1, retain=self.retains_will)
        connect = partial(client.connect, *broker.address, _KEEPALIVE_SECONDS)
        if not self.is_v5:
            return client, connect
        properties = session_expiry(PacketTypes.CONNECT, self.expiry)
        return client, partial(connect, clean_start=self.fresh, properties=properties)


class Grant(NamedTuple):
    """The contents of a CONNACK. A broker states its limits only in MQTT 5."""

    is_v5: bool = False
    session_present: bool = False
    in_flight: int = _UNSTATED_IN_FLIGHT
    largest_packet: int | None = None
    retains: bool = True
    has_qos_1: bool = True
    keepalive: int = _KEEPALIVE_SECONDS
    """paho follows this by itself."""
    expiry: int = NEVER

    @classmethod
    def read(cls, request: Request, flags: Any, stated: object) -> Self:
        return cls(
            request.is_v5,
            flags.session_present,
            getattr(stated, "ReceiveMaximum", _UNSTATED_IN_FLIGHT),
            getattr(stated, "MaximumPacketSize", None),
            bool(getattr(stated, "RetainAvailable", True)),
            bool(getattr(stated, "MaximumQoS", 1)),
            getattr(stated, "ServerKeepAlive", _KEEPALIVE_SECONDS),
            getattr(stated, "SessionExpiryInterval", request.expiry),
        )


def session_expiry(packet_type: int, seconds: int) -> Properties:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = seconds
    return properties


def explain(error: OSError) -> str:
    """Say why a socket could not be opened."""
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _STRICT_X509_ERRORS:
        return (
            f"certificate verify failed: {error.verify_message}. Python 3.13 and later check "
            "certificates strictly; make them again with the usual extensions (for the authority, "
            "keyUsage=keyCertSign), or give --lenient-x509 or Access(lenient_x509=True)"
        )
    return str(error)
