"""JSON Lines: a message of any shape on each line, as on the telemetry topic."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

from cellwatch.config.input import MESSAGE_FIELDS
from cellwatch.errors import CellwatchError
from cellwatch.model.records import Record
from cellwatch.sources.files.account import Account
from cellwatch.sources.files.batch import Batch
from cellwatch.sources.files.recording import MAX_WHOLE_BYTES, SET_ENCODING, Recording, blocks
from cellwatch.wire.decode import Decoder
from cellwatch.wire.rejected import Refusal, quoted, rejected_record
from cellwatch.wire.values import parse_json, parse_number

if TYPE_CHECKING:
    from cellwatch.sources.files.table import Table

_LINES = 20_000
# A list or an object that is spread over lines, or a list too long to be one message.
_DOCUMENT = re.compile(r"\s*(\[|\{\s*\n)")

Lines = tuple[list[int], list[bytes], float]  # their numbers, themselves, and the share done


def read_jsonl(
    recording: Recording, extra: Sequence[str]
) -> Iterator[tuple[Account, Iterator[Batch]]]:
    settings = recording.settings
    names = settings.fields | settings.columns
    constant = re.fullmatch(r"'(.+)'|\"(.+)\"", names.get("cell_id", ""))
    fields = {k: v for k, v in names.items() if k in MESSAGE_FIELDS}
    settings = settings.model_copy(update={"fields": fields})
    decoder = Decoder(settings)

    source = partial(_lines, recording, _document(recording))
    first = next(source(), ([], [], 1))[1][:1000]
    if not _finds_samples(decoder, first):
        default_id = (constant[1] or constant[2]) if constant else recording.cell_id()
        decoder = Decoder(settings, default_id=default_id)
    if not _finds_samples(decoder, first) and (table := _as_table(recording, source, first, extra)):
        from cellwatch.sources.files.tables import read_tables

        yield from read_tables(recording, [table], extra)
        return
    positive = "charge" if settings.current_positive == "charge" else "discharge"
    account = Account(
        recording.name, "messages", sign=f"positive current is {positive}, as in a message"
    )
    account.time = (
        f"numbers in {settings.time_unit}, and dates with no offset in {settings.timezone}"
    )
    units = settings.voltage_unit, settings.current_unit, settings.temperature_unit
    account.used = {ours: quoted(theirs) for ours, theirs in fields.items()}
    account.note("Messages are read as on the topic, in {}, {} and {}.".format(*units))
    yield account, _messages(recording, source(), decoder, extra)


def _messages(
    recording: Recording, source: Iterator[Lines], decoder: Decoder, extra: Sequence[str]
) -> Iterator[Batch]:
    names = recording.settings.fields | recording.settings.columns
    for numbers, lines, done in source:
        decoded = decoder.decode(lines, (), need_key=False)
        reject = partial(_reject, recording, numbers, lines)
        columns = {name: _numbers(lines, names.get(name, name), decoded.message) for name in extra}
        yield Batch(
            partial(reject, decoded.message),
            done,
            decoded.readings,
            rejected=[reject([k], 0, fault) for k, fault in decoded.rejected],
            extra={name: values for name, values in columns.items() if not np.isnan(values).all()},
        )


def _finds_samples(decoder: Decoder, lines: list[bytes]) -> bool:
    """An event does not count: it says nothing of how the file's readings are written."""
    found = (decoder.decode([line], (), need_key=False).readings for line in lines)
    return any(len(some) > len(some.events) for some in found)


def _reject(
    recording: Recording,
    numbers: list[int],
    lines: list[bytes],
    positions: Any,
    row: int,
    fault: Record,
) -> Record:
    k = positions[row]
    if fault.get("reason") == "not_json":
        fault = fault | {"detail": _advised(fault["detail"])}
    elif "max_message_bytes" in fault.get("detail", ""):
        # Both limits are named at once, or raising the first would only lead to the second.
        most, times = recording.settings.max_message_samples, (_object(lines[k]) or {}).get("time")
        if isinstance(times, list) and len(times) > most:
            also = f"It is also over that of {most} samples (input.max_message_samples)."
            fault = fault | {"detail": f"{fault['detail']} {also}"}
    return rejected_record(fault, {"file": recording.name, "row": numbers[k]}, lines[k])


