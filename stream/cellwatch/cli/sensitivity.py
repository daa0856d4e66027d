"""`cellwatch sensitivity`."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellwatch.cli import options
from cellwatch.cli.columns import Columns
from cellwatch.cli.understood import saying_what_was_read

if TYPE_CHECKING:
    from cellwatch.config.input import InputSettings
    from cellwatch.lab.sensitivity import Piece


@options.with_cell
def sensitivity(
    files: Annotated[
        list[Path] | None, Argument(metavar="[FILE...]", help="Recordings; simulated if none.")
    ] = None,
    out: Annotated[Path, Option(metavar="PAGE.html", help="The plots.")] = Path("sensitivity.html"),
    columns: Columns = None,
    settings_file: options.SettingsFile = None,
    *,
    cell: options.Cell,
) -> None:
    """Show how SOC error and life move with capacity, OCV error, temperature and the OCV gain."""
    from rich.console import Console

    from cellwatch.cli.progress import progress_bar
    from cellwatch.config.settings import load_settings
    from cellwatch.lab.sensitivity import simulated, study
    from cellwatch.lab.sensitivity_report import table, write_report
    from cellwatch.web.terminal import terminal_table

    settings = load_settings(settings_file, input__columns=columns, **cell)
    chosen = settings.load()
    with saying_what_was_read(), progress_bar("Varying") as progress:
        pieces = _recorded(files, settings.input, progress) if files else simulated(chosen)
        found = study(pieces, chosen)
    Console().print(terminal_table(table(found)))
    source = ", ".join(path.name for path in files[:3]) if files else "simulated cells"
    print(f"Plots: {write_report(out, found, f'{chosen.name}, on {source}')}")


def _recorded(
    files: list[Path], settings: "InputSettings", progress: Callable[[float], None]
) -> Iterator["Piece"]:
    import numpy as np

    from cellwatch.lab.sensitivity import Piece
    from cellwatch.sources.files.read import read_files

    for batch in read_files(files, settings, extra=("reference_soc",)):
        unknown = np.full(len(batch.readings), np.nan)
        yield Piece(batch.readings, batch.extra.get("reference_soc", unknown), batch.cycles)
        progress(batch.done)
