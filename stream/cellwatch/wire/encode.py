"""A record as it is sent or written."""

import orjson

from cellwatch.model.records import Record


def encode(record: Record) -> bytes:
    return orjson.dumps(record)