def _advised(problem: str) -> str:
    return f"{problem} {SET_ENCODING}." if "UTF-8" in problem else problem


def _lines(recording: Recording, items: list[Any] | None) -> Iterator[Lines]:
    if items:
        for start in range(0, len(items), _LINES):
            part = [orjson.dumps(item) for item in items[start : start + _LINES]]
            end = start + len(part)
            yield list(range(start + 1, end + 1)), part, end / len(items)
        return
    row = 1
    with recording.text("surrogateescape") as file:
        for block in blocks(file, 1 << 21):
            lines = block.encode(errors="surrogateescape").removesuffix(b"\n").split(b"\n")
            kept = [k for k, line in enumerate(lines) if line.strip(b" \t\x00\x1a")]
            if kept:
                yield [row + k for k in kept], [lines[k] for k in kept], recording.done()
            row += len(lines)


def _document(recording: Recording) -> list[Any] | None:
    """The items of a file that is one JSON document."""
    with recording.text("surrogateescape") as file:
        head = file.read(1 << 16)
        if not _DOCUMENT.match(head):
            return None
        line, _, rest = head.strip().partition("\n")
        if rest and line.rstrip().endswith("]"):
            return None  # a list on each line
        recording.check_whole()
        text = head + file.read()
    try:
        document = parse_json(text.encode(errors="surrogateescape"), MAX_WHOLE_BYTES)
        orjson.dumps(document)
    except (Refusal, orjson.JSONEncodeError) as error:
        if line.strip() not in ("[", "{"):
            return None
        problem = f"it is neither JSON Lines nor one JSON document. {error}"
        raise CellwatchError(_advised(problem)) from error
    return document if isinstance(document, list) else [document]


def _object(line: bytes) -> dict[str, Any] | None:
    try:
        document = parse_json(line, MAX_WHOLE_BYTES)
    except Refusal:
        return None
    return document if isinstance(document, dict) else None


def _numbers(lines: list[bytes], name: str, positions: np.ndarray) -> np.ndarray:
    """A field beside the telemetry, for each reading."""
    values = np.full(len(positions), np.nan)
    key = orjson.dumps(name)
    for k, line in enumerate(lines):
        if key in line:
            value = (_object(line) or {}).get(name)
            start, end = np.searchsorted(positions, (k, k + 1))
            whole = isinstance(value, list) and len(value) == end - start
            values[start:end] = list(map(parse_number, value if whole else [value]))  # type: ignore[arg-type]
    return values


def _as_table(
    recording: Recording,
    source: Callable[[], Iterator[Lines]],
    first: list[bytes],
    extra: Sequence[str],
) -> "Table | None":
    """Objects that are no messages may still be rows: of cycles, or with a device's own names."""
    from cellwatch.sources.files.header.columns import read_header
    from cellwatch.sources.files.table import Chunk, Table

    objects = list(filter(None, map(_object, first)))
    keys = list({key: None for row in objects for key in row})
    layouts = read_header(keys, recording.settings, extra)
    time = layouts[0].columns.get("time")
    if layouts[0].missing or (time and isinstance(objects[0].get(keys[time.index]), list)):
        return None  # a frame, which the decoder has refused and can say why

    def chunks(wanted: list[int]) -> Iterator[Chunk]:
        for numbers, lines, done in source():
            objects = list(map(_object, lines))
            columns = {k: [(row or {}).get(keys[k]) for row in objects] for k in wanted}
            refusal = Refusal("bad_row", "The line is not a JSON object.")
            refusals = {k: refusal for k, row in enumerate(objects) if row is None}
            yield Chunk(columns, np.array(numbers), done, refusals)

    return Table(layouts, chunks)
