"""The [mqtt] table of the settings. Each kind of gateway has defaults in mqtt_presets.toml."""

import re
import ssl
import tomllib
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from cellwatch.config.certificate import expect
from cellwatch.config.credentials import Credentials
from cellwatch.config.input import BMS_FIELDS, Dialect
from cellwatch.config.kafka import split_address

_PRESETS_FILE = Path(__file__).with_name("mqtt_presets.toml")
PRESETS: dict[str, dict[str, Any]] = tomllib.loads(_PRESETS_FILE.read_text(encoding="utf-8"))
TOPIC_FILTER = re.compile(r"(?:(?:\+|[^+#/\x00]*)/)*(?:\+|#|[^+#/\x00]*)")
PLACEHOLDER = re.compile(r"\{(\d{1,3})\}")
METRIC_JOIN_S = 1.0  # for the parts of one Modbus poll, which Telegraf sends back to back
_KEEP_UNEXPIRING_S = 3600  # what is older comes back from the broker, which has it retained


class Source(Dialect):
    """One kind of gateway. What is not given comes from its preset."""

    preset: str = "json"
    topic: str = Field(min_length=1, max_length=1000)
    id: str | None = Field(default=None, min_length=1)
    id_tags: list[str] = Field(default_factory=list)
    exclude: list[str] = Field(default_factory=list)
    per_cell: bool | None = None
    power_field: str | None = Field(default=None, min_length=1)
    join_s: float | None = Field(default=None, gt=0, le=600)
    wait_s: float = Field(default=0, ge=0, le=600)
    expire_s: float = Field(default=0, ge=0, le=86_400)
    heartbeat: str = Field(default="", pattern=r"^[^+#\x00]*$", max_length=1000)

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        name = given.get("preset", "json")
        if not isinstance(name, str) or name not in PRESETS:
            raise ValueError(f"preset must be one of {', '.join(PRESETS)}")
        preset = PRESETS[name]
        if "join_s" not in preset and given.keys() & {"join_s", "wait_s", "expire_s", "heartbeat"}:
            raise ValueError(
                "heartbeat, join_s, wait_s and expire_s are for one value a topic: "
                'preset = "values"'
            )
        if "join_s" in preset and "power_field" in given:
            raise ValueError("power_field is for a gateway that sends a reading in one message")
        if "id_tags" not in preset and "id_tags" in given:
            raise ValueError('id_tags is for preset = "telegraf"')
        if "id" in given:  # which is then the whole id, unless tags are asked for too
            preset = preset | {"id_tags": []}
        fields = cls._from_pairs(given.get("fields", {}))
        if isinstance(fields, dict):
            fields = preset.get("fields", {}) | fields
            if "join_s" in preset:  # an empty name leaves a BMS's figure unread
                fields = {k: name for k, name in fields.items() if name or k not in BMS_FIELDS}
        return preset | given | {"fields": fields}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not TOPIC_FILTER.fullmatch(self.topic):
            raise ValueError("in a topic, + and # each stand for a whole level, and # comes last")
        wildcards = self.topic.count("+") + self.topic.count("#")
        if self.id and (
            "{" in PLACEHOLDER.sub("", self.id)
            or not all(1 <= int(n) <= wildcards for n in PLACEHOLDER.findall(self.id))
        ):
            raise ValueError(f"in id, {{1}} is the topic's first wildcard; it has {wildcards}")
        if self.preset == "batmon-ha" and self.current_positive == "auto":
            raise ValueError(
                'set current_positive: "charge" if batmon-ha has invert_current on, '
                'as it has by default, else "discharge"'
            )
        if self.join_s is not None:
            self._check_values()
        return self

    def _check_values(self) -> None:
        if self.topic.endswith(("#", "/")):
            raise ValueError("topic must name the device alone; the fields are topics below it")
        if 0 < self.expire_s <= (self.join_s or 0):
            raise ValueError("expire_s must be longer than join_s, or 0 for never")
        if "current_a" not in self.fields or self.voltage_field() not in self.fields:
            raise ValueError(f"fields must name the topics of {self.voltage_field()} and current_a")
        for field, below in self.fields.items():
            if field in ("cell_id", "pack_id") or not below or set(below) & set("+#\x00"):
                raise ValueError(f"fields.{field} cannot be a topic of values")

    def is_undecided(self) -> bool:
        """Some devices of a Venus send cells, and others do not. `serve` decides for each."""
        return self.preset == "victron" and self.per_cell is None

    def voltage_field(self) -> str:
        if self.is_undecided():
            return "voltage_v"
        per_cell = "cell_voltages_v" in self.fields if self.per_cell is None else self.per_cell
        return "cell_voltages_v" if per_cell else "voltage_v"

    def excludes(self, device: str) -> bool:
        return any(fnmatchcase(device, pattern) for pattern in self.exclude)

    def keep_s(self) -> float:
        """How long a message that has been dealt with is needed to go on after a restart."""
        if self.join_s is None:
            return 2 * METRIC_JOIN_S if self.preset == "telegraf" else 0
        return (self.expire_s or _KEEP_UNEXPIRING_S) + self.join_s + self.wait_s


class MqttSettings(Credentials):
    """Where the bridge listens."""

    broker: str = "127.0.0.1:1883"
    client_id: str | None = Field(default=None, min_length=1, max_length=200)
    fingerprint: str | None = None
    server_name: str | None = Field(default=None, pattern=r"^[A-Za-z0-9:][A-Za-z0-9._:-]{0,252}$")
    sources: list[Source] = Field(default_factory=list)
    spool_file: Path | None = None
    max_spool_bytes: int = Field(default=1 << 30, ge=1024)

    @field_validator("broker")
    @classmethod
    def _address(cls, broker: str) -> str:
        try:
            if split_address(broker)[1]:
                return broker
        except ValueError:
            pass
        raise ValueError("an address is HOST:PORT, such as 127.0.0.1:1883")

    @field_validator("fingerprint")
    @classmethod
    def _sha256(cls, given: str | None) -> str | None:
        """As openssl, a browser or our own message shows it."""
        if given is None:
            return None
        digits = re.sub(r"[\s:]", "", given.rpartition("=")[2].lower()).removeprefix("sha256")
        if not re.fullmatch(r"[0-9a-f]{64}", digits):
            raise ValueError("give the certificate's SHA-256, which is 64 hexadecimal digits")
        return digits

    @model_validator(mode="after")
    def _one_trust(self) -> Self:
        if not self.tls and (self.fingerprint or self.server_name):
            raise ValueError("fingerprint and server_name need tls = true")
        if self.fingerprint and self.ca_file:
            raise ValueError("give fingerprint or ca_file, not both")
        return self

    def tls_context(self, table: str) -> ssl.SSLContext:
        return expect(super().tls_context(table), self.server_name, self.fingerprint)
