"""Recorded files of any known format, found by their content."""

import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cellwatch.config.input import InputSettings
from cellwatch.errors import CellwatchError
from cellwatch.sources.files.account import Account, kept_for
from cellwatch.sources.files.batch import Batch
from cellwatch.sources.files.order import Overlaps, oldest_first, start_of
from cellwatch.sources.files.recording import Recording
from cellwatch.wire.rejected import Refusal

__all__ = ["Batch", "read_files"]

_UNREADABLE = {
    b"BZh": "it is compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "it is compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "it is compressed with zstd; unpack it, or use gzip",
    b"BIO-LOGIC MODULAR": "it is BioLogic's binary format; export it as text",
    b"ULog\x01": "it is PX4's binary log; run ulog2csv, and give its battery_status file",
    b"\xa3\x95\x80": "it is ArduPilot's binary log; run mavlogdump.py --format csv --types BAT",
    b"\x00\x01\x00\x00Standard": "it is Arbin's database; export it as CSV or a workbook",
    b"version https://git-lfs": "it is a Git LFS pointer, not the data; run git lfs pull",
}
_JSON_LINE = re.compile(r'^\W?\s*(\[\s*)?\{\s*["}]', re.MULTILINE)


def read_files(
    paths: Iterable[str | os.PathLike[str]], settings: InputSettings, *, extra: Sequence[str] = ()
) -> Iterator[Batch]:
    """The files' rows in batches: files in the order of their first times, oldest row first.

    `extra` names further number columns to read where a file has them.
    """
    recordings = []
    for path in map(Path, paths):
        with _blamed(path):
            recordings.append(Recording(path, settings))
    several, overlaps = len(recordings) > 1, Overlaps()
    if several:
        recordings.sort(key=lambda recording: start_of(_checked(recording, ())))
    total, passed = max(sum(recording.size for recording in recordings), 1), 0
    for recording in recordings:
        batches = _checked(recording, extra)
        for batch in overlaps.trimmed(batches) if several else batches:
            yield replace(batch, done=(passed + batch.done * recording.size) / total)
        passed += recording.size


def _checked(recording: Recording, extra: Sequence[str]) -> Iterator[Batch]:
    """A file's batches. One with no usable row is an error, not a long list of rejections."""
    used, first = False, None
    with _blamed(recording.path):
        for batch in oldest_first(_batches(recording, extra)):
            used = used or bool(len(batch.readings) or batch.cycles)
            first = first or next(iter(batch.rejected), None)
            if used or batch.done < 1:
                yield batch
        if not used and first:
            row, detail = first["source"]["row"], first["detail"].rstrip(".")
            raise CellwatchError(f"no row can be used. Row {row}: {detail}")
        if not used:
            raise CellwatchError("it has no rows of data")


def _batches(recording: Recording, extra: Sequence[str]) -> Iterator[Batch]:
    accounts = kept_for(recording.name)
    for account, batches in _parts(recording, extra):
        if accounts is not None:
            accounts.append(account)
        for batch in batches:
            if accounts is not None:
                account.count(batch)
            yield batch


def _parts(recording: Recording, extra: Sequence[str]) -> Iterator[tuple[Account, Iterator[Batch]]]:
    """Each reader is imported when it is needed: together they take a second."""
    head = recording.head
    for start, problem in _UNREADABLE.items():
        if head.startswith(start):
            raise CellwatchError(problem)
    text = head.decode(recording.encoding, "replace")
    if head.startswith(b"PAR1"):
        from cellwatch.sources.files.formats.parquet import open_parquet

        tables = [open_parquet(recording, extra)]
    elif head.startswith(b"NEWARE") or (head.startswith(b"PK\x03\x04") and _is_ndax(recording)):
        from cellwatch.sources.files.formats.neware import open_neware

        tables = [open_neware(recording, extra)]
    elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from cellwatch.sources.files.formats.workbook import open_workbook

        tables = open_workbook(recording, extra)
    elif head.startswith(b"MATLAB "):
        from cellwatch.sources.files.formats.matlab import open_matlab

        tables = open_matlab(recording, extra)
    elif text[:512].rstrip("\x00").count("\x00") > 4:  # a logger may leave a stray one
        raise CellwatchError("it is not text, Parquet, a workbook or a MATLAB file")
    elif _JSON_LINE.search(text) and not re.match(r"\W?\s*#", text):
        from cellwatch.sources.files.formats.jsonl import read_jsonl

        yield from read_jsonl(recording, extra)
        return
    else:
        from cellwatch.sources.files.formats.delimited import open_delimited

        tables = [open_delimited(recording, extra)]
    from cellwatch.sources.files.tables import read_tables

    yield from read_tables(recording, tables, extra)


def _is_ndax(recording: Recording) -> bool:
    from cellwatch.sources.files.formats.neware import is_ndax

    return is_ndax(recording)


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    """Put the file's name to whatever goes wrong in reading it."""
    try:
        yield
    except (CellwatchError, Refusal) as error:
        raise CellwatchError(f"cannot read {path}: {error}") from error
    except Exception as error:
        from_arrow = type(error).__module__.startswith("pyarrow")
        if not (from_arrow or isinstance(error, OSError | EOFError | UnicodeError | zlib.error)):
            raise
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error!s:.200})"
        cause = "".join(c if c.isprintable() else " " for c in cause)
        raise CellwatchError(f"cannot read {path}: {cause}") from error
