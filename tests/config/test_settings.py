import contextlib
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellwatch.config.profiles import load_profile, save_profile
from cellwatch.config.settings import Settings, load_settings
from cellwatch.config.toml import checked, keys_of
from cellwatch.errors import CellwatchError

CLEAN = """# Größe: 25 °C
profile = "generic-lfp"
capacity_ah = 2.5

[input]
current_positive = "charge"

[kafka]
broker = "kafka:9092"
"""


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("CELLWATCH_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def load(tmp_path):
    def load(content, **flags):
        path = tmp_path / "settings.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(path, **flags)

    return load


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_way_of_saving_gives_the_same_settings(load, encoding, line_end):
    settings = load(CLEAN.replace("\n", line_end).encode(encoding))
    assert (settings.capacity_ah, settings.kafka.broker) == (2.5, "kafka:9092")
    assert settings == load(CLEAN)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("capacity_ah = 2,5\n", "line 1.*decimals with a point"),
        ("profile = “generic-lfp”\n", "straight quotes"),
        ("\nprofile = generic-lfp", "line 2.*text in quotes"),
        ("[kafka]\ntls = True\n", "lower case"),
        ('profile = "C:\\Users\\cell.toml"\n', "single quotes"),
        ("capacity = 2", "did you mean capacity_ah"),
        ("[Input]", "did you mean input"),
        ('[input]\nTime-Unit = "s"', "did you mean time_unit"),
        ("[kafka]\nevery_s = 1", "belongs above the first table"),
        ('voltage_unit = "mV"', r"belongs under \[input\]"),
        ('[[cells]]\nmatch = "a"\n[[cells]]\nprofile = "b"', r"cells\[2\].match"),
        ('[input]\ntimezone = "Oslo"', "not a time zone"),
        ('[input.fields]\nvolts = "U"', "'volts' is not one of"),
        ("format_version = 2", "format_version"),
        ('[[cells]]\nmatch = "Größe*"'.encode("cp1252"), "Save the file as UTF-8"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ('[[mqtt.sources]]\npreset = "batmon-ha"', "set current_positive"),
        ('[[mqtt.sources]]\npreset = "venus"', "one of .*victron"),
        ('[[mqtt.sources]]\ntopic = "a/#/b"', "# comes last"),
        ('[[mqtt.sources]]\ntopic = "a/+"\nid = "{2}"', "it has 1"),
        ('[[mqtt.sources]]\npreset = "values"\ntopic = "a"', "voltage_v and current_a"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_slip_is_named(load, content, cause):
    with pytest.raises(CellwatchError, match=cause):
        load(content)


def test_flags_override_variables_which_override_the_file(load, monkeypatch):
    monkeypatch.setenv("CELLWATCH_CAPACITY_AH", "3")
    monkeypatch.setenv("CELLWATCH_PROFILE", "")
    monkeypatch.setenv("CELLWATCH_KAFKA_BROKER", "variable:1")
    monkeypatch.setenv("CELLWATCH_KAFKA_PREFIX", "2024")
    monkeypatch.setenv("CELLWATCH_KAFKA_TLS", "true")
    monkeypatch.setenv("CELLWATCH_INPUT_FIELDS", "time=ts, voltage_v=U")
    monkeypatch.setenv("CELLWATCH_MQTT_SOURCES", '[{preset = "victron"}]')
    settings = load(CLEAN, kafka__broker="flag:1", capacity_ah=None)
    assert (settings.profile, settings.capacity_ah) == ("generic-lfp", 3)
    assert (settings.kafka.broker, settings.kafka.prefix) == ("flag:1", "2024")
    assert settings.kafka.tls
    assert settings.input.fields == {"time": "ts", "voltage_v": "U"}
    assert settings.input.current_positive == "charge"
    assert settings.mqtt.sources[0].topic == "N/+/battery/+"


def test_a_bad_variable_is_blamed_and_not_the_file(load, monkeypatch):
    monkeypatch.setenv("CELLWATCH_EVERY_S", "often")
    with pytest.raises(CellwatchError, match=r"^CELLWATCH_EVERY_S: every_s"):
        load(CLEAN)


def test_a_misspelt_variable_is_pointed_out_but_those_of_kubernetes_are_not(monkeypatch, caplog):
    for name in ("BROKER", "INPUT_TIMEZOME", "PORT", "SERVICE_HOST", "WORKER_PORT", "SETTINGS"):
        monkeypatch.setenv(f"CELLWATCH_{name}", "x")
    load_settings()
    assert [message.split()[-1] for message in caplog.messages] == [
        "CELLWATCH_KAFKA_BROKER?",
        "CELLWATCH_INPUT_TIMEZONE?",
    ]


def test_a_password_from_a_variable_replaces_the_file_and_is_never_shown(load, monkeypatch):
    monkeypatch.setenv("CELLWATCH_MQTT_PASSWORD", " s3cret")
    settings = load('[mqtt]\nusername = "u"\npassword_file = "p"')
    assert settings.mqtt.password.get_secret_value() == " s3cret"
    assert "s3cret" not in repr(settings)
    for content in ("[mqtt]", "[kafka]\npassword = s3cret\n"):
        with pytest.raises(CellwatchError) as raised:
            load(content)
        assert "s3cret" not in f"{raised.value} {raised.value.__cause__}"


def test_groups_pick_profiles_by_pattern_with_paths_from_the_files_folder(load, tmp_path):
    save_profile(load_profile("generic-lco", capacity_ah=7), tmp_path / "own.toml")
    profiles = load(
        CLEAN + '[[cells]]\nmatch = "a*"\nprofile = "own.toml"\n'
        '[[cells]]\nmatch = "bus*"\nseries_cells = 16'
    ).profiles()
    assert profiles.of("a1") == load_profile("generic-lco", capacity_ah=7)
    assert profiles.of("bus1") == load_profile("generic-lfp", capacity_ah=2.5, series_cells=16)
    assert profiles.of("other") == load_profile("generic-lfp", capacity_ah=2.5)


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=3,
)


@given(VALUES)
def test_any_value_of_any_key_is_taken_or_refused_in_words(value):
    for *tables, name in keys_of(Settings, in_lists=True):
        values = {"topic": "a"} if "sources" in tables else {}
        values[name] = value
        for table in reversed(tables):
            values = {table: [values] if table in ("cells", "sources") else values}
        with contextlib.suppress(CellwatchError):
            assert isinstance(checked(Settings, values, "settings"), Settings)
