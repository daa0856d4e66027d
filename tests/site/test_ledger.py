import contextlib
import random
import sqlite3

import orjson
import pytest

from cellwatch.errors import CellwatchError
from cellwatch.notify.database import FILE, Database, StorageError
from cellwatch.site.run import opened
from cellwatch.site.store import read_records
from tests.site.sites import assert_equals_replay, samples_of, settings_of, sick_pack


def feed(ledger, lines):
    with ledger.entry():
        return ledger.feed(samples_of(lines))


def test_any_batches_crashes_and_rollbacks_give_the_records_of_replay(tmp_path):
    draw, lines, done, journaled = random.Random(3), sick_pack(), 0, 0
    replaced = {
        "cell_id": "home-2/4",
        "time": orjson.loads(lines[2999])["time"],
        "event": "replaced",
    }
    lines.insert(3000, orjson.dumps(replaced))
    while done < len(lines):
        with opened(tmp_path, settings_of()) as ledger, contextlib.suppress(InterruptedError):
            ledger.recover()
            for _ in range(6):
                count = draw.choice([1, 5, 40, 100, 350])
                with ledger.entry():
                    ledger.feed(samples_of(lines[done : done + count]))
                    if draw.random() < 0.1:
                        raise InterruptedError
                done += count
            journaled += ledger.store.journaled
    assert journaled
    assert_equals_replay(tmp_path, settings_of(), lines)


def test_a_full_disk_is_named_and_loses_nothing_that_was_committed(tmp_path):
    lines, done = sick_pack(), 0
    with opened(tmp_path, settings_of()) as ledger:
        ledger.recover()
        ledger.database.connection.execute("PRAGMA max_page_count = 250")
        with pytest.raises(StorageError, match="the disk is full"):
            while not feed(ledger, lines[done : done + 100]) and done < len(lines):
                done += 100
        with pytest.raises(StorageError, match="stopping"):
            ledger.checkpoint()
    assert done
    with opened(tmp_path, settings_of()) as ledger:
        ledger.recover()
        assert not feed(ledger, lines[done:])
    assert_equals_replay(tmp_path, settings_of(), lines)


def test_a_folder_that_cannot_be_ours_is_refused_with_the_cause(tmp_path):
    def refusal(folder, owner="serve"):
        with pytest.raises(CellwatchError) as caught:
            Database(folder, owner)
        return str(caught.value)

    with contextlib.closing(Database(tmp_path, "serve")):
        assert "another cellwatch is already using" in refusal(tmp_path)
    assert "belongs to `cellwatch serve`" in refusal(tmp_path, "notify")
    assert "must be a folder" in refusal(tmp_path / FILE)
    for pragma, cause in ("user_version", "newer cellwatch"), ("application_id", "not made by"):
        with contextlib.closing(sqlite3.connect(tmp_path / FILE)) as other:
            other.execute(f"PRAGMA {pragma} = 99")
        assert cause in refusal(tmp_path)
    (tmp_path / FILE).write_bytes(b"garbage" * 1000)
    assert "damaged" in refusal(tmp_path)


def test_state_of_another_capacity_is_dropped_only_when_asked(tmp_path):
    with opened(tmp_path, settings_of()) as ledger:
        feed(ledger, sick_pack()[:10])
        ledger.checkpoint()
    other = settings_of(capacity_ah=100)
    with pytest.raises(CellwatchError, match="--reset-state"), opened(tmp_path, other):
        pass
    with opened(tmp_path, other, reset_state=True) as ledger:
        ledger.recover()
    with opened(tmp_path, other) as ledger:
        assert not len(ledger.engine) and not ledger.view.packs
    assert {record["reason"] for record in read_records(tmp_path, "rejected")} == {"state_reset"}


def test_cells_past_the_limit_are_rejected_and_retired_ones_make_room(tmp_path):
    def sample(cell_id):
        return orjson.dumps({"cell_id": cell_id, "time": 0, "voltage_v": 3.3, "current_a": 0})

    settings = settings_of(input={"max_cells": 2})
    with opened(tmp_path, settings) as ledger:
        ((row, fault),) = feed(ledger, list(map(sample, "abc")))
        assert (row, fault["cell_id"], fault["reason"]) == (2, "c", "too_many_cells")
        with ledger.entry():
            ledger.retire(since=1e12)
        assert not feed(ledger, [sample("c")])
    with opened(tmp_path, settings) as ledger:
        ledger.recover()
        assert list(ledger.view.cells) == list(ledger.engine.state.fast.table.slot_of) == ["c"]
