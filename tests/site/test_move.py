"""A site moves to Kafka, where a real worker carries on and `notify` tells of what it finds."""

import asyncio
import time

import orjson

from cellwatch.notify.channel import channels_of
from cellwatch.notify.database import Database
from cellwatch.notify.notifier import Notifier
from cellwatch.notify.tasks import first_to_end
from cellwatch.notify.topics import follow
from cellwatch.site.run import opened
from tests.cli.running import cellwatch
from tests.site.sites import CELL, replayed, samples_of, sick_pack, until
from tools.rig import Rig


def test_workers_carry_on_to_the_records_of_replay(tmp_path, broker, prefix, receiver, caplog):
    lines, folder = sick_pack(time.time()), tmp_path / "site"
    lone = [
        orjson.dumps({"cell_id": f"spare/{n}", "time": at, "voltage_v": 3.3, "current_a": 1})
        for at in (0, 3000)
        for n in range(1, 5)
    ]
    before, after = lone[:4] + lines[:1700], lines[1700:] + lone[4:]
    notify = {"urls": [receiver.url()], "gather_s": 0}
    tables = {"kafka": {"partitions": 3}, "worker": {"checkpoint_s": 0.5}, "notify": notify}
    with Rig(tmp_path, broker, prefix, **CELL, **tables) as rig:
        with opened(folder, rig.settings) as ledger, ledger.entry(loading=True):
            ledger.feed(samples_of(before))
            assert len(ledger.engine.state.fleet)
        move = "move", "--data", folder, "--settings", rig.path
        assert "Moved 20 cells" in cellwatch(*move).stdout
        assert "already holds state" in cellwatch(*move).stderr

        worker = rig.start()
        keyed = [((m := orjson.loads(line)).get("pack_id") or m["cell_id"], line) for line in after]
        rig.send([(key.encode(), line) for key, line in keyed[:-30]])
        rig.send([(b"home-2/1", b"not an alert"), (b"home-2/1", b'{"id": 1}')], to="alerts")
        rig.settle()

        async def notified(then):
            database = Database(tmp_path / "notify", "notify")
            notifier = Notifier(
                database, channels_of(rig.settings.notify.all_routes()), rig.settings
            )
            caplog.clear()

            async def steps():
                await until(lambda: "following" in caplog.text)
                await then(notifier)

            await first_to_end(follow(rig.kafka, database, notifier), notifier.run(), steps())
            database.close()

        async def hear_the_rest(notifier):
            assert not len(notifier.unsent)
            await asyncio.to_thread(rig.send, [(key.encode(), line) for key, line in keyed[-30:]])
            await until(lambda: receiver.refused)

        caplog.set_level("INFO", "cellwatch")
        receiver.status = 500
        asyncio.run(notified(hear_the_rest))
        receiver.status = 200
        asyncio.run(notified(lambda notifier: until(lambda: not len(notifier.unsent))))
        assert receiver.titles() == ["Weak cell: pack home-2, cell 11"]

        rig.settle()
        engine, expected = replayed(rig.settings, before + after)
        for stream in "cycles", "health":
            assert rig.records(stream) == expected[stream]
        later = expected["estimates"][len(replayed(rig.settings, before)[1]["estimates"]) :]
        assert sorted(rig.lines("estimates")) == sorted(map(orjson.dumps, later))
        assert rig.records("fleet")[-1:] == engine.fleet()
        assert not rig.records("rejected") and "ERROR" not in worker.log
    rig.delete()
