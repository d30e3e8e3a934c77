"""Structured logs: each record is an event's name and its fields, on one line."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Any

FORMATS = ("text", "json")


class EventLog:
    """Writes to the standard logger "streaming_mpm.service"."""

    def __init__(self) -> None:
        self._logger = logging.getLogger("streaming_mpm.service")

    def info(self, event: str, /, **fields: Any) -> None:
        self._logger.info(event, extra={"fields": fields})

    def warning(self, event: str, /, **fields: Any) -> None:
        self._logger.warning(event, extra={"fields": fields})

    def error(self, event: str, /, **fields: Any) -> None:
        self._logger.error(event, extra={"fields": fields})

    def exception(self, event: str, /, **fields: Any) -> None:
        self._logger.exception(event, extra={"fields": fields})


log = EventLog()


class Formatter(logging.Formatter):
    """Values are written as JSON in either format, so no user's text can break a line."""

    def __init__(self, form: str) -> None:
        super().__init__()
        self._form = form

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": when, "level": record.levelname.lower(), "event": record.getMessage()}
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._form == "json":
            return json.dumps(head | fields, default=str)
        pairs = (f"{name}={_quoted(value)}" for name, value in fields.items())
        return " ".join([*head.values(), *pairs])


def _quoted(value: object) -> str:
    readable = json.dumps(value, default=str, ensure_ascii=False)
    return readable if readable.isprintable() else json.dumps(value, default=str)


def configure_logs(form: str | None, level: str) -> None:
    """Log to standard error, by default as text on a terminal and as JSON elsewhere."""
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(form or ("text" if sys.stderr.isatty() else "json")))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("streaming_mpm").setLevel(level.upper())
