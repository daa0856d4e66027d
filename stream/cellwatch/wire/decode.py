"""Telemetry messages to readings.

Each message takes the quickest of three ways that it fits: a fast path straight from its bytes; a
fast path after unwrapping; or the general reader.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from cellwatch.config.input import InputSettings
from cellwatch.model.reading import Indices, Readings
from cellwatch.model.records import Output, Record
from cellwatch.wire.fast_paths import FastPath, Part, StringFastPath, fast_paths
from cellwatch.wire.packs import with_single_cells
from cellwatch.wire.reader import Reader, unwrap
from cellwatch.wire.rejected import Refusal, quoted
from cellwatch.wire.telemetry import MARK, VERSION
from cellwatch.wire.values import parse_json

REASONS = (
    "empty_message",
    "not_json",
    "too_large",
    "no_key",
    "bad_shape",
    "missing_field",
    "bad_id",
    "bad_time",
    "bad_event",
)

_NO_KEY = (
    "The message has no key, and the topic has several partitions, so the cell's samples would "
    "lose their order. Key it by cell id or pack id."
)
_UNFIT = (msgspec.MsgspecError, UnicodeError, RecursionError)


@dataclass(frozen=True)
class Decoded:
    readings: Readings
    message: Indices  # for each of them, the position of its message
    rejected: list[tuple[int, Record]]  # by position; part of a message may still have been used

    def faults(self, output: Output) -> list[tuple[int, Record]]:
        """By message, with those that are taken from the engine's `output` for these readings."""
        later = [(int(self.message[row]), fault) for row, fault in output.pop("rejected")]
        return sorted(self.rejected + later, key=itemgetter(0))


