"""The [notify] and [home_assistant] tables of the settings, and silences."""

from typing import Any, Literal, NamedTuple

from pydantic import Field, SecretStr, field_validator

from cellwatch.config.credentials import Credentials
from cellwatch.config.kafka import Address
from cellwatch.model.section import Section


class Route(Section):
    """Where messages go, and which."""

    url: SecretStr
    severity: Literal["warning", "critical"] = "warning"
    match: str = "*"


class Silence(NamedTuple):
    """No messages of this kind of alert, or of any if `kind` is empty, until this Unix time."""

    id: str  # of a pack, which covers its cells, or of a cell; or a shell-style pattern of such ids
    kind: str
    until: float


class NotifySettings(Section):
    """Messages to people."""

    urls: list[SecretStr] = Field(default_factory=list)
    routes: list[Route] = Field(default_factory=list)
    site: str | None = Field(default=None, min_length=1, max_length=60)
    link: str | None = None
    gather_s: float = Field(default=5.0, ge=0, le=3600)
    digest_s: float = Field(default=60.0, gt=0, le=86_400)
    history_s: float = Field(default=3600.0, gt=0)

    @field_validator("urls", mode="before")
    @classmethod
    def _from_words(cls, urls: Any) -> Any:
        return urls.split() if isinstance(urls, str) else urls

    @field_validator("link")
    @classmethod
    def _web_address(cls, link: str | None) -> str | None:
        if link is not None and not link.startswith(("http://", "https://")):
            raise ValueError("give the address of the pages, such as http://shed.local:8050")
        return link

    def all_routes(self) -> list[Route]:
        return [*(Route(url=url) for url in self.urls), *self.routes]


class HomeAssistantSettings(Credentials):
    """Each pack's answers over MQTT. With no broker, [mqtt] gives it and its credentials."""

    enabled: bool = False
    broker: Address | None = None
    discovery_prefix: str = Field(default="homeassistant", pattern=r"^[^+#\x00]{1,200}$")
    node: str = Field(default="cellwatch", pattern=r"^[A-Za-z0-9_-]{1,60}$")
