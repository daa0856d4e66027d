"""Input that cannot be used, and the record that says so."""

import reprlib
from typing import Any

import orjson

from cellwatch.model.records import Record, fault

# Enough to see what was wrong, and small enough that the record itself always fits a topic.
MAX_INPUT_CHARACTERS = 4096


class Refusal(Exception):
    """Why one message or row cannot be used."""

    def __init__(self, reason: str, detail: str, cell_id: str | None = None) -> None:
        super().__init__(detail)
        self.reason, self.detail, self.cell_id = reason, detail, cell_id

    def fault(self) -> Record:
        return fault(self.reason, self.detail, self.cell_id)


def rejected_record(found: Record, source: Record, original: Any) -> Record:
    """A fault with where it came from. `input` is always text, or None for an empty message."""
    if original is not None and not isinstance(original, bytes | str):
        try:
            original = orjson.dumps(original, default=str)
        except orjson.JSONEncodeError:  # nested too deeply, or a number too large
            original = reprlib.repr(original)
    if isinstance(original, bytes):
        original = original[: 4 * MAX_INPUT_CHARACTERS + 4].decode(errors="replace")
    if original is not None and len(original) > MAX_INPUT_CHARACTERS:
        original = original[:MAX_INPUT_CHARACTERS] + "…"
    return {**found, "source": source, "input": original}


def quoted(value: object) -> str:
    """A user's value as it stands in a sentence: short, and with control characters escaped."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return repr(value[:60] + "…" if isinstance(value, str) and len(value) > 60 else value)
