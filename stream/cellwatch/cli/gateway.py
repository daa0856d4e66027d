"""The flags that describe one MQTT gateway, for `bridge` and `serve`."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

from typer import Option

from cellwatch.errors import CellwatchError

_PANEL = "A gateway on MQTT"


def _flag(metavar: str, about: str) -> Any:
    return Option(metavar=metavar, help=about, rich_help_panel=_PANEL)


@dataclass
class Gateway:
    mqtt: Annotated[str | None, _flag("HOST:PORT", "The MQTT broker (default 127.0.0.1:1883).")] = (
        None
    )
    preset: Annotated[
        str | None, _flag("NAME", "json, telegraf, victron, dbus-mqtt-battery, batmon-ha or ovms.")
    ] = None
    topic: Annotated[str | None, _flag("FILTER", "The devices' topic, such as batteries/+.")] = None
    current_positive: Annotated[
        str | None, _flag("charge|discharge", "What a positive current means.")
    ] = None
    exclude: Annotated[list[str] | None, _flag("PATTERN", "Ids to leave out. May be repeated.")] = (
        None
    )

    def flags(self) -> dict[str, Any]:
        """As `load_settings` takes them. Without a source, those of the settings stand."""
        if (self.current_positive or self.exclude) and not (self.preset or self.topic):
            raise CellwatchError("--current-positive and --exclude go with --preset or --topic")
        source = {key: value for key, value in asdict(self).items() if value and key != "mqtt"}
        return {"mqtt__broker": self.mqtt, "mqtt__sources": [source] if source else None}
