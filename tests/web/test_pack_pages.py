"""The pages of packs, in a browser at the width of a desk and of a phone."""

from urllib.parse import quote

import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.web.pages import MARKUP, traces
from tests.web.records import alert, estimate, health, pack

DAY = 86400
NOW = 20_000.0 * DAY
SICK = f"={MARKUP}"
WHOLE = {"cells": 4, "cells_read": 4, "voltage_v": 13.2, "current_a": 10.0, "soc_sigma": 0.01}
WHOLE |= {"capacity_ah": 90.0, "capacity_sigma_ah": 1.0, "soh": 0.9, "limiting_cell": None}


def fill(site):
    """Cell 3 of SICK is weak, and reads 20 mV low. Its pack has a record a day for 40 days."""
    times = [NOW - day * DAY for day in range(40, 0, -1)] + [NOW - 120, NOW - 60, NOW]
    site.add("packs", *(pack(SICK, t, **WHOLE, soc=0.62 if t > NOW - DAY else 0.1) for t in times))
    for n in range(1, 5):
        own = {"voltage_v": 3.3 - 0.02 * (n == 3), "capacity_ah": 100.0 - 10 * (n == 3)}
        site.add("estimates", *(estimate(f"{SICK}/{n}", t, **own) for t in times))
    site.add("alerts", alert(f"{SICK}/3", "weak_cell", time=NOW, message="It holds less."))


def confirm(page, choice, button):
    page.locator("dialog select").select_option(label=choice)
    page.locator("dialog").get_by_role("button", name=button).click()


@pytest.mark.parametrize("width", [1280, 360])
def test_from_the_list_of_packs_to_a_sick_cell(site, page, width):
    def fits():
        return page.evaluate("document.documentElement.scrollWidth") <= width

    fill(site)
    site.add("packs", pack("a-string", cells_read=0, energy_wh=None, full_s=600))
    page.set_viewport_size({"width": width, "height": 740})
    page.goto(site.url)
    sick, string = page.locator("#packs .card").first, page.locator("#packs .card").last
    expect(sick.locator("h3")).to_have_text(SICK)
    expect(sick.locator("p")).to_have_text("Needs attention: cell 3 is weak.")
    expect(sick.locator(".facts b")).to_have_text(["62 %", "8.4 kWh", "2.0 h"])
    expect(string).to_contain_text("Full in10 min")
    expect(page.locator("#lone")).to_be_hidden()
    assert fits()

    sick.click()
    expect(page.locator("#pack-verdict")).to_contain_text("90.0 Ah, against 100 Ah for the others")
    expect(page.locator("#pack-table tr").first).to_contain_text("3Weak cell3.280 V")
    expect(page.locator("#pack-figure")).to_contain_text("Cell 3")
    apart = traces(page, "Cell voltage, against")
    assert apart["Cell 3"][1][-1] == pytest.approx(-20) and apart["Highest"][1][-1] == 0
    assert traces(page, "Power")["Mean"][1][-1] == pytest.approx(132)
    page.get_by_role("button", name="Year").click()
    expect(page.locator("#pack-periods")).to_contain_text("by the day")
    expect(page.locator("#pack-charts")).to_have_attribute("aria-busy", "false")
    assert len(traces(page, "Power")["Mean"][0]) == 41
    assert fits()
    expect(page.locator("main img")).to_have_count(0)

    page.get_by_role("link", name="Cell 3").click()
    expect(page.locator("#cell-id")).to_have_text(f"{SICK}/3")
    page.go_back()
    expect(page.locator("#pack-id")).to_be_visible()


@pytest.mark.parametrize("site", ["s3cret"], indirect=True)
def test_a_link_opens_a_pack_to_silence_replace_and_download(site, page):
    fill(site)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"{site.url}pack?id={quote(SICK, safe='')}")
    page.locator("#token").fill("s3cret")
    page.keyboard.press("Enter")

    page.locator("#pack-firing").get_by_role("button", name="Silence").click()
    confirm(page, "1 week", "Silence")
    expect(page.locator("#pack-firing")).to_contain_text("Silenced until")
    page.locator("#pack-firing").get_by_role("button", name="End the silence").click()
    expect(page.locator("#pack-firing")).not_to_contain_text("Silenced until")
    made, ended = site.actions.done
    assert (made.id, made.kind) == (SICK, "weak_cell")
    assert made.until - ended.until == pytest.approx(7 * DAY, abs=60)

    for button in "Cancel", "Mark as replaced":
        page.get_by_role("button", name="Mark a cell replaced").click()
        confirm(page, "Cell 3", button)
    expect(page.locator("#told")).to_contain_text("Cell 3 is marked as replaced")
    assert [(event.owner, event.of_pack) for event in site.actions.done[2:]] == [
        (f"{SICK}/3", False)
    ]

    site.actions.fault = "the receiver does not answer"
    page.get_by_role("button", name="Send a test message").last.click()
    expect(page.locator("#told")).to_contain_text("the receiver does not answer")
    site.actions.offered = {"replace"}
    expect(page.locator("#pack").get_by_role("button", name="Silence")).to_have_count(0)

    page.get_by_role("button", name="Download").click()
    with page.expect_download() as download:
        confirm(page, "Each cell, as CSV, for a spreadsheet", "Download")
    rows = pd.read_csv(download.value.path()).tail(4)
    assert rows.cell_id.tolist() == [f"'{SICK}/{n}" for n in range(1, 5)]
    assert rows.voltage_v.tolist() == [3.3, 3.3, 3.28, 3.3]
    assert set(rows.time_utc) == {"2024-10-04 00:00:00"}


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ("history", 400, "either pack or cell"),
        ("history?pack=nobody", 404, "no pack"),
        ("history?pack=p&period=week", 400, "period"),
        ("history?pack=p&end=nan", 400, "end"),
        ("download?pack=p&zone=../x", 400, "zone"),
        ("download?pack=p&cells=true", 400, "cells"),
    ],
)
def test_a_bad_request_for_history_is_named(site, query, status, cause):
    site.add("packs", pack("p", cells_read=0))
    given, answer = site.get(f"api/v1/{query}")
    assert (given, cause in answer["error"]) == (status, True)


def test_a_string_has_one_page_with_its_lowest_and_highest_cell(site, page):
    own = WHOLE | {"cells_read": 0, "cell_voltage_min_v": 3.34, "cell_voltage_max_v": 3.95}
    site.add("packs", *(pack("van", NOW - 60 * k, **own) for k in (2, 1, 0)))
    site.add("estimates", estimate("van", NOW))
    site.add("alerts", alert("van", "over_voltage", time=NOW))
    page.goto(f"{site.url.rstrip('/')}/cell?id=van")
    expect(page.locator("#pack-verdict h2")).to_contain_text("Act now: one of its cells went over")
    expect(page.locator("#pack-tiles .critical")).to_contain_text("3.340 to 3.950 V")
    assert traces(page, "Spread: highest")["Mean"][1][-1] == pytest.approx(610)
    expect(page.locator("#pack-cells")).to_be_hidden()


def test_a_cells_page_does_not_show_the_label_as_its_health(site, page):
    fill(site)
    site.add("health", health(f"{SICK}/1", 1, pack_id=SICK, capacity_sigma_ah=0.4))
    page.goto(f"{site.url.rstrip('/')}/cell?id={quote(f'{SICK}/1')}")
    expect(page.locator("#cell-tiles")).to_contain_text("not yet measured")
