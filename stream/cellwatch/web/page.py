"""A self-contained HTML page of text, tables and charts, in the dashboard's style."""

import base64
import gzip
import html
import importlib.util
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jinja2
import orjson

from cellwatch import __version__
from cellwatch.errors import CellwatchError, file_errors
from cellwatch.verdict.words import words_script

STATIC = Path(__file__).parent / "static"
_MODULES = "page.js", "common.js", "charts.js", "packs.js"  # a report's, and all that it imports


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Badge:
    """A table entry in colour. `tone` is "ok", "warning", "critical" or "quiet"."""

    text: str
    tone: str


class Figure(str):
    """A table entry that is already formatted, and is aligned as a number."""


@dataclass(frozen=True)
class Answers:
    """A conclusion in a badge's `tone`, and under it a label and a text for each answer."""

    headline: str
    tone: str
    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Events:
    """A list with a badge, a time and a text for each, which unlike a table fits a phone."""

    title: str
    items: Sequence[tuple[Badge, str, str]]


@dataclass(frozen=True)
class Tiles:
    """A row of headline figures: label, value and a note under it."""

    items: Sequence[tuple[str, object, str]]


@dataclass(frozen=True)
class Table:
    """Floats show four figures, and None or NaN a dash."""

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    note: str = ""


@dataclass(frozen=True)
class Chart:
    """A plotly figure as a plain dict. Neighbouring charts share a row, unless wide."""

    title: str
    figure: dict[str, Any]
    wide: bool = False


@dataclass(frozen=True)
class View:
    """A part that the page's script draws from data: see `views` in static/page.js."""

    name: str
    data: Any


Block = str | Heading | Answers | Events | Tiles | Table | Chart | View


def plotly_script() -> Path:
    """The script that the plotly package ships, found without the cost of importing it."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise CellwatchError("charts need the plotly package, which is not installed")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def shown(value: object) -> str:
    """A value as a table shows it."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "\N{EN DASH}"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return f"{value:,}" if type(value) is int else str(value)


def is_date(time: float) -> bool:
    """Sample time is Unix time, or seconds from the start of a test."""
    return 3e8 < time < 1e11


def moment(time: float | None) -> str | None:
    if time is not None and is_date(time):
        return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M} UTC"
    return None if time is None else f"{time:,.0f} s"


def write_page(path: Path, title: str, blocks: Sequence[Block], *, subtitle: str = "") -> Path:
    """Write one file that needs no network. A plain string is a paragraph. Text stays text."""
    drawn = {
        str(k): _as_text(block.figure) if isinstance(block, Chart) else block.data
        for k, block in enumerate(blocks)
        if isinstance(block, Chart | View)
    }
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader([STATIC.parent / "templates", STATIC]),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(shown=shown, kind=lambda value: type(value).__name__)
    text = templates.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        blocks=blocks,
        version=__version__,
        static=_static,
        modules={name: _module_url(_static(name)) for name in _MODULES}
        | {"words.js": _module_url(words_script())},
        numeric=numeric_columns,
        data=_packed(orjson.dumps(drawn, default=lambda array: array.tolist())),
        plotly=_packed(plotly_script().read_bytes()) if drawn else "",
    )
    with file_errors(f"write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", errors="replace")
    return path


def numeric_columns(table: Table) -> list[bool]:
    return [
        any(isinstance(row[k], int | float | Figure) for row in table.rows)
        or all(row[k] is None for row in table.rows)
        for k in range(len(table.columns))
    ]


def _static(name: str) -> str:
    return (STATIC / name).read_text(encoding="utf-8")


def _module_url(script: str) -> str:
    # Nothing is relative to a data: URL, so a module asks the import map for another by bare name.
    data = script.replace(' from "./', ' from "').encode()
    return f"data:text/javascript;base64,{base64.b64encode(data).decode()}"


def _packed(data: bytes) -> str:
    # Half the size, and no text inside can close the script element that holds it.
    return base64.b64encode(gzip.compress(data, compresslevel=3, mtime=0)).decode()


def _as_text(value: Any) -> Any:
    """Plotly reads tags, links among them, in every label. Escaped, they show as typed."""
    if isinstance(value, str):
        return html.escape(value, quote=False)
    if isinstance(value, dict):
        return {k: v if k == "hovertemplate" else _as_text(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    return value
