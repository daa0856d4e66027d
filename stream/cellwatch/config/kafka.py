"""The [kafka] and [worker] tables of the settings."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from cellwatch.config.choices import Choices
from cellwatch.config.credentials import Credentials
from cellwatch.model.section import Section

Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"]

LEAST_MESSAGE_BYTES = 50_000  # a cell's saved state must fit in one

_PAIR = r"[A-Za-z]+=[!-+\--~]+"
_NEEDS_OAUTH = ("token_url", "token_file", "sasl_extensions")


def split_address(address: str) -> tuple[str, int]:
    """HOST:PORT, or [IPv6]:PORT, as its two parts."""
    host, _, port = address.strip().rpartition(":")
    if not host or "/" in host or "@" in host or not port.isdecimal() or int(port) > 65535:
        raise ValueError("an address is HOST:PORT, such as 127.0.0.1:9092")
    return host.strip("[]"), int(port)


def _address(address: str) -> str:
    split_address(address)
    return address


Address = Annotated[str, AfterValidator(_address)]


class KafkaSettings(Credentials, Choices):
    """Where the broker is and how to use it."""

    broker: str = Field(default="127.0.0.1:9092", description="HOST:PORT, or several with commas.")
    prefix: str = Field(
        default="cellwatch",
        pattern=r"^[A-Za-z0-9._-]{1,200}$",
        description="Starts every topic's name, and names the workers' group.",
    )
    partitions: int = Field(
        default=6, ge=1, description="Of the telemetry topic, if it has to be made."
    )
    replication: int | None = Field(
        default=None,
        ge=1,
        description="Of new topics. By default 3, or the number of brokers if fewer.",
    )
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "none"
    connect_s: float = Field(
        default=10.0, gt=0, description="How long to try the broker at the start."
    )
    max_message_bytes: int | None = Field(
        default=None, ge=LEAST_MESSAGE_BYTES, description="If the brokers do not tell theirs."
    )
    sasl: Mechanism | None = None
    token_url: str | None = Field(default=None, pattern=r"^https?://[^\s/@]+(/\S*)?$")
    token_scope: str | None = None
    token_audience: str | None = None
    token_file: Path | None = None
    sasl_extensions: str | None = Field(default=None, pattern=rf"^{_PAIR}(, ?{_PAIR})*$")
    aws_region: str | None = Field(default=None, pattern=r"^[a-z0-9-]+$")

    @field_validator("broker")
    @classmethod
    def _addresses(cls, broker: str) -> str:
        for address in broker.split(","):
            split_address(address)
        return broker.replace(" ", "")

    @model_validator(mode="after")
    def _whole_credentials(self) -> Self:
        secret = self.password or self.password_file
        if not self.sasl and (self.username or secret):
            raise ValueError("a username or password needs sasl, to name the mechanism")
        if self.token_url and not (self.username and secret):
            raise ValueError(
                "token_url needs the client's id as username, and its secret as password"
            )
        if self.token_file or self.sasl == "AWS_MSK_IAM":
            if self.username:
                raise ValueError("token_file and AWS_MSK_IAM take no username or password")
        elif self.sasl not in (None, "OAUTHBEARER") and not (self.username and secret):
            raise ValueError("sasl needs a username, and a password or a password_file")
        return self

    @model_validator(mode="after")
    def _one_source_of_tokens(self) -> Self:
        given = [name for name in _NEEDS_OAUTH if getattr(self, name)]
        if given and self.sasl != "OAUTHBEARER":
            raise ValueError(f'{given[0]} needs sasl = "OAUTHBEARER"')
        if self.sasl == "OAUTHBEARER" and bool(self.token_url) == bool(self.token_file):
            raise ValueError("OAUTHBEARER needs either token_url or token_file")
        if (self.token_scope or self.token_audience) and not self.token_url:
            raise ValueError("token_scope and token_audience need token_url")
        if (self.sasl == "AWS_MSK_IAM") != bool(self.aws_region):
            raise ValueError('sasl = "AWS_MSK_IAM" and aws_region go together')
        if self.aws_region and not self.tls:
            raise ValueError("AWS_MSK_IAM needs tls = true")
        return self

    def topic(self, name: str) -> str:
        return f"{self.prefix}.{name}"


class WorkerSettings(Section):
    """How a worker runs. None of it changes an estimate."""

    http: Address | None = Field(default=None, description="HOST:PORT of /metrics and /health.")
    checkpoint_s: float = Field(
        default=30.0, gt=0, le=3600, description="Most time between checkpoints."
    )
    session_s: float = Field(
        default=10.0, ge=1, le=300, description="Until a dead worker is replaced."
    )
    stall_s: float = Field(
        default=120.0, ge=4, description="A worker that is stuck this long exits."
    )
    silent_s: float = Field(
        default=900.0, gt=0, description="A cell not heard for this long is silent."
    )
    retire_s: float | None = Field(
        default=None, gt=0, description="Forget a cell silent for this long."
    )
