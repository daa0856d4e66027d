"""Telemetry messages to samples.

Single samples, which are most of the traffic, are read a column at a time. Anything else, and any
sample that is odd in any way, is read by itself in `shapes`, which defines the result of both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from cellwatch.config.input import InputSettings
from cellwatch.model.records import Record
from cellwatch.model.samples import SAMPLE, Samples
from cellwatch.wire.rejected import Refusal, quoted
from cellwatch.wire.shapes import NUMBERS, Reader, unwrap
from cellwatch.wire.telemetry import MARK, VERSION
from cellwatch.wire.units import Floats, blank_rows, convert
from cellwatch.wire.values import parse_id, parse_json, parse_number, parse_time

REASONS = (
    "empty_message",
    "not_json",
    "too_large",
    "no_key",
    "bad_shape",
    "missing_field",
    "bad_id",
    "bad_time",
)

Indices = NDArray[np.intp]
_NOTHING: dict[str, Any] = {}


@dataclass(frozen=True)
class Decoded:
    samples: Samples
    message: Indices  # for each sample, the position of its message
    rejected: list[tuple[int, Record]]  # by position; part of a message may still have been used


class Decoder:
    """Has no state and never raises: a message's result depends on that message alone."""

    def __init__(self, settings: InputSettings, *, default_id: str | None = None) -> None:
        self._max_bytes = settings.max_message_bytes
        self._theirs = Reader(settings, default_id)
        self._ours = Reader(settings.limits_only())
        self._ours.names["pack_median_v"], self._ours.units["pack_median_v"] = "pack_median_v", "V"

    def decode(
        self, values: Sequence[bytes | None], keys: Sequence[bytes | None], *, need_key: bool
    ) -> Decoded:
        documents = self._parse(values)
        if need_key and not all(keys):
            for k, key in enumerate(keys):
                if not key and not isinstance(documents[k], Refusal):
                    documents[k] = Refusal(
                        "no_key",
                        "The message has no key, and the topic has several partitions, so the "
                        "cell's samples would lose their order. Key it by cell id or pack id.",
                    )
        return self.decode_parsed(documents)

    def decode_parsed(self, documents: list[Any]) -> Decoded:
        """As `decode`, for messages that are already parsed."""
        parts = self._singles(documents)
        pending = np.ones(len(documents), bool)
        for _, positions in parts:
            pending[positions] = False
        rejected: list[tuple[int, Record]] = []
        for k in np.flatnonzero(pending).tolist():
            found, refusals = self._any_shape(documents[k])
            parts += [(samples, np.full(len(samples), k)) for samples in found]
            rejected += [(k, refusal.fault()) for refusal in refusals]
        return Decoded(*_in_order(parts), rejected)

    def _parse(self, values: Sequence[Any]) -> list[Any]:
        """The JSON of each message, or its Refusal."""
        documents: list[Any] = []
        rest = iter(values)
        small = all(values) and max(map(len, values), default=0) <= self._max_bytes
        while len(documents) < len(values):
            if small:
                try:
                    documents.extend(map(orjson.loads, rest))
                    break
                except orjson.JSONDecodeError:
                    pass  # the list keeps what came before
            try:
                documents.append(parse_json(values[len(documents)], self._max_bytes))
            except Refusal as refusal:
                documents.append(refusal)
        return documents

    def _singles(self, documents: list[Any]) -> list[tuple[Samples, Indices]]:
        if set(map(type, documents)) != {dict}:
            documents = [d if type(d) is dict else _NOTHING for d in documents]
        present = set().union(*documents)
        if MARK not in present:
            return [_plain_samples(documents, present, self._theirs)]
        marks = _column(documents, MARK)
        if marks.count(VERSION) == len(marks):
            return [_plain_samples(documents, present, self._ours)]
        parts = []
        for reader, mark in ((self._theirs, None), (self._ours, VERSION)):
            chosen = [k for k, found in enumerate(marks) if found == mark]
            samples, kept = _plain_samples([documents[k] for k in chosen], present, reader)
            parts.append((samples, np.array(chosen, np.intp)[kept]))
        return parts

    def _any_shape(self, document: Any) -> tuple[list[Samples], list[Refusal]]:
        if isinstance(document, Refusal):
            return [], [document]
        found: list[Samples] = []
        refusals: dict[str, Refusal] = {}  # the first of each kind: a list may hold thousands
        readings = unwrap(document)
        try:
            if not readings:
                raise Refusal("bad_shape", "The message is an empty list.")
            self._theirs.check_count(len(readings))
            count = 0
            for reading in readings:
                try:
                    samples, left_out = self._reader(reading).read(reading)
                    found.append(samples)
                    count += len(samples)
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
        if mark is not None and mark != VERSION:
            detail = f"The message is of format {quoted(mark)}; this version reads {VERSION}."
            raise Refusal("bad_shape", detail)
        return self._theirs if mark is None else self._ours


