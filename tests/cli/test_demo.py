import asyncio
import contextlib
import json
import re
import signal
import subprocess
import sys
import time
import urllib.request

from cellwatch.config.kafka import KafkaSettings
from cellwatch.demo import site
from cellwatch.kafka.topics import administer
from tests.cli.running import cellwatch


@contextlib.contextmanager
def demo(*words):
    command = [sys.executable, "-m", "cellwatch", "demo", "--http", "127.0.0.1:0", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().removeprefix("Dashboard: ").strip()
        finally:
            process.terminate()


def wait_for_both_alerts(process, url):
    deadline, kinds = time.monotonic() + 240, set()
    while not {"eod_imminent", "eol_approaching"} <= kinds:
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.3)
        with urllib.request.urlopen(url + "api/v1/alerts") as response:
            kinds = {alert["kind"] for alert in json.load(response)["alerts"]}


def test_it_ends_by_itself_having_shown_the_sick_pack_and_both_ends():
    done = cellwatch("demo", "--seconds=1", "--http=127.0.0.1:0")
    assert done.returncode == 0
    assert "ALERT eod_imminent" in done.stdout
    assert "ALERT eol_approaching" in done.stdout
    assert re.findall(r"ALERT weak_cell +(\S+)", done.stdout) == ["home-2/11"]
    assert re.search(r"home-2 +discharge +\d+ +[\d.]+ +[\d.]+ +11 +Weak cell", done.stdout)
    assert re.search(r"home-1 +discharge", done.stdout)


def test_through_kafka_the_page_shows_both_and_no_topic_is_left(broker):
    async def topics():
        async with administer(KafkaSettings(broker=broker)) as admin:
            return {name for name in await admin.list_topics() if "cellwatch-demo" in name}

    before = asyncio.run(topics())
    with demo("--broker", broker) as (process, url):
        wait_for_both_alerts(process, url)
        assert asyncio.run(topics()) > before
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    assert asyncio.run(topics()) == before


def test_a_worn_rack_gives_way_to_a_new_one(monkeypatch):
    racks = site.Site(1e9)
    assert racks.replace_worn() == []
    monkeypatch.setattr(site, "_REPLACED_AT_H", 1)
    oldest = racks.racks[-1].cell_ids
    assert racks.replace_worn() == oldest
    assert racks.step()[0].ids[0] == "rack-5/1"
