import logging
import random

import pytest

from cellwatch.config.notify import Silence
from cellwatch.notify.database import FILE
from tests.cli.running import cellwatch
from tests.notify.desk import START, Desk
from tests.receiver import SECRET

WEAK = "Weak cell: pack home, cell 11"
DAY_S = 86_400


@pytest.fixture
def desk(tmp_path, receiver):
    made = Desk(tmp_path, notify={"urls": [receiver.url()]})
    yield made
    made.database.close()


def test_a_critical_alert_goes_at_once_with_its_place_advice_and_page(desk, receiver):
    desk.restart(notify={"urls": [receiver.url()], "site": "Barn"})
    desk.alert("over_temperature", "a&b <1>")
    desk.wait()
    (message,) = receiver.messages
    assert message["title"] == "Barn: CRITICAL. Too hot: cell a&b <1>"
    assert "Lessen the load" in message["message"]
    assert message["message"].endswith("\nhttp://shed:8050/cell?id=a%26b%20%3C1%3E")
    assert message["type"] == "failure"
    desk.alert("over_temperature", "a&b <1>", firing=False)
    desk.wait(5)
    assert receiver.titles()[1:] == ["Barn: Over (too hot): cell a&b <1>"]


def test_a_warning_is_told_once_however_often_it_is_delivered(desk, receiver):
    for _ in range(3):
        desk.alert("weak_cell", time=START)
        desk.wait(100)
        desk.alert("weak_cell", firing=False)
        desk.restart()
    assert receiver.titles() == [WEAK]
    assert "home/11" in receiver.messages[0]["message"]
    assert receiver.messages[0]["message"].endswith("/pack?id=home")


def test_a_storm_is_one_digest_that_counts_every_alert(desk, receiver):
    for n in range(200):
        desk.alert("imbalance" if n % 4 else "weak_cell", f"pack-{n}/3")
        desk.wait(0.2)
    desk.wait(5)
    (message,) = receiver.messages
    assert message["title"] == "Weak cell: pack pack-0, cell 3, and 199 more"
    *named, counted, link = message["message"].split("\n")
    counts = [int(part.rstrip(".").rpartition(" ")[2]) for part in counted.split(", ")]
    assert len(named) + sum(counts) == 200
    assert link == "http://shed:8050/"


def test_a_storm_of_critical_alerts_does_not_hold_back_another_kind(desk, receiver):
    for n in range(20):
        desk.alert("over_temperature", f"pack-{n}/1")
        desk.wait(1)
    assert len(receiver.messages) == 3
    desk.alert("thermal_runaway", "pack-7/1")
    desk.wait()
    assert receiver.titles()[3:] == ["CRITICAL. Heating itself: pack pack-7, cell 1, and 17 more"]


def test_a_digest_fits_a_service_of_short_messages(desk):
    for n in range(50):
        desk.alert("weak_cell", f"pack-{n}/3")
    waiting = list(desk.notifier.unsent.queues[0].waiting.values())
    body = desk.notifier.writer.write(waiting, 160).body
    assert len(body) <= 160
    assert "pack-0/3" in body and "Also: weak cell 4" in body and body.endswith(":8050/")


def test_routes_go_by_severity_and_pattern(desk, receiver):
    routes = [
        {"url": receiver.url("pager"), "severity": "critical"},
        {"url": receiver.url("vans"), "match": "van-*"},
        {"url": receiver.url("vans"), "match": "van-1/*"},
    ]
    desk.restart(notify={"routes": routes})
    for kind, cell_id in ("weak_cell", "van-1/2"), ("over_voltage", "home/1"), ("imbalance", "a/1"):
        desk.alert(kind, cell_id)
        desk.wait(10)
    assert receiver.titles("pager") == ["CRITICAL. Over voltage: pack home, cell 1"]
    assert receiver.titles("vans") == ["Weak cell: pack van-1, cell 2"]


def test_a_failure_is_retried_after_a_restart_and_the_url_is_kept_secret(desk, receiver, caplog):
    caplog.set_level(logging.DEBUG)
    receiver.status = 503
    desk.alert("weak_cell")
    for _ in range(60):
        desk.wait(1)
    assert receiver.refused == 5  # after 5 s, and then 2, 4, 8 and 16 s later
    desk.restart()
    receiver.status = 200
    desk.wait()
    desk.restart()
    desk.wait(500)
    assert receiver.titles() == [WEAK]
    assert "status 503" in caplog.text and SECRET not in caplog.text
    desk.database.close()
    assert SECRET.encode() not in (desk.folder / FILE).read_bytes()


def test_what_waited_for_a_mistyped_url_goes_to_the_right_one_alone(desk, receiver):
    desk.restart(notify={"urls": [receiver.url(), receiver.url("typo")]})
    desk.alert("weak_cell")
    desk.restart(notify={"urls": [receiver.url(), receiver.url("right")]})
    desk.wait()
    assert [receiver.titles(path) for path in ("hook", "right", "typo")] == [[WEAK], [WEAK], []]


