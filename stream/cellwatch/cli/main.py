"""The `cellwatch` command."""

import importlib
import io
import os
import sys
from typing import Annotated

import typer

from cellwatch import __version__
from cellwatch.cli.options import expanded
from cellwatch.errors import CellwatchError

# Each command is the function of its name in the module of its name.
COMMANDS = {
    "Try it": ("demo", "simulate", "broker"),
    "One site": ("serve", "move"),
    "Live": ("worker", "dashboard", "notify", "bridge", "publish", "record"),
    "The cluster": ("doctor", "repartition"),
    "Recordings": ("inspect", "replay", "calibrate", "train", "validate", "sensitivity"),
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cellwatch {__version__}")
        raise typer.Exit


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def cellwatch(
        version: Annotated[
            bool, typer.Option("--version", callback=_print_version, help="Show the version.")
        ] = False,
    ) -> None:
        """Charge, core temperature, end of discharge and end of life for every cell in a fleet."""

    for panel, names in COMMANDS.items():
        for name in names:
            module = importlib.import_module(f"cellwatch.cli.{name}")
            app.command(rich_help_panel=panel)(expanded(getattr(module, name)))
    return app


def main() -> None:
    # The matrices here are small, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a recording's names may be in any script
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="cellwatch")
    except CellwatchError as error:
        print(f"cellwatch: {error}", file=sys.stderr)
        sys.exit(2)
