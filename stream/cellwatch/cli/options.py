"""Options that several commands share. None means "not given": the settings then decide."""

import functools
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from cellwatch.config.settings import Settings

Files = Annotated[list[Path], Argument(metavar="FILE...", help="Recordings, in any known format.")]
SettingsFile = Annotated[
    Path | None, Option("--settings", envvar="CELLWATCH_SETTINGS", help="A TOML settings file.")
]
Broker = Annotated[str | None, Option(metavar="HOST:PORT", help="The Kafka broker.")]
Every = Annotated[
    float | None,
    Option(
        metavar="S",
        help="One record a pack and a cell per S seconds; 0 is every sample. "
        "The default is 10, and less often for a pack's cells.",
    ),
]

Columns = Annotated[
    str | None,
    Option(
        metavar="OURS=THEIRS,...",
        help="Column names of an unknown format, such as time=Seconds,voltage_v=U,current_a=I.",
    ),
]

GROUP: Any = None  # the default of a parameter that `expanded` fills in

_PROFILES = (
    "generic-lfp, generic-nmc (default), generic-nca, generic-lmo, generic-lco, generic-sodium, "
    "a123-26650, or a file."
)
_option = functools.partial(Option, rich_help_panel="Cell")


@dataclass
class Config:
    """The settings file. A subclass's fields are flags for the settings of the same name."""

    settings_file: SettingsFile = None

    def flags(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "settings_file"}

    def load(self, **others: Any) -> "Settings":
        """`others` are the command's own flags, as `load_settings` takes them."""
        from cellwatch.config.settings import load_settings

        return load_settings(self.settings_file, **others, **self.flags())


@dataclass
class CellConfig(Config):
    profile: Annotated[str | None, _option(metavar="NAME_OR_FILE", help=_PROFILES)] = None
    capacity_ah: Annotated[float | None, _option(help="Capacity of a new cell.")] = None
    cutoff_v: Annotated[float | None, _option(help="Cell voltage that ends a discharge.")] = None
    eol_fraction: Annotated[float | None, _option(help="Share of capacity that ends life.")] = None
    series_cells: Annotated[int | None, _option(help="Cells in series behind the voltage.")] = None
    full_v: Annotated[float | None, _option(help="Cell voltage that ends a charge.")] = None
    max_discharge_a: Annotated[float | None, _option(help="The battery's current limit.")] = None


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer a dataclass's fields as options, in place of the parameter that gets them."""
    shown: list[Parameter] = []
    groups: dict[str, Any] = {}
    for own in signature(command).parameters.values():
        if is_dataclass(own.annotation):
            groups[own.name] = own.annotation
        shown += signature(groups[own.name]).parameters.values() if own.name in groups else [own]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{key: given.pop(key) for key in signature(group).parameters})
        command(**given)

    run.__signature__ = Signature(shown)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return run
