"""The option of every command that reads recordings."""

from typing import Annotated

from typer import Option

Columns = Annotated[
    str | None,
    Option(
        metavar="OURS=THEIRS,...",
        help="Column names of an unknown format, such as time=Seconds,voltage_v=U,current_a=I.",
    ),
]
