"""`cellwatch validate`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from cellwatch.cli import options
from cellwatch.cli.understood import saying_what_was_read

_LIMIT = "NAME=VALUE"


def validate(
    files: options.Files,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where report.html and scores.json go.")
    ] = Path("validation"),
    at_most: Annotated[
        list[str] | None,
        Option("--max", metavar=_LIMIT, help="An upper limit, such as eod.mean_error_pct=2."),
    ] = None,
    at_least: Annotated[
        list[str] | None,
        Option("--min", metavar=_LIMIT, help="A lower limit, such as eod.inside_band_pct=80."),
    ] = None,
    columns: options.Columns = None,
    config: options.CellConfig = options.GROUP,
) -> None:
    """Score the forecasts on a recording against what happened. Exits 1 if a limit fails."""
    from rich.console import Console

    from cellwatch.cli.progress import progress_bar
    from cellwatch.lab import validate as lab
    from cellwatch.lab.hindsight.report import score_table
    from cellwatch.web.terminal import terminal_table, terminal_text

    limits = [lab.Limit.parse(text, True) for text in at_most or ()]
    limits += [lab.Limit.parse(text, False) for text in at_least or ()]
    settings = config.load(input__columns=columns)
    with saying_what_was_read(), progress_bar("Validating") as progress:
        result = lab.validate(files, settings, limits, out, progress)
    console = Console(highlight=False)
    for key, score in result.scores.items():
        if score.methods:
            console.print(terminal_table(score_table(key, score)), "")
    for key, score in result.scores.items():
        if not score.methods:
            console.print(f"Not scored, {key}: {score.note}")
    if result.rejected:
        console.print(f"Rejected input: {result.rejected:,}. The report gives the reasons.")
    if limits:
        console.print("", terminal_table(result.limits))
    console.print("\nReport:", terminal_text(str(result.report)), soft_wrap=True)
    if not result.held:
        raise Exit(1)
