"""`cellwatch calibrate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from cellwatch.cli import options
from cellwatch.cli.understood import saying_what_was_read


def calibrate(
    files: options.Files,
    out: Annotated[Path, Option(metavar="PROFILE.toml", help="The profile to write.")],
    columns: options.Columns = None,
    config: options.CellConfig = options.GROUP,
) -> None:
    """Fit a profile to tests of your cell, or to an ordinary recording of a pack."""
    from rich.console import Console

    from cellwatch.cli.progress import progress_bar
    from cellwatch.config.profiles import builtin_names, save_profile
    from cellwatch.lab.calibrate.files import calibrate_files
    from cellwatch.web.page import write_page
    from cellwatch.web.terminal import terminal_table, terminal_text

    settings = config.load(input__columns=columns)
    base = settings.load()
    with saying_what_was_read(), progress_bar("Calibrating") as progress:
        result = calibrate_files(files, settings.input, base, progress)
    name = out.stem if base.name in builtin_names() else base.name
    save_profile(result.profile.model_copy(update={"name": name}), out)
    page = out.with_name(f"{out.stem}-calibration.html")
    write_page(page, "Calibration", result.page, subtitle=name)

    console = Console(highlight=False)
    console.print(terminal_table(result.table))
    for title, lines in ("Fitted", result.fitted), ("The data could not show", result.doubts):
        if lines:
            console.print("\n- ".join([f"\n{title}:", *lines]), markup=False, soft_wrap=True)
    console.print("\nProfile:", terminal_text(str(out)), soft_wrap=True)
    console.print("Plots:", terminal_text(str(page)), soft_wrap=True)
