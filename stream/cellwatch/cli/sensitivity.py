"""`cellwatch sensitivity`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellwatch.cli import options
from cellwatch.cli.understood import saying_what_was_read


def sensitivity(
    files: Annotated[
        list[Path] | None, Argument(metavar="[FILE...]", help="Recordings; simulated if none.")
    ] = None,
    out: Annotated[Path, Option(metavar="PAGE.html", help="The plots.")] = Path("sensitivity.html"),
    columns: options.Columns = None,
    config: options.CellConfig = options.GROUP,
) -> None:
    """Show how SOC error and life move with capacity, OCV error, temperature and the OCV gain."""
    from rich.console import Console

    from cellwatch.cli.progress import progress_bar
    from cellwatch.lab.sensitivity import recorded, simulated, study
    from cellwatch.lab.sensitivity_report import table, write_report
    from cellwatch.web.terminal import terminal_table

    settings = config.load(input__columns=columns)
    chosen = settings.load()
    with saying_what_was_read(), progress_bar("Varying") as progress:
        pieces = recorded(files, settings.input, progress) if files else simulated(chosen)
        found = study(pieces, chosen)
    Console().print(terminal_table(table(found)))
    source = ", ".join(path.name for path in files[:3]) if files else "simulated cells"
    print(f"Plots: {write_report(out, found, f'{chosen.name}, on {source}')}")