def _plain_samples(
    documents: list[dict[str, Any]], present: set[str], reader: Reader
) -> tuple[Samples, Indices]:
    """Those documents that are one sample with nothing odd about it, and their positions."""
    names, count = reader.names, len(documents)
    rows = blank_rows(count)
    if not {names["time"], names["voltage_v"], names["current_a"]} <= present:
        return Samples([], rows[:0]), np.arange(0)
    plain = np.ones(count, bool)
    # A field that wraps others, or the start of a path, calls for a closer look.
    paths = {name.partition(".")[0] for name in names.values() if "." in name}
    closer = {"metrics", "fields", names["cell_voltages_v"], names["cell_temperatures_c"], *paths}
    for start in [name.partition("*")[0] for name in names.values() if "*" in name]:
        closer |= {name for name in present if name.startswith(start)}
    if closer := closer & present:
        plain &= np.fromiter(map(closer.isdisjoint, documents), bool, count)

    rows["time"] = _times(_column(documents, names["time"]), reader)
    for field in reader.units:
        if names[field] in present:
            rows[field] = reader.converted(field, _floats(_column(documents, names[field])))
    plain &= ~np.isinf(rows["temperature_c"])  # it may be a list of probes
    plain &= np.isfinite(rows["time"]) & ~np.isnan(rows["voltage_v"]) & ~np.isnan(rows["current_a"])

    ids = _column(documents, names["cell_id"])
    if reader.default_id and not present & {names["cell_id"], names["pack_id"]}:
        ids = [reader.default_id] * count
    if not _all_clean(ids, reader.settings.max_id_length):
        for k, value in enumerate(ids):
            try:
                ids[k] = parse_id(value, reader.settings.max_id_length)
            except Refusal:
                plain[k] = False
    positions = np.flatnonzero(plain)
    samples = Samples(ids, rows)
    return samples if len(positions) == count else samples.take(positions), positions


def _column(documents: list[dict[str, Any]], name: str) -> list[Any]:
    return list(map(dict.get, documents, repeat(name)))


def _floats(values: list[Any]) -> Floats:
    if not set(map(type, values)) <= NUMBERS:
        values = list(map(parse_number, values))
    return np.fromiter(values, float, len(values))


def _times(values: list[Any], reader: Reader) -> Floats:
    unit = reader.settings.time_unit
    if set(map(type, values)) <= NUMBERS:
        return convert(np.fromiter(values, float, len(values)), unit)
    return np.array([parse_time(value, unit, reader.zone) for value in values])


def _all_clean(ids: list[Any], max_length: int) -> bool:
    try:
        text = "".join(ids)
    except TypeError:
        return False
    longest = max(map(len, ids), default=0)
    return text.isprintable() and " " not in text and all(ids) and longest <= max_length


def _in_order(parts: list[tuple[Samples, Indices]]) -> tuple[Samples, Indices]:
    if len(parts) == 1:
        return parts[0]
    positions = np.concatenate([part for _, part in parts])
    # As plain floats: joining structured arrays compares their fields each time.
    rows = np.concatenate([samples.rows.view(float) for samples, _ in parts]).view(SAMPLE)
    merged = Samples([cell for samples, _ in parts for cell in samples.cell_ids], rows)
    order = np.argsort(positions, kind="stable")
    return merged.take(order), positions[order]
