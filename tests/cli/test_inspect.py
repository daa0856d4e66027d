"""What the commands say that they understood of a file."""

import io

import pytest

from cellwatch.cli.main import main
from cellwatch.cli.understood import inspect_files
from cellwatch.config.settings import load_settings
from tests.cli.running import cellwatch
from tests.sources.files.logs import local, log, numbered
from tests.sources.files.reading import saved

BMS = log(
    f"Time,Pack Voltage,Current,{numbered('Cell {} (mV)', range(1, 6))},Fan\x1b[2J",
    lambda r: [local(r), r.total, -r.a, r.mv, 0, 1],
)
WHOLE = log("Time,Voltage,Current", lambda r: [local(r), r.total, -r.a])


def replay(path, *words):
    return cellwatch("replay", path, "--out", path.parent / "out", "--no-report", *words)


def test_inspect_and_a_run_say_the_same(tmp_path):
    path = saved(tmp_path, BMS, "shed.csv")
    done = cellwatch("inspect", path)
    assert done.returncode == 0
    assert done.stdout.splitlines() == [
        f"Read {path}:",
        "  Columns: time = 'Time', current_a = 'Current' in A, "
        "cell_voltages_v = 'Cell 1 (mV)' to 'Cell 5 (mV)' in mV.",
        r"  Ignored: 'Pack Voltage', 'Fan\x1b[2J'.",
        "  Time: dates with no zone, taken as UTC; 53 min from 2026-03-14 10:00:00 UTC, "
        "a row every 60 s.",
        "  Sign: positive current is charge, as the voltage's response shows.",
        "  Cells: pack shed of 4 cells; 216 samples.",
        "  Note: Slot 5 never showed a voltage, and so held no cell.",
    ]
    assert replay(path).stdout.startswith(done.stdout)


def test_series_cells_watches_the_same_log_as_one_unit(tmp_path):
    done = replay(saved(tmp_path, BMS), "--series-cells", 4)
    assert "54 samples of 1 string" in done.stdout and "rejected 0" in done.stdout


def test_a_run_that_rejects_every_row_fails_and_the_hint_is_the_fix(tmp_path):
    path = saved(tmp_path, WHOLE)
    said = cellwatch("inspect", path).stdout
    assert "give --profile generic-nmc --series-cells 4." in said and "LFP" not in said
    done = replay(path)
    assert done.returncode == 2
    assert (
        "no row can be used. voltage_v cannot" in done.stderr
        and "series_cells (about 4)" in done.stderr
    )
    assert "Check" not in cellwatch("inspect", path, "--series-cells", 4).stdout
    assert replay(path, "--series-cells", 4).returncode == 0


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path, monkeypatch):
    path = saved(tmp_path, WHOLE.replace("Voltage", "电压"))
    monkeypatch.setattr("sys.argv", ["cellwatch", "inspect", str(path)])
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    with pytest.raises(SystemExit, match="0"):
        main()
    out.flush()
    assert rb"\u7535\u538b" in out.buffer.getvalue()


def test_one_bad_file_does_not_hide_the_others_or_their_bad_rows(tmp_path):
    bad, good = saved(tmp_path, "a,b\n1,2\n", "bad.csv"), saved(tmp_path, BMS + "noon,1,1,1\n")
    done = cellwatch("inspect", bad, good)
    assert done.returncode == 2 and "bad.csv: no column for time" in done.stderr
    assert "Rejected: 1 row. Row 56: The time 'noon'" in done.stdout


def test_of_many_files_a_few_are_shown_and_every_doubt(tmp_path):
    paths = [
        saved(
            tmp_path, f"time,voltage,{'current_a' if k < 4 else 'I'}\n{k}00,3.7,{k // 4}\n", f"{k}"
        )
        for k in range(5)
    ]
    said = cellwatch("replay", *paths, "--out", tmp_path / "out", "--no-report").stdout
    assert said.count("Columns:") == 3 and "And 2 more tables" in said
    assert f"Check, in {paths[4]}: The file does not show which way" in said


def test_case_and_spaces_do_not_matter_in_a_settings_value(tmp_path, monkeypatch):
    monkeypatch.setenv("CELLWATCH_INPUT_VOLTAGE_UNIT", "M\xa0V")
    text = 'profile = "Generic-LFP "\n[input]\ncurrent_unit = "µa"\ntemperature_unit = "°f"\n'
    settings = load_settings(
        saved(tmp_path, text + '[kafka]\nsasl = "plain"\nusername = "a"\npassword = "b"\n')
    )
    units = (
        settings.input.voltage_unit,
        settings.input.current_unit,
        settings.input.temperature_unit,
    )
    assert units == ("mV", "uA", "F")
    assert (settings.load().name, settings.kafka.sasl) == ("generic-lfp", "PLAIN")


@pytest.mark.parametrize(("written", "per_cell"), [("", None), ("series_cells = 4", False)])
def test_a_profiles_own_series_cells_counts_too(tmp_path, written, per_cell):
    path = saved(tmp_path, f'chemistry = "lfp"\n{written}\n', "pack.toml")
    assert load_settings(profile=str(path)).input.per_cell is per_cell


@pytest.mark.parametrize(
    ("columns", "values", "words"),
    [
        ("", "12.3", ["lead-acid, which cellwatch does not support", "do not tell"]),
        (",Min cell (mV),SOC", "48.3,3450,12", ["--profile generic-nmc --series-cells 14."]),
        (",Max cell voltage", "17.3,4.33", ["--series-cells 4 --full-v 4.35."]),
    ],
)
def test_inspect_says_what_the_battery_looks_like(tmp_path, capsys, columns, values, words):
    rows = [f"{60 * n},{5 * (n > 4)},{values}" for n in range(20)]
    path = saved(tmp_path, "\n".join([f"time,current_a,voltage_v{columns}", *rows]))
    inspect_files([path], load_settings())
    said = capsys.readouterr().out
    assert all(each in said for each in words) and "LFP" not in said, said
