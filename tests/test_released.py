"""What each release offered is still offered, and what it stored still opens.

At a release, `python -m tests.test_released` adds a folder to `released/`. None is ever changed.
"""

import base64
import gzip
import inspect
import json
import tempfile
import time
import tomllib
from pathlib import Path

import pytest
import tomli_w
import typer.main

import cellwatch
from cellwatch.alerts.record import SEVERITY
from cellwatch.cli.main import build_app
from cellwatch.config.profiles import builtin_names, load_profile, save_profile
from cellwatch.config.settings import Settings, load_settings
from cellwatch.config.toml import keys_of
from cellwatch.engine.state.format import unseal
from cellwatch.engine.state.layout import Layout
from cellwatch.kafka.topics import TOPICS
from cellwatch.metrics import Metrics
from cellwatch.notify.database import FILE
from cellwatch.site.run import opened
from cellwatch.site.store import read_records
from cellwatch.sources.simulator.pack import SimulatedPack
from tests.data import ROOT
from tests.kafka.fleets import ageing_fleet, replayed
from tests.kafka.worker.test_partition import Bench
from tests.site.sites import replayed as replayed_site
from tests.site.sites import samples_of

RELEASED = Path(__file__).with_name("released")
SAVED_AFTER = 3000  # messages of the ageing fleet, by when every stage has state
SITE_SAVED_AFTER = 2000  # readings: a week


@pytest.fixture(params=sorted(RELEASED.glob("*/")), ids=lambda folder: folder.name)
def release(request):
    return request.param


def interface():
    for name, command in typer.main.get_command(build_app()).commands.items():
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield from (f"command {name} {flag}" for flag in flags if flag.startswith("-"))
    yield from (f"setting {'.'.join(key)}" for key in keys_of(Settings, in_lists=True))
    yield from (f"profile {name}" for name in builtin_names())
    yield from (f"topic {name}" for name in TOPICS)
    yield from (f"alert {kind}" for kind in SEVERITY)
    for family in Metrics().registry.collect():
        if family.name.startswith("cellwatch"):
            yield f"metric {family.name} {family.type}"
    for path in sorted((ROOT / "schemas").glob("*.schema.json")):
        yield from fields(json.loads(path.read_text()), f"field {path.name.partition('.')[0]}")
    yield from (f"python {name}" for name in cellwatch.__all__)
    yield from (f"python Records.{name}" for name in cellwatch.Records.__annotations__)
    methods = [f for name, f in vars(cellwatch.Monitor).items() if not name.startswith("_")]
    for function in (cellwatch.load_profile, cellwatch.Monitor, *methods):
        for place, p in enumerate(inspect.signature(function).parameters.values()):
            at = "" if p.kind == p.KEYWORD_ONLY else f" at {place}"
            yield f"python {function.__qualname__} {p.name}{at}"


def fields(schema, path):
    for name, part in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from fields(part, f"{path}.{name}")


def holds(now, stored):
    if isinstance(stored, dict):
        return all(holds(now[key], value) for key, value in stored.items())
    return now == stored


def test_every_name_is_still_there(release):
    assert not set((release / "interface.txt").read_text().splitlines()) - set(interface())


@pytest.mark.parametrize(
    ("name", "load"), [("profile.toml", load_profile), ("settings.toml", load_settings)]
)
def test_a_stored_file_opens_whole(release, name, load):
    now = load(release / name).model_dump(mode="json", exclude_none=True)
    assert holds(now, tomllib.loads((release / name).read_text()))


def test_every_saved_field_has_its_place_today(release):
    saved = json.loads(gzip.decompress((release / "changelog.json.gz").read_bytes()))
    partition = Bench().partition
    today = {name for layout in partition.state.layouts for name in field_names(layout)}
    layouts = [
        Layout(bytes(unseal(key.encode(), base64.b64decode(value))))
        for key, value in saved.items()
        if key.startswith("layout/")
    ]
    assert len(layouts) >= 2
    assert {name for layout in layouts for name in field_names(layout)} <= today


def field_names(layout):
    return layout.fields(bytes(layout.row_bytes)).keys()


