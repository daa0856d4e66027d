"""The order of a commit: readings, then all that follows from them, in one transaction."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence

from cellwatch.config.settings import Settings
from cellwatch.engine.room import Room
from cellwatch.engine.stages import Engine
from cellwatch.metrics import Metrics
from cellwatch.model.reading import Readings
from cellwatch.model.records import Output, Record, Streams, streams_of
from cellwatch.notify.database import Database, StorageError
from cellwatch.notify.notifier import Notifier
from cellwatch.site.store import WHOLE, Store
from cellwatch.slow.replacement import is_replacement
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.history import History
from cellwatch.wire.rejected import quoted, rejected_record

log = logging.getLogger(__name__)

_STEP_SAMPLES = 2048  # each may give a record, and those are large
_JOURNAL_SAMPLES = 300  # a cell, before a checkpoint: at 1 Hz, five minutes
_LEAST_JOURNAL_SAMPLES = 2000
_NAMED_PACKS = 100
_FULL = "The site has reached its limit of {} cells. Raise input.max_cells or set worker.retire_s."

Faults = list[tuple[int, Record]]  # each with the position of the input that caused it
Show = Callable[[str, Record, float], None]


class Ledger:
    """Everything that changes a site is done inside `entry`, on one thread.

    If an entry fails, memory is ahead of the disk. No other is then made, and the process must end.
    """

    def __init__(
        self,
        database: Database,
        settings: Settings,
        view: FleetView,
        notifier: Notifier,
        reset_state: bool = False,
    ) -> None:
        self.database, self.settings, self.view, self.notifier = database, settings, view, notifier
        self.failure: BaseException | None = None
        self.show: Show = view.add
        self.store, self.engine = Store(database), Engine(settings.profiles(), settings.pace())
        self.metrics = Metrics()
        self._checkpoint_due = self._loading = False
        self._reasons: set[str] = set()
        with database.transaction():
            self.history = History(database.connection)
            self.history.restore(view)
            restored = self.engine.restore(self.store.state(), reset_state=reset_state)
        for warning in restored.warnings:
            log.warning("%s", warning)

    def recover(self) -> None:
        """Step the journal again. Its records were committed with it, so they are dropped."""
        with self.entry():
            source = {"topic": self.settings.kafka.topic("state"), "partition": 0, "offset": None}
            faults = self._publish_output(self.engine.drop_damaged())
            self._publish({"rejected": [rejected_record(f, source, None) for _, f in faults]})
            had = {(alert["id"], alert["state"]) for alert in self.store.alerts_since_checkpoint()}
            for readings in self.store.journal():
                # Under other thresholds, or after an upgrade, it can raise what it did not before.
                alerts = streams_of(self._step(readings))["alerts"]
                self._publish({"alerts": [a for a in alerts if (a["id"], a["state"]) not in had]})
            self._publish({"fleet": self.engine.state.fleet.news()})

    @contextlib.contextmanager
    def entry(self, *, loading: bool = False) -> Iterator[None]:
        """When it ends, all that was done in it is on the disk. What is `loading` pages nobody."""
        if self.failure:
            raise StorageError(f"cellwatch is stopping: {self.failure}")
        self._loading = loading
        try:
            with self.database.transaction():
                yield
                if self._checkpoint_due:
                    self._checkpoint_due = False
                    self.store.checkpoint(self.engine.snapshot())
                    self.metrics.checkpoints.inc()
        except BaseException as error:
            self.failure = error
            raise

    def feed(self, readings: Readings) -> Faults:
        """The caller says where each fault came from, and gives it to `reject`."""
        faults: Faults = []
        most = max(_LEAST_JOURNAL_SAMPLES, _JOURNAL_SAMPLES * len(self.engine))
        self._checkpoint_due |= self.store.journaled + readings.count_samples() > most
        # An event is a piece, so that the pages have the old cell's last records before it.
        for start, piece in readings.pieces(_STEP_SAMPLES):
            if not self._checkpoint_due:
                self.store.add_to_journal(piece)
            found = self._publish_output(self._step(piece), journaled=True)
            faults += [(start + row, fault) for row, fault in found]
        return faults

    def feed_cycles(self, cycles: Sequence[Record]) -> Faults:
        """From a file of capacities."""
        self._publish({"cycles": list(cycles)})
        return self._publish_output(self.engine.step_cycles(cycles, now=time.time()))

    def last_times(self) -> dict[str, float]:
        """Of the last reading of each pack and each cell."""
        stage = self.engine.packs
        guards = {name: stage.cells.state_of(name)[0].guard for name in stage.cells.table.slot_of}
        times = {name: float(guard.time) for name, guard in guards.items() if guard.samples}
        for pack_id, slot in stage.table.rows.slot_of.items():
            if own := [times[c] for c in (pack_id, *stage.table.cell_ids_of(slot)) if c in times]:
                times[pack_id] = max(own)
        return times

    def reject(self, records: list[Record]) -> None:
        """The first of each kind is logged: a wrong setting would otherwise look like silence."""
        for record in records:
            if record["reason"] not in self._reasons:
                self._reasons.add(record["reason"])
                whose = f" of {quoted(record['cell_id'])}" if record["cell_id"] else ""
                log.warning("rejected input%s (%s): %s", whose, record["reason"], record["detail"])
        self._publish({"rejected": records})

    def forget(self, cell_ids: Sequence[str]) -> None:
        self._publish_output(self.engine.forget(cell_ids))

    def retire(self, since: float) -> None:
        self._publish_output(self.engine.retire(since))

    def checkpoint(self) -> None:
        """With an empty journal, the next start is quick, and depends on no setting."""
        with self.entry():
            self._checkpoint_due = True

    def _step(self, readings: Readings) -> Output:
        most = self.settings.input.max_cells
        room = Room(most - len(self.engine), _FULL.format(most))
        return self.engine.step(readings, now=time.time(), room=room)

    def _publish_output(self, output: Output, *, journaled: bool = False) -> Faults:
        self._checkpoint_due |= not journaled
        faults = output.pop("rejected", [])
        self._publish(streams_of(output) | {"fleet": self.engine.state.fleet.news()})
        return faults

    def _publish(self, streams: Streams) -> None:
        now, retired = time.time(), streams.pop("retired", ())
        for pack_id in {record["pack_id"] for record in streams.get("packs", ())}:
            if pack_id not in self.view.packs and len(self.view.packs) < _NAMED_PACKS:
                log.info("found the pack %s", quoted(pack_id))
        for cycle in streams.get("cycles", ()):
            if is_replacement(cycle):  # the old cell's health goes, and its charts stay
                self.history.drop("health", cycle["cell_id"])
                self.history.forget(cycle["cell_id"], -math.inf)
                self.view.forget(cycle["cell_id"], -math.inf)
        for stream, records in streams.items():
            if records:
                if stream in WHOLE:
                    self.store.keep(stream, records)
                self.history.add(stream, records, now)
                for record in records:
                    self.show(stream, record, now)
        self.notifier.take(streams, loading=self._loading)
        self.metrics.count(streams, self.engine.tally)
        for (cell_id,) in retired:
            self.history.forget(cell_id)
            self.view.forget(cell_id, now)
            self.notifier.forget(cell_id)
