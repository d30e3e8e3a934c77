"""Structured logs: each record is an event's name and its fields, on one line."""

import json
import logging
import sys
from datetime import UTC, datetime
from functools import partialmethod
from typing import Any

FORMATS = ("text", "json")
_logger = logging.getLogger("streaming_mpm.service")


class EventLog:
    """Writes to the standard logger "streaming_mpm.service"."""

    def _write(self, level: int, traced: bool, event: str, /, **fields: Any) -> None:
        _logger.log(level, event, exc_info=traced, extra={"fields": fields})

    info = partialmethod(_write, logging.INFO, False)
    warning = partialmethod(_write, logging.WARNING, False)
    error = partialmethod(_write, logging.ERROR, False)
    exception = partialmethod(_write, logging.ERROR, True)


log = EventLog()


class Formatter(logging.Formatter):
    """Values are written as JSON in either format, so no user's text can break a line."""

    def __init__(self, form: str) -> None:
        super().__init__()
        self._form = form

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": when, "level": record.levelname.lower(), "event": record.getMessage()}
        fields = fields_of(record)
        if self._form == "json":
            return json.dumps(head | fields, default=str)
        pairs = (f"{name}={_quoted(value)}" for name, value in fields.items())
        return " ".join([*head.values(), *pairs])


def fields_of(record: logging.LogRecord) -> dict[str, Any]:
    """Return the fields of an event, with the traceback if it has one."""
    traceback = record.exc_info and logging.Formatter().formatException(record.exc_info)
    return getattr(record, "fields", {}) | ({"traceback": traceback} if traceback else {})


def _quoted(value: object) -> str:
    readable = json.dumps(value, default=str, ensure_ascii=False)
    return readable if readable.isprintable() else json.dumps(value, default=str)


def configure_logs(form: str | None, level: str) -> None:
    """Log to standard error, by default as text on a terminal and as JSON elsewhere."""
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(form or ("text" if sys.stderr.isatty() else "json")))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("streaming_mpm").setLevel(level.upper())
