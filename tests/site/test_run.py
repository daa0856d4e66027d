import asyncio
import time

import orjson
import pytest

from cellwatch.errors import CellwatchError
from cellwatch.kafka.local import free_port
from cellwatch.notify.database import StorageError
from cellwatch.site.run import Service, opened
from tests.site.sites import assert_equals_replay, running, settings_of, sick_pack, until

TELEMETRY = "/api/v1/telemetry"


async def post(client, lines, **options):
    response = await client.post(TELEMETRY, data=b"\n".join(lines), **options)
    return response.status, await response.json()


def test_posted_lines_are_answered_for_and_the_pages_act_on_them(tmp_path, receiver):
    lines, settings = sick_pack(time.time())[-20:], settings_of(notify={"urls": [receiver.url()]})

    async def use():
        async with running(tmp_path, settings) as (_, client, _):
            status, answer = await post(client, [lines[0], b"{nonsense", b"", *lines[1:]])
            assert (status, answer["samples"], answer["rejected"]) == (200, 20 * 16, 1)
            assert answer["first"][0]["source"] == {"line": 2}
            assert (await post(client, lines[-1:]))[1]["first"][0]["reason"] == "duplicate"
            status, answer = await post(client, [b"{}"])
            assert status == 400 and "Line 1" in answer["error"]
            assert (await client.get("/health")).status == 200
            asked = {"id": "home-2", "seconds": 600}
            assert (await client.post("/api/v1/silence", json=asked)).ok
            assert (await client.post("/api/v1/replaced", json={"cell_id": "home-2/11"})).ok
            assert (await client.post("/api/v1/test-message")).ok
        async with running(tmp_path, settings) as (_, client, _):
            packs = await (await client.get("/api/v1/packs")).json()
            assert [pack["pack_id"] for pack in packs["packs"]] == ["home-2"]
            assert len((await (await client.get("/api/v1/actions")).json())["silences"]) == 1
            cycles = await (await client.get("/api/v1/records?stream=cycles")).read()
            last = orjson.loads(cycles.splitlines()[-1])
            assert (last["cell_id"], last["event"]) == ("home-2/11", "replaced")
            metrics = await (await client.get("/metrics")).text()
            assert 'cellwatch_pack_soc{pack="home-2"}' in metrics
            assert "cellwatch_cells 16.0" in metrics

    asyncio.run(use())
    assert receiver.titles() == ["Test message from cellwatch"]


def test_telemetry_and_metrics_are_behind_the_guard(tmp_path):
    line, token = sick_pack()[0], {"Authorization": "Bearer word"}

    async def use():
        async with running(tmp_path, settings_of(), "word") as (ledger, client, _):
            assert (await post(client, [line]))[0] == (await client.get("/metrics")).status == 401
            foreign = token | {"Sec-Fetch-Site": "cross-site"}
            assert (await post(client, [line], headers=foreign))[0] == 403
            assert (await post(client, [line] + [b""] * 200_000, headers=token))[0] == 413
            assert not len(ledger.engine)
            assert (await post(client, [line], headers=token))[0] == 200
            assert (await client.get("/metrics", headers=token)).ok

    asyncio.run(use())


def test_a_full_disk_refuses_the_post_stops_the_site_and_is_told_once(tmp_path, receiver):
    async def fill():
        settings = settings_of(notify={"urls": [receiver.url()]})
        async with running(tmp_path, settings) as (ledger, client, task):
            await post(client, [])
            ledger.database.connection.execute("PRAGMA max_page_count = 1")
            status, answer = await post(client, sick_pack()[:400])
            assert status == 507 and "the disk is full" in answer["error"]
            with pytest.raises(StorageError, match="the disk is full"):
                await task

    for _ in range(2):
        asyncio.run(fill())
    assert receiver.titles() == ["cellwatch has stopped"]


