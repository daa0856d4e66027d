"""A replay's output: a folder with a file for each stream, of JSON Lines or a table."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterable, Iterator
from datetime import tzinfo
from pathlib import Path
from typing import BinaryIO

from cellwatch.errors import CellwatchError, file_errors
from cellwatch.model.records import STREAMS, Record
from cellwatch.wire.encode import encode

_OF_A_FILE = (".csv", ".tsv", ".parquet", ".jsonl", ".json", ".xlsx", ".xls", ".html")
_READ_BYTES = 1 << 22


def check_folder(folder: Path, form: str, inputs: Iterable[Path]) -> None:
    """Refuse a name that was meant for one file, and a folder where an input would be lost."""
    if (suffix := folder.suffix.lower()) in _OF_A_FILE and not folder.is_dir():
        meant = suffix[1:] if suffix in (".parquet", ".jsonl") else "csv"
        raise CellwatchError(
            f"--out names a folder, which gets a file for each kind of record, and {folder} looks "
            f"like one file. Give --out {folder.with_suffix('')} --format {meant}"
        )
    written = [path for name in STREAMS if (path := folder / f"{name}.{form}").exists()]
    for path in inputs:
        if path.exists() and any(map(path.samefile, written)):
            raise CellwatchError(f"the output would replace the input {path}: give another --out")


@contextlib.contextmanager
def writing_as(form: str, folder: Path, zone: tzinfo) -> Iterator[Path]:
    """Gives the place for `writing_records`. At the end, `folder` has the records in `form`.

    A table's columns are known only once all its records are, so they wait as JSON Lines.
    """
    if form == "jsonl":
        yield folder
        return
    from cellwatch.wire.tables import write_table

    with file_errors(f"write in {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        # Not in the system's temporary folder, which may be small or held in memory.
        scratch = tempfile.TemporaryDirectory(prefix=".replaying-", dir=folder)
    with scratch as name:
        yield Path(name)
        with file_errors(f"write in {folder}"):
            for stream in STREAMS:
                source, table = Path(name, f"{stream}.jsonl"), Path(name, f"{stream}.{form}")
                with table.open("wb") as file:
                    write_table(file, form, functools.partial(lines_of, source), zone)
                table.replace(folder / table.name)


def lines_of(path: Path) -> Iterator[list[bytes]]:
    with path.open("rb") as file:
        while lines := file.readlines(_READ_BYTES):
            yield lines


@contextlib.contextmanager
def writing_records(folder: Path) -> Iterator[Callable[[str, Iterable[Record | bytes]], None]]:
    """Gives a function that adds records to a stream, or their finished lines.

    Its first call empties all the files, so input that cannot be read leaves an earlier run's.
    """
    files: dict[str, BinaryIO] = {}

    def write(stream: str, records: Iterable[Record | bytes]) -> None:
        if not files:
            folder.mkdir(parents=True, exist_ok=True)
            for name in STREAMS:
                files[name] = stack.enter_context((folder / f"{name}.jsonl").open("wb"))
        lines = [r if isinstance(r, bytes) else encode(r) + b"\n" for r in records]
        files[stream].write(b"".join(lines))

    with file_errors(f"write in {folder}"), contextlib.ExitStack() as stack:
        yield write