class Decoder:
    """Has no state and never raises: a message's result depends on that message alone."""

    def __init__(self, settings: InputSettings, *, default_id: str | None = None) -> None:
        self._max_bytes = settings.max_message_bytes
        self._theirs = Reader(settings, default_id)
        self._ours = Reader(settings.limits_only())
        self._ours.names["pack_median_v"], self._ours.units["pack_median_v"] = "pack_median_v", "V"
        self._ours.names["pack_cells"], self._ours.units["pack_cells"] = "pack_cells", "V"  # as is
        self._fast_paths = fast_paths(self._theirs, marked=False) + fast_paths(
            self._ours, marked=True
        )

    def decode(
        self, values: Sequence[bytes | None], keys: Sequence[bytes | None], *, need_key: bool
    ) -> Decoded:
        given: Sequence[Any] = values
        if not all(given) or max(map(len, given), default=0) > self._max_bytes:
            given = [value if value and len(value) <= self._max_bytes else b"" for value in values]
        keyless = {k for k, key in enumerate(keys) if not key} if need_key and not all(keys) else ()
        if keyless:
            given = [b"" if k in keyless else value for k, value in enumerate(given)]
        parts, rest = self._from_bytes(given)
        documents = {}
        for k in rest:
            try:
                documents[k] = parse_json(values[k], self._max_bytes)
                if k in keyless:
                    documents[k] = Refusal("no_key", _NO_KEY)
            except Refusal as refusal:
                documents[k] = refusal
        return self._from_documents(documents, parts)

    def decode_parsed(self, documents: list[Any]) -> Decoded:
        """As `decode`, for messages that are already parsed. A Refusal stands for itself."""
        return self._from_documents(dict(enumerate(documents)), [])

    def _from_bytes(self, values: Sequence[bytes]) -> tuple[list[Part], list[int]]:
        """The readings of the messages that fit a fast path, and the positions of the others."""
        parts: list[Part] = []
        odd: list[int] = []
        rest, untried = np.arange(len(values)), list(self._fast_paths)
        while untried and len(rest):
            # A misfit costs more than a fit, and most batches are all of one kind.
            path = next((f for f in untried if _parsed(f, values[:1])[0]), untried[0])
            untried.remove(path)
            items, misfits = _parsed(path, values)
            if items:
                found, refused = _read(path, items, np.delete(rest, misfits) if misfits else rest)
                parts, odd = parts + found, odd + refused
                values, rest = [values[k] for k in misfits], rest[misfits]
        return parts, sorted(odd + rest.tolist())

    def _from_documents(self, documents: dict[int, Any], parts: list[Part]) -> Decoded:
        fitting: dict[FastPath, tuple[list[Any], list[int]]] = defaultdict(lambda: ([], []))
        rest = []
        for k, document in documents.items():
            if fit := self._fit(unwrap(document)):
                path, items = fit
                fitting[path][0].extend(items)
                fitting[path][1].extend([k] * len(items))
            else:
                rest.append(k)
        for path, (items, positions) in fitting.items():
            found, refused = _read(path, items, np.array(positions, np.intp))
            parts, rest = parts + found, rest + refused
        rejected: list[tuple[int, Record]] = []
        for k in sorted(set(rest)):
            batches, refusals = self._any_shape(documents[k])
            parts += [(some, np.full(len(some), k)) for some in batches]
            rejected += [(k, refusal.fault()) for refusal in refusals]
        readings, message = _in_order(parts)
        return Decoded(with_single_cells(readings), message, rejected)

    def _fit(self, readings: list[Any]) -> tuple[FastPath, list[Any]] | None:
        if 0 < len(readings) <= self._theirs.settings.max_message_samples:
            for path in self._fast_paths:
                # Packs are sorted by size, which would change their order within one message.
                if len(readings) == 1 or isinstance(path, StringFastPath):
                    with suppress(*_UNFIT):
                        return path, [msgspec.convert(item, path.struct) for item in readings]
        return None

    def _any_shape(self, document: Any) -> tuple[list[Readings], list[Refusal]]:
        if isinstance(document, Refusal):
            return [], [document]
        found: list[Readings] = []
        refusals: dict[str, Refusal] = {}  # the first of each kind: a list may hold thousands
        readings = unwrap(document)
        try:
            if not readings:
                raise Refusal("bad_shape", "The message is an empty list.")
            self._theirs.check_count(len(readings))
            count = 0
            for reading in readings:
                try:
                    some, left_out = self._reader(reading).read(reading)
                    found.append(some)
                    count += int(some.widths().sum())
                except Refusal as refusal:
                    left_out = [refusal]
                for item in left_out:
                    refusals.setdefault(item.reason, item)
                self._theirs.check_count(count)
        except Refusal as refusal:
            return [], [refusal]
        return found, list(refusals.values())

    def _reader(self, reading: Any) -> Reader:
        mark = reading.get(MARK) if isinstance(reading, dict) else None
        if mark is not None and (mark != VERSION or mark is True):
            detail = f"The message is of format {quoted(mark)}; this version reads {VERSION}."
            raise Refusal("bad_shape", detail)
        return self._theirs if mark is None else self._ours


def _parsed(path: FastPath, values: Sequence[bytes]) -> tuple[list[Any], list[int]]:
    """The messages that fit, and the positions of those that do not."""
    items: list[Any] = []
    misfits: list[int] = []
    remaining = iter(values)
    while True:
        try:
            items.extend(map(path.parse, remaining))
            return items, misfits
        except _UNFIT:  # the list keeps what came before
            misfits.append(len(items) + len(misfits))


def _read(path: FastPath, items: list[Any], positions: Indices) -> tuple[list[Part], list[int]]:
    """A fast path's readings, less the whole of each message that is odd; and those messages."""
    parts, odd = path.read(items, positions)
    if len(odd):
        kept = [np.flatnonzero(~np.isin(at, odd)) for _, at in parts]
        parts = [(some.take(k), at[k]) for (some, at), k in zip(parts, kept, strict=True)]
    return parts, odd.tolist()


def _in_order(parts: list[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    positions = np.concatenate([np.arange(0), *(part for _, part in parts)])
    order = np.argsort(positions, kind="stable")
    return Readings.joined([some for some, _ in parts]).take(order), positions[order]