def test_no_alert_is_lost_or_told_twice_in_any_run_of_failures_and_restarts(desk, receiver):
    draw = random.Random(1)
    for n in range(100):
        desk.alert(draw.choice(["over_voltage", "weak_cell", "thermal_runaway"]), f"p{n}/1")
        receiver.status = draw.choice([200, 200, 500])
        desk.restart() if draw.random() < 0.1 else desk.wait(draw.expovariate(0.2))
    receiver.status = 200
    desk.wait(1000)
    sizes = [title.partition(", and ")[2].removesuffix(" more") for title in receiver.titles()]
    assert sum(1 + int(size or 0) for size in sizes) == 100


@pytest.mark.parametrize("loading", [False, True])
def test_of_the_past_only_what_still_fires_is_told_once_the_pack_is_live(desk, receiver, loading):
    long_ago = START - (60 if loading else 3 * DAY_S)
    desk.alert("over_voltage", time=long_ago, loading=loading)
    desk.alert("weak_cell", time=long_ago + 1, loading=loading)
    desk.alert("over_voltage", time=long_ago + 2, firing=False, loading=loading)
    for hour in range(40):  # an hour of the past a minute
        desk.hear(time=START - 3 * DAY_S + 3600 * hour)
        desk.wait(60)
    desk.restart()
    desk.wait(DAY_S)
    assert not receiver.messages
    desk.hear()
    desk.wait(5)
    assert receiver.titles() == [WEAK]


def test_a_gateway_with_a_wrong_clock_is_live_by_its_pace(desk, receiver):
    desk.alert("weak_cell", time=0)
    for since_boot_s in range(0, 50, 10):
        desk.hear(time=since_boot_s)
        desk.wait(10)
    desk.alert("over_voltage", time=50)
    desk.wait()
    assert receiver.titles() == [WEAK, "CRITICAL. Over voltage: pack home, cell 11"]


def test_what_happened_in_an_outage_is_told_from_the_backlog(desk, receiver):
    desk.hear()
    desk.now += DAY_S
    desk.restart()
    desk.alert("over_temperature", time=START + 100)
    desk.alert("over_temperature", time=START + 900, firing=False)
    desk.wait()
    assert receiver.titles() == ["CRITICAL. Too hot: pack home, cell 11, and 1 more"]


def test_a_silent_pack_is_one_message_and_so_is_its_return(desk, receiver):
    desk.take(estimates=[{"cell_id": f"home/{n}", "time": desk.now} for n in (1, 2)])
    desk.hear()
    desk.hear("retired")
    desk.notifier.forget("retired/1")
    desk.now += DAY_S  # the monitor itself was off, which says nothing of the pack
    desk.restart()
    for seconds in 890, 10:
        desk.wait(seconds)
    assert not receiver.messages
    for seconds in 11, 5, DAY_S:
        desk.wait(seconds)
    desk.restart()
    desk.wait(DAY_S)
    desk.hear()
    desk.wait(5)
    assert receiver.titles() == ["Gone silent: pack home", "Heard again: pack home"]


def test_a_silence_covers_its_kind_for_its_time_and_outlives_a_restart(desk, receiver):
    desk.notifier.silences.put(Silence("home", "weak_cell", START + 600), START)
    desk.restart()
    desk.alert("weak_cell")
    desk.alert("over_voltage")
    desk.hear()
    desk.wait(599)
    assert receiver.titles() == ["CRITICAL. Over voltage: pack home, cell 11"]
    desk.wait(2)
    desk.hear()
    desk.wait(5)
    assert receiver.titles()[1:] == [WEAK]


def test_the_command_silences_in_the_folder_of_one_that_is_running(desk, receiver):
    done = cellwatch("notify", "--data", desk.folder, "--silence", "ho*", "--hours", 1)
    assert "every alert of 'ho*'" in done.stdout
    desk.now = desk.notifier.silences.active(0)[0].until - 600
    desk.alert("over_voltage")
    desk.wait()
    assert not receiver.messages
    done = cellwatch("notify", "--data", desk.folder, "--silence", "ho*", "--hours", 0)
    assert done.stdout == "Nothing is silenced.\n"


def test_a_test_message_says_how_it_went_and_never_shows_the_url(receiver, monkeypatch):
    monkeypatch.setenv("CELLWATCH_NOTIFY_URLS", f"{receiver.url()} {receiver.url('other')}")
    assert "URL 1 (JSON), URL 2 (JSON)" in cellwatch("notify", "--test").stdout
    assert receiver.titles() == receiver.titles("other") == ["Test message from cellwatch"]
    receiver.status = 401
    for url, said in (receiver.url(), "status 401"), (f"nosuch://{SECRET}", "URL number 1"):
        done = cellwatch("notify", "--test", "--notify", url)
        assert done.returncode == 2 and said in done.stderr
        assert SECRET not in done.stdout + done.stderr
