import json
import tomllib

import pytest
import yaml
from jsonschema import Draft7Validator, Draft202012Validator

from cellwatch import Monitor, __version__, load_profile
from cellwatch.alerts.record import SEVERITY
from cellwatch.config.input import InputSettings
from cellwatch.config.kafka import KafkaSettings
from cellwatch.model.records import STREAMS
from cellwatch.wire.decode import Decoder
from cellwatch.wire.telemetry import to_messages
from tests.cells import COLUMNS, nmc, simulated
from tests.cli.running import cellwatch
from tests.data import ROOT
from tests.kafka.packs import untidy_site
from tools.profile_schema import profile_schema

SCHEMAS = ROOT / "schemas"


def schema(name):
    return json.loads((SCHEMAS / f"{name}.schema.json").read_text())


def closed(part):
    """A schema lets later releases add fields. This release must describe all that it sends."""
    if "properties" not in part:
        return part
    inner = {name: closed(value) for name, value in part["properties"].items()}
    return part | {"properties": inner, "additionalProperties": False}


def validator(name):
    Draft7Validator.check_schema(schema(name))
    return Draft7Validator(closed(schema(name)))


def lines(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Whole lives of simulated cells, packs, bad input, and capacities with no times."""
    folder = tmp_path_factory.mktemp("run")
    cells, bad, fade = (folder / name for name in ("cells.jsonl", "bad.jsonl", "fade.csv"))
    fleet = ["--cells=4", "--life-cycles=20", "--hours=100", "--step=60"]
    assert cellwatch("simulate", *fleet, "--out", cells).returncode == 0
    sample = {"cell_id": "odd", "time": 5, "voltage_v": 3.7, "current_a": 1}
    odd = [sample, sample, sample | {"time": 9, "voltage_v": 1e4}, {"cell_id": "odd"}]
    odd.append({"cell_id": "odd", "time": 10, "event": "replaced"})
    bad.write_text("\n".join(map(json.dumps, odd)) + "\n{not JSON\n")
    fade.write_text("cycle,capacity_ah\n" + "".join(f"{n},{3 - n / 30}\n" for n in range(1, 40)))
    packs = folder / "site.jsonl"
    packs.write_bytes(b"".join(value + b"\n" for _, value in untidy_site() if b"pack" in value))
    string, settings = folder / "string.csv", folder / "string.toml"
    table = simulated(nmc(), 8, step_s=30)[COLUMNS].assign(cell_id="string")
    table.assign(voltage_v=4 * table.voltage_v).to_csv(string, index=False)
    settings.write_text('[[cells]]\nmatch = "string"\nseries_cells = 4\n')
    given = packs, cells, bad, fade, string, "--settings", settings
    done = cellwatch("replay", *given, "--every=1500", "--no-report", "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize("name", STREAMS)
def test_real_output_is_as_its_schema_says(run, name):
    records, check = lines(run / f"{name}.jsonl"), validator(name)
    for record in records:
        check.validate(record)
    assert set().union(*records) == set(schema(name)["properties"])


def test_the_record_of_a_string_is_a_pack_record_too():
    frame = {"cell_id": "s", "time": [0, 60], "voltage_v": 14.8, "current_a": 1}
    records = Monitor(load_profile("generic-nmc", series_cells=4)).feed(frame).packs
    assert len(records) == 2
    for record in records:
        validator("packs").validate(record)


def test_every_kind_of_alert_is_listed():
    assert schema("alerts")["properties"]["kind"]["enum"] == list(SEVERITY)


def test_the_telemetry_examples_are_read_and_what_we_send_is_valid(run):
    examples, check = schema("telemetry")["examples"], validator("telemetry")
    decoded = Decoder(InputSettings()).decode_parsed(examples)
    assert decoded.readings.ids == ["c17", "c18", "c18", "p1", "van", "p1/3", "p1"]
    sent = [json.loads(value) for _, value in to_messages(decoded.readings)]
    for message in [*examples, *sent, *lines(run / "cells.jsonl")[:20]]:
        check.validate(message)
    for name in ("cell_id", "time", "voltage_v", "current_a"):
        assert not check.is_valid({k: v for k, v in examples[0].items() if k != name})


def test_the_profile_schema_is_current_and_holds_the_built_in_profiles():
    assert schema("profile") == profile_schema(), "run: python tools/profile_schema.py"
    check = Draft202012Validator(schema("profile"))
    profiles = [
        tomllib.loads(path.read_text())
        for path in (ROOT / "stream/cellwatch/config/builtin").glob("*.toml")
    ]
    for profile in profiles:
        check.validate(profile)
    assert not check.is_valid(profiles[0] | {"capacity_ah": -1})


def test_asyncapi_has_every_topic_with_its_schema():
    document = yaml.safe_load((SCHEMAS / "asyncapi.yaml").read_text())
    payloads = {
        channel["address"]: message["payload"]["$ref"]
        for channel in document["channels"].values()
        for message in channel["messages"].values()
    }
    topic = KafkaSettings().topic
    assert payloads == {topic(name): f"{name}.schema.json" for name in ("telemetry", *STREAMS)}
    assert document["info"]["version"] == __version__
