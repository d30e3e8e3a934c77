"""Sends the service messages of its own, to show that it hears, and how far behind it is."""

import asyncio
import secrets
import time
from contextlib import suppress

from streaming_mpm.protocol.mqtt.connection import Connection, DeniedError
from streaming_mpm.protocol.topics import CHECK_FEED, Topics
from streaming_mpm.service.logs import log

_INTERVAL_SECONDS, _RETRY_SECONDS = 10.0, 2.0
"""An echo is sent this often, and sooner while the service has heard nothing. Shorter intervals
show a lag sooner, and add messages at the broker."""


class Echo:
    """Use one for each connection. An echo is an empty report, so it waits behind real ones."""

    def __init__(self, topics: Topics) -> None:
        self._prefix = topics.prefix
        self._topic = topics.of(CHECK_FEED, f"report/{secrets.token_hex(4)}-")
        """The time of sending, in milliseconds, is added to this."""
        self.has_heard = False
        """Any message under the prefix proves that the service hears."""
        self.is_settled = asyncio.Event()
        """This is set once the service has heard, or has learnt that no echo can come."""
        self._denial: str | None = None
        self._round_trip, self._next_due = 0.0, time.monotonic()

    @property
    def failure(self) -> str | None:
        if self.has_heard:
            return None
        cause = self._denial or "its own messages do not come back"
        return (
            f"the service has heard nothing from the broker: {cause}. "
            f"Its login must be able to read and write {self._prefix}/#"
        )

    @property
    def lag(self) -> float:
        """Return the seconds that the last echo took, or that the next has taken so far."""
        return 0.0 if self._denial else max(self._round_trip, time.monotonic() - self._next_due)

    def hear(self) -> None:
        self.has_heard = True
        self.is_settled.set()

    def receive(self, topic: str) -> None:
        """Take a message on the topics of CHECK_FEED, which may be another client's."""
        if topic.startswith(self._topic):
            with suppress(ValueError):
                sent = int(topic.removeprefix(self._topic)) / 1000
                self._round_trip = time.monotonic() - sent
                self._next_due = sent + _INTERVAL_SECONDS

    def deny(self, cause: str) -> None:
        self._denial = cause
        self.is_settled.set()

    async def send(self, connection: Connection) -> None:
        try:
            await connection.publish(f"{self._topic}{int(1000 * time.monotonic())}", b"")
        except DeniedError as error:
            self.deny(str(error))
        else:
            if self._denial:
                self._denial, self._next_due = None, time.monotonic()

    async def keep_sending(self, connection: Connection) -> None:
        await asyncio.sleep(_RETRY_SECONDS)
        if self.failure:
            log.error("deaf", error=self.failure)
        while True:
            await self.send(connection)
            await asyncio.sleep(_INTERVAL_SECONDS if self.has_heard else _RETRY_SECONDS)
