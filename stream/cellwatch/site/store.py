"""The site's own tables: its state, and the records that are kept whole.

The state of a 16-cell pack is 200 kB, and writing that every second would wear out a small
computer's flash. So the state on disk is a checkpoint and a journal of the readings since. The
engine is deterministic, so the two together give the state, bit for bit.
"""

import contextlib
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import orjson

from cellwatch.config.input import InputSettings
from cellwatch.engine.state.format import Entry
from cellwatch.model.reading import Readings
from cellwatch.model.records import Record
from cellwatch.notify.database import Database, StorageError
from cellwatch.wire.decode import Decoder
from cellwatch.wire.encode import encode
from cellwatch.wire.telemetry import to_messages

WHOLE = ("cycles", "health", "alerts", "rejected")
MOST_REJECTED = 1000
_TABLES = (
    "CREATE TABLE IF NOT EXISTS state (key BLOB PRIMARY KEY, value BLOB)",
    "CREATE TABLE IF NOT EXISTS journal (number INTEGER PRIMARY KEY, messages BLOB)",
    """CREATE TABLE IF NOT EXISTS records (
        stream TEXT, number INTEGER, record BLOB, PRIMARY KEY (stream, number)
    )""",
)
_PAGE = 1000
_NO_LIMITS = InputSettings().model_copy(  # the journal has been held to the site's own
    update=dict.fromkeys(("max_id_length", "max_pack_cells", "max_message_bytes"), 2**30)
)


class Store:
    """It never commits."""

    def __init__(self, database: Database) -> None:
        self._database, self._db = database, database.connection
        self.journaled = 0  # samples since the checkpoint
        database.define(*_TABLES)

    def state(self) -> dict[bytes, bytes]:
        """The keys and values of the engine's snapshots."""
        return dict(self._db.execute("SELECT * FROM state"))

    def checkpoint(self, changes: Iterable[Entry]) -> None:
        for key, value in changes:
            if value is None:
                self._db.execute("DELETE FROM state WHERE key = ?", (key,))
            else:
                self._db.execute("REPLACE INTO state VALUES (?, ?)", (key, value))
        self._db.execute("DELETE FROM journal")
        self._database.set("alerts_at_checkpoint", self._last("alerts"))
        self.journaled = 0

    def add_to_journal(self, readings: Readings) -> None:
        """As telemetry messages, which later releases read too."""
        lines = b"\n".join(value for _, value in to_messages(readings))
        self._db.execute("INSERT INTO journal VALUES (NULL, ?)", (zlib.compress(lines, 1),))
        self.journaled += readings.count_samples()

    def journal(self) -> Iterator[Readings]:
        decoder = Decoder(_NO_LIMITS)
        for (packed,) in self._db.execute(
            "SELECT messages FROM journal ORDER BY number"
        ).fetchall():
            try:
                lines = zlib.decompress(packed).split(b"\n")
            except zlib.error:
                raise StorageError(f"{self._database.path} is damaged. Put back a copy") from None
            yield decoder.decode(lines, (), need_key=False).readings

    def alerts_since_checkpoint(self) -> Iterator[Record]:
        after = self._database.get("alerts_at_checkpoint", 0)
        return map(orjson.loads, lines_of(self._database, "alerts", after))

    def keep(self, stream: str, records: Sequence[Record]) -> None:
        last = self._last(stream)
        if stream == "rejected":
            records = records[-MOST_REJECTED:]
            gone = stream, last + len(records) - MOST_REJECTED
            self._db.execute("DELETE FROM records WHERE stream = ? AND number <= ?", gone)
        rows = ((stream, number, encode(r)) for number, r in enumerate(records, last + 1))
        self._db.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)

    def _last(self, stream: str) -> int:
        query = "SELECT max(number) FROM records WHERE stream = ?"
        return self._db.execute(query, (stream,)).fetchone()[0] or 0


def lines_of(database: Database, stream: str, after: int = 0) -> Iterator[bytes]:
    """Oldest first. No query stays open between two of them, so the caller may await."""
    query = "SELECT number, record FROM records WHERE stream = ? AND number > ? ORDER BY 1 LIMIT ?"
    while rows := database.connection.execute(query, (stream, after, _PAGE)).fetchall():
        after = rows[-1][0]
        yield from (record for _, record in rows)


def read_records(folder: Path, stream: str) -> Iterator[Record]:
    """One of the streams in WHOLE, from the folder of a site, which may be running."""
    with contextlib.closing(Database(folder, None)) as database, database.explained():
        yield from map(orjson.loads, lines_of(database, stream))
