"""The `cellwatch` command."""

import importlib.util
import os
import sys

import typer

from cellwatch.errors import CellwatchError

# Each command is the function of its name in the module of its name.
COMMANDS = {
    "Try it": ("demo", "simulate", "broker"),
    "Live": ("worker", "dashboard", "bridge", "publish", "record"),
    "Recordings": ("replay", "calibrate", "train", "validate", "sensitivity"),
}


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def cellwatch() -> None:
        """Charge, core temperature, end of discharge and end of life for every cell in a fleet."""

    for panel, names in COMMANDS.items():
        for name in names:
            if importlib.util.find_spec(f"cellwatch.cli.{name}"):
                module = importlib.import_module(f"cellwatch.cli.{name}")
                app.command(rich_help_panel=panel)(getattr(module, name))
    return app


def main() -> None:
    # The matrices here are small, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        build_app()(prog_name="cellwatch")
    except CellwatchError as error:
        print(f"cellwatch: {error}", file=sys.stderr)
        sys.exit(2)
