"""A replay's output: a folder with a JSON Lines file for each stream."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from cellwatch.errors import CellwatchError
from cellwatch.model.records import STREAMS, Record
from cellwatch.wire.encode import encode


@contextlib.contextmanager
def writing_records(folder: Path) -> Iterator[Callable[[str, Iterable[Record]], None]]:
    """Gives a function that adds records to a stream.

    Its first call empties all the files, so input that cannot be read leaves an earlier run's.
    """
    files: dict[str, BinaryIO] = {}

    def write(stream: str, records: Iterable[Record]) -> None:
        if not files:
            folder.mkdir(parents=True, exist_ok=True)
            for name in STREAMS:
                files[name] = stack.enter_context((folder / f"{name}.jsonl").open("wb"))
        files[stream].writelines([encode(record) + b"\n" for record in records])

    try:
        with contextlib.ExitStack() as stack:
            yield write
    except OSError as error:
        raise CellwatchError(f"cannot write in {folder}: {error.strerror}") from error
