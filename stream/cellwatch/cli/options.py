"""Options that several commands share. None means "not given": the settings then decide."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_CELL = "Cell"

Files = Annotated[list[Path], Argument(metavar="FILE...", help="Recordings, in any known format.")]
SettingsFile = Annotated[
    Path | None, Option("--settings", envvar="CELLWATCH_SETTINGS", help="A TOML settings file.")
]
Broker = Annotated[str | None, Option(metavar="HOST:PORT", help="The Kafka broker.")]
Every = Annotated[
    float | None,
    Option(metavar="S", help="One estimate a cell per S seconds (default 10; 0 is every sample)."),
]
ProfileName = Annotated[
    str | None,
    Option(
        "--profile",
        metavar="NAME_OR_FILE",
        help="generic-lfp, generic-nmc (default), generic-nca, generic-lco, a123-26650, or a file.",
        rich_help_panel=_CELL,
    ),
]
CapacityAh = Annotated[float | None, Option(help="Capacity of a new cell.", rich_help_panel=_CELL)]
CutoffV = Annotated[
    float | None, Option(help="Cell voltage that ends a discharge.", rich_help_panel=_CELL)
]
EolFraction = Annotated[
    float | None, Option(help="Share of capacity that ends life.", rich_help_panel=_CELL)
]
SeriesCells = Annotated[
    int | None, Option(help="Cells in series behind the voltage.", rich_help_panel=_CELL)
]
