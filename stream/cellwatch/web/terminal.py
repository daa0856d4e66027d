"""A page's tables, in a terminal."""

import rich.box
import rich.table
from rich.text import Text

from cellwatch.web.page import Badge, Table, numeric_columns, shown

_COLOURS = {"ok": "green", "warning": "yellow", "critical": "red", "quiet": "dim"}


def terminal_text(value: object) -> Text:
    """Never read as markup, and with no control character left in it."""
    text = value.text if isinstance(value, Badge) else shown(value)
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return Text(text, _COLOURS[value.tone] if isinstance(value, Badge) else "")


def terminal_table(table: Table) -> rich.table.Table:
    made = rich.table.Table(
        title=terminal_text(table.title),
        caption=terminal_text(table.note),
        title_justify="left",
        caption_justify="left",
        box=rich.box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for name, numeric in zip(table.columns, numeric_columns(table), strict=True):
        # Headings wrap at spaces, which keeps a table of eight columns inside 80.
        width = max(8, *map(len, name.split())) if numeric else None
        made.add_column(name, justify="right" if numeric else "left", max_width=width)
    for row in table.rows:
        made.add_row(*map(terminal_text, row))
    return made
