"""Gateways at their defaults, as a site hears them."""

import asyncio
import contextlib

import pytest

from cellwatch.engine.stages import Engine
from cellwatch.sources.gateways.mqtt.translate import Translator
from tests.notify.desk import Desk
from tests.site.sites import running, settings_of, until
from tests.sources.gateways.mqtt import gateways
from tests.sources.gateways.mqtt.test_translate import arrivals


def test_a_parked_car_whose_values_never_change_is_silent_only_once_it_stops(tmp_path, receiver):
    desk = Desk(tmp_path, notify={"urls": [receiver.url()]}, mqtt={"sources": [{"preset": "ovms"}]})
    settings, sent = desk.settings, arrivals(*gateways.parked_ovms(warming_k=0))
    translator = Translator(settings.mqtt.sources, settings.input)
    engine, desk.now = Engine(settings.profiles(), settings.pace()), gateways.T0
    desk.restart()

    def pass_minutes(minutes):
        for _ in range(minutes):
            come = [one for one in sent if desk.now <= one.time < desk.now + 60]
            desk.wait(60)
            for samples, _ in translator.translate(come, desk.now):
                output = engine.step(samples).items()
                desk.take(**{name: [record for _, record in pairs] for name, pairs in output})

    with contextlib.closing(desk.database):
        pass_minutes(370)
        assert not receiver.messages
        pass_minutes(10)
    assert receiver.titles() == ["Gone silent: pack ann/LEAF"]


def test_a_site_reads_every_gateway_that_the_bridge_does(tmp_path, mosquitto):
    mosquitto.start()
    names = {"voltage_v": "voltage", "current_a": "current"}
    sources = [
        {"preset": "ovms", "join_s": 0.3},
        {"preset": "dbus-mqtt-battery", "topic": "van/battery"},
        {"preset": "telegraf", "fields": names},
        {"preset": "batmon-ha", "current_positive": "charge", "wait_s": 1, "exclude": ["bank"]},
    ]
    cells = [{"match": match, "series_cells": 16} for match in ("van/*", "pi/*")]
    cells += [{"match": "ann/*", "profile": "generic-nmc"}]
    settings = settings_of(mqtt={"broker": mosquitto.address, "sources": sources}, cells=cells)
    sent = gateways.parked_ovms()[:5] + gateways.least_dbus() + gateways.telegraf()
    sent += gateways.batmon(polls=1, group="bank")[0]

    async def hear():
        async with running(tmp_path / "site", settings) as (ledger, _, _):
            await until(lambda: ledger.database.get("mqtt_broker"))
            await until(lambda: ledger.view.source["state"] == "live")
            await asyncio.to_thread(mosquitto.publish, [message[1:] for message in sent])
            await until(lambda: len(ledger.view.packs) >= 5)
            return set(ledger.view.packs)

    racks = {f"pi/modbus/Rack A/{slave}" for slave in (1, 2)}
    assert asyncio.run(hear()) == {"ann/LEAF", "van/battery", "jk1", *racks}


@pytest.mark.parametrize(
    ("first", "cells"), [({}, {"c0619/1/1", "c0619/1/2"}), ({"per_cell": False}, {"c0619/1"})]
)
def test_a_venus_that_sends_cells_keeps_the_ids_that_it_first_had(
    tmp_path, mosquitto, first, cells
):
    mosquitto.start()
    sent = [(topic, value) for at, topic, value in gateways.venus() if "/1/" in topic and not at]

    async def hear(source):
        mqtt = {"broker": mosquitto.address, "sources": [{"preset": "victron"} | source]}
        settings = settings_of(
            mqtt=mqtt, every_s=0, cells=[{"match": "*/1/*", "series_cells": 1}], series_cells=2
        )
        async with running(tmp_path / "site", settings) as (ledger, _, _):
            await until(lambda: ledger.view.source["state"] == "live")
            before = ledger.view.packs.get("c0619/1")
            await asyncio.to_thread(mosquitto.publish, sent)
            await until(lambda: ledger.view.packs.get("c0619/1") is not before)
            return set(ledger.view.cells)

    assert asyncio.run(hear(first)) == cells
    assert asyncio.run(hear({})) == cells
