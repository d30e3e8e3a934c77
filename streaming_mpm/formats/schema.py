"""The JSON Schema of the messages, for clients in other languages."""

import json
from importlib.resources import files
from typing import Any

MESSAGES = ("stage", "config", "report", "event", "matching", "refusal")


def schema(message: str | None = None) -> dict[str, Any]:
    """The schema of one of `MESSAGES`, or by default of any of them."""
    whole: dict[str, Any] = json.loads((files(__package__) / "schema.json").read_bytes())
    if message is not None:
        del whole["anyOf"]
        whole["$ref"] = f"#/$defs/{message}"
    return whole