def test_cells_carry_on_from_their_saved_state(release):
    saved = json.loads(gzip.decompress((release / "changelog.json.gz").read_bytes()))
    messages, bench = ageing_fleet(), Bench()
    bench.changelog = {key.encode(): base64.b64decode(value) for key, value in saved.items()}
    bench.restart()
    partition = bench.partition
    assert (
        len(partition.state.fast.table)
        == len(partition.state.slow.table)
        == len(partition.state.fleet)
        == 4
    )
    for source, position in partition.positions.items():
        bench.topics[bench.context.name_of(source)] = [(None, None)] * position
    bench.topics["telemetry"] += messages[SAVED_AFTER:]
    bench.finish()
    assert not bench.records("rejected")
    # Estimators may improve, but a cell that had lost its past would count from 1 again.
    expected = [json.loads(line) for line in replayed(bench.settings, messages)["health"]]
    ours, theirs = ({r["cell_id"]: r for r in rs} for rs in (bench.records("health"), expected))
    for cell_id, health in theirs.items():
        assert ours[cell_id]["cycle"] == health["cycle"]
        assert ours[cell_id]["soh"] == pytest.approx(health["soh"], abs=0.02)


@pytest.mark.parametrize("saved", sorted(RELEASED.glob("*/site")), ids=lambda f: f.parent.name)
def test_a_site_carries_on_from_its_folder(saved, tmp_path):
    (tmp_path / FILE).write_bytes(gzip.decompress((saved / f"{FILE}.gz").read_bytes()))
    lines = gzip.decompress((saved / "telemetry.jsonl.gz").read_bytes()).splitlines()
    settings = load_settings(saved / "settings.toml")
    with opened(tmp_path, settings) as ledger:
        state = ledger.store.state()
        layouts = [
            Layout(bytes(unseal(k, v))) for k, v in state.items() if k.startswith(b"layout/")
        ]
        today = {name for layout in Bench().partition.state.layouts for name in field_names(layout)}
        assert len(layouts) == 4 and {n for each in layouts for n in field_names(each)} <= today
        assert list(ledger.store.journal()) and len(ledger.notifier.unsent)
        ledger.recover()
        assert ledger.history.first_time("shed", of_pack=True) < json.loads(lines[20])["time"]
        with ledger.entry():
            assert not ledger.feed(samples_of(lines[SITE_SAVED_AFTER:]))
        ours = ledger.view.packs["shed"].record
    # A pack that had lost its past would be unsure again, and would repeat its alerts.
    theirs = replayed_site(settings, lines)[1]
    assert ours["capacity_sigma_ah"] == pytest.approx(
        theirs["packs"][-1]["capacity_sigma_ah"], rel=0.3
    )
    assert ours["soc"] == pytest.approx(theirs["packs"][-1]["soc"], abs=0.03)
    assert [c["cycle"] for c in read_records(tmp_path, "cycles")] == [
        c["cycle"] for c in theirs["cycles"]
    ]
    named = [a["cell_id"] for a in read_records(tmp_path, "alerts") if a["kind"] == "weak_cell"]
    assert named == ["shed/2"]


def save_site(folder):
    """With a checkpoint, a journal after it, an alert that is firing and a message not yet sent."""
    folder.mkdir()
    values = {"capacity_ah": 50, "every_s": 3600, "notify": {"urls": ["json://127.0.0.1:9"]}}
    (folder / "settings.toml").write_text(tomli_w.dumps(values))
    settings = load_settings(folder / "settings.toml")
    start = round(time.time()) - 300 * SITE_SAVED_AFTER  # so that the pack is live, and is told of
    pack = SimulatedPack(
        settings.load(), "shed", 3, step_s=300, start_time=start, faults=["weak_cell:2:0.12"]
    )
    lines = [json.dumps(one).encode() for one in pack.advance(SITE_SAVED_AFTER + 300).messages()]
    (folder / "telemetry.jsonl.gz").write_bytes(gzip.compress(b"\n".join(lines), mtime=0))
    with tempfile.TemporaryDirectory() as name:
        with opened(Path(name), settings) as ledger:
            ledger.recover()
            for part in (
                lines[: SITE_SAVED_AFTER - 50],
                lines[SITE_SAVED_AFTER - 50 : SITE_SAVED_AFTER],
            ):
                with ledger.entry():
                    ledger.feed(samples_of(part))
        packed = gzip.compress(Path(name, FILE).read_bytes(), mtime=0)
    (folder / f"{FILE}.gz").write_bytes(packed)


if __name__ == "__main__":
    folder = RELEASED / cellwatch.__version__
    folder.mkdir(parents=True)
    (folder / "interface.txt").write_text("".join(f"{line}\n" for line in interface()))
    save_profile(load_profile("generic-nmc"), folder / "profile.toml")
    settings = Settings().model_dump(mode="json", exclude_none=True)
    (folder / "settings.toml").write_text(tomli_w.dumps(settings))
    changelog = Bench(ageing_fleet()[:SAVED_AFTER]).finish().changelog
    text = json.dumps({k.decode(): base64.b64encode(v).decode() for k, v in changelog.items()})
    (folder / "changelog.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
    save_site(folder / "site")