def test_a_recording_is_loaded_once_and_pages_nobody_until_the_pack_is_heard(tmp_path, receiver):
    lines, folder = sick_pack(time.time()), tmp_path / "site"
    settings = settings_of(notify={"urls": [receiver.url()], "gather_s": 0})
    past, again = tmp_path / "past.jsonl", tmp_path / "again.jsonl"
    past.write_bytes(b"\n".join(lines[:-20]))
    again.write_bytes(b"\n".join(lines[:100]))
    whole = tmp_path / "whole.csv"
    whole.write_text("time,voltage,current\n0,53.2,1\n10,53.1,1\n")

    async def load(*paths):
        with opened(folder, settings) as ledger:
            loaded = await Service(ledger).load(paths, lambda done: None)
            assert not len(ledger.notifier.unsent)
            return loaded

    async def use():
        with pytest.raises(CellwatchError, match="missing"):
            await load(past, tmp_path / "missing.csv")
        with pytest.raises(CellwatchError, match=r"no row can be used.*series_cells"):
            await load(whole)
        assert "Loaded 54,400 samples of 'home-2'" in (await load(past)).sentence()
        loaded = await load(past, again)
        assert (loaded.samples, loaded.repeated_files, loaded.too_old) == (0, 1, 1600)
        async with running(folder, settings) as (ledger, client, _):
            await post(client, lines[-20:])
            await until(lambda: receiver.messages)
            assert ledger.view.cells["home-2/11"].health
            replaced = await client.post("/api/v1/replaced", json={"cell_id": "home-2/11"})
            lines.append(orjson.dumps(await replaced.json() | {"event": "replaced"}))
            assert not ledger.view.cells["home-2/11"].health
        with opened(folder, settings) as ledger:
            new, old = (ledger.view.cells[f"home-2/{n}"] for n in (11, 12))
            assert old.health and new.replaced and not new.health and not new.firing

    asyncio.run(use())
    assert receiver.titles() == ["Weak cell: pack home-2, cell 11"]
    assert_equals_replay(folder, settings, lines)


def test_a_venus_is_followed_across_a_restart_though_it_sends_only_changes(tmp_path, mosquitto):
    mosquitto.start()
    mqtt = {"broker": mosquitto.address, "sources": [{"preset": "victron"}]}
    settings = settings_of(series_cells=16, every_s=0, mqtt=mqtt)
    venus = mosquitto.client()

    async def send(**values):
        async with running(tmp_path / "site", settings) as (ledger, _, _):
            await until(lambda: ledger.view.source["state"] == "live")
            before = ledger.view.packs.get("c0ffee/512")
            for name, value in values.items():
                venus.publish(f"N/c0ffee/battery/512/Dc/0/{name}", orjson.dumps({"value": value}))
            await until(lambda: ledger.view.packs.get("c0ffee/512") is not before)
            record = ledger.view.packs["c0ffee/512"].record
            return record["voltage_v"], record["current_a"]

    assert asyncio.run(send(Voltage=52.8, Current=-20)) == pytest.approx((52.8, 20))
    assert asyncio.run(send(Current=-25)) == pytest.approx((52.8, 25))
    venus.loop_stop()


def test_a_broker_that_is_away_is_an_error_only_if_it_never_answered(tmp_path, mosquitto):
    async def start(address):
        mqtt = {"broker": address, "sources": [{"topic": "bms"}]}
        async with running(tmp_path / "site", settings_of(mqtt=mqtt)) as (ledger, client, task):
            await until(lambda: task.done() or ledger.view.source["state"] != "starting")
            if address == mosquitto.address and mosquitto.process.poll() is None:
                await until(lambda: ledger.database.get("mqtt_broker"))
                return None
            await asyncio.wait([task], timeout=0.3)
            return str(task.exception()) if task.done() else (await client.get("/health")).status

    assert "nothing is listening" in asyncio.run(start(f"127.0.0.1:{free_port()}"))
    mosquitto.start()
    asyncio.run(start(mosquitto.address))
    mosquitto.stop()
    assert asyncio.run(start(mosquitto.address)) == 503
