import json

import pytest
from playwright.sync_api import expect

from cellwatch.config.profiles import load_profile
from cellwatch.sources.simulator.pack import SimulatedPack
from cellwatch.web.page import plotly_script
from tests.cli.running import cellwatch
from tests.web.pages import MARKUP, traces

LFP = "--profile=generic-lfp", "--capacity-ah=280", "--cutoff-v=2.9"


def readings(pack_id, cells, steps, *faults):
    profile = load_profile("generic-lfp", capacity_ah=280, cutoff_v=2.9)
    made = SimulatedPack(profile, "pack-1", cells, step_s=300, faults=faults)
    return [message | {"pack_id": pack_id} for message in made.advance(steps).messages()]


def replay(folder, messages, *words):
    (folder / "in.jsonl").write_text("\n".join(map(json.dumps, messages)))
    done = cellwatch("replay", folder / "in.jsonl", "--out", folder, *LFP, *words)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_it_names_the_weak_cell_shows_it_and_fits_a_phone(tmp_path, page):
    said = replay(tmp_path, readings(MARKUP, 6, 4000, "weak_cell:4:0.15"))
    assert "cell 4 is weak" in said and "packs 4,000" in said and "Check:" not in said
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("h1")).to_have_text(f"Pack {MARKUP}")
    expect(page.locator(".answers h2").first).to_contain_text("cell 4 is weak")
    expect(page.locator("tbody tr").first).to_contain_text("4Weak cell")
    expect(page.locator(".textpoint").first).to_have_text("Cell 4")
    assert traces(page, "Capacity, against the typical cell")["Cell 4"][1][-1] < -5
    assert "Close to the cut-off" in traces(page, "The pack's charge")
    expect(page.locator(".alert", has_text="Running out")).to_have_count(1)
    expect(page.locator("main img")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert (tmp_path / "report.html").stat().st_size < plotly_script().stat().st_size


@pytest.mark.parametrize(("cells", "steps"), [(2, 1), (400, 20)])
def test_a_short_recording_says_so_and_lone_cells_keep_their_report(tmp_path, page, cells, steps):
    lone = [{"cell_id": "lone/1", "time": t, "voltage_v": 3.3, "current_a": 30} for t in (0, 60)]
    replay(tmp_path, readings("p", cells, steps) + lone)
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("body")).to_have_attribute("data-ready", "true")
    expect(page.locator(".answers h2").first).to_have_text(
        "Cannot tell: the recording is too short."
    )
    expect(page.get_by_role("combobox")).to_have_text("lone/1")


def test_a_string_gets_a_verdict_on_the_whole(tmp_path):
    totals = [{"cell_id": "s", "time": t, "voltage_v": 52.8, "current_a": 30} for t in (0, 60)]
    assert "only the pack's total voltage" in replay(tmp_path, totals, "--series-cells=16")
    assert "Cells side by side" not in (tmp_path / "report.html").read_text()


def test_the_terminal_is_brief_about_many_packs_and_needs_no_report(tmp_path):
    messages = [message for n in range(12) for message in readings(f"p{n}", 2, 3)]
    said = replay(tmp_path, messages, "--no-report")
    assert said.count("\nPack ") == 5 and "And 7 more: cannot tell 7." in said
    assert "Check:" not in said and not (tmp_path / "report.html").exists()


def test_a_strings_overcharged_cell_shows_though_its_total_is_ordinary(tmp_path, page):
    sent = {"pack_id": "s", "voltage_v": 54.2, "current_a": -20}
    sent |= {"cell_voltage_min_v": 3.34, "cell_voltage_max_v": 3.95}
    said = replay(tmp_path, [sent | {"time": 10 * k} for k in range(30)], "--series-cells=16")
    assert "of 1 string" in said and "not yet measured" in said and "on cell" not in said
    assert "Act now: one of its cells went over its voltage limit" in said
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator(".answers").first).to_contain_text("the highest at 3.950 V")
    assert set(traces(page, "The lowest and the highest cell")["Highest"][1]) == {3.95}
    expect(page.locator("main")).not_to_contain_text("Watched as single cells")
