"""Reading a TOML file into a checked model."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from cellwatch.config.text import marked_encoding
from cellwatch.errors import CellwatchError, file_errors

M = TypeVar("M", bound=BaseModel)
Place = tuple[str | int, ...]

_MAX_BYTES = 1 << 26
_SLIPS = (
    (r"[\u2018\u2019\u201c-\u201e]", "use straight quotes"),
    (r"[\xa0\u200b\u202f]", "it holds an invisible character, such as a no-break space"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"=\s*(True|TRUE|False|FALSE)\b", "write true and false in lower case"),
    (r'=\s*"[^"]*\\', "put a path with backslashes in single quotes"),
    (r"=\s*(?!true|false)[A-Za-z/]", "put text in quotes"),
)


def read_toml(path: Path) -> dict[str, Any]:
    with file_errors(f"read {path}"):
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES)
        # A legacy code page does no harm in a comment.
        text = content.decode(marked_encoding(content) or "utf-8", "replace")
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise CellwatchError(f"{path} is not valid TOML: {error}{_slip(text, error)}") from error
    for place, value in _leaves(values):
        if isinstance(value, str) and "\ufffd" in value + _dotted(place):
            raise CellwatchError(f"{path}: {_dotted(place)} is not UTF-8. Save the file as UTF-8")
    return values


def _slip(text: str, error: Exception) -> str:
    """The likely cause. The line itself is not shown, since it may hold a password."""
    at = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(at[1]) - 1] if at else text.rpartition("\n")[2]
    return next((f"; {advice}" for slip, advice in _SLIPS if re.search(slip, line[:1000])), "")


def _leaves(values: dict[str, Any]) -> Iterator[tuple[Place, Any]]:
    pending: list[tuple[Place, Any]] = [((), values)]
    while pending:
        place, value = pending.pop()
        if isinstance(value, dict | list):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            pending += [((*place, key), item) for key, item in items]
        else:
            yield place, value


def checked(
    model: type[M], values: dict[str, Any], where: object, origins: Mapping[Place, str] = {}
) -> M:
    """Build a model, or say which keys are wrong: of `where`, unless `origins` has them."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults: dict[str, list[str]] = {}
        for fault in error.errors()[:5]:
            place, problem = fault["loc"], fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "extra_forbidden":
                problem = "no such key" + _suggestion(model, place)
            origin = origins.get(place[:2], str(where))
            faults.setdefault(origin, []).append(f"{_dotted(place)}: {problem}".lstrip(": "))
        lines = (f"{origin}: {'; '.join(found)}" for origin, found in faults.items())
        # Not chained: pydantic's error quotes the values, passwords among them.
        raise CellwatchError("; ".join(lines)) from None


def keys_of(model: type[BaseModel], *, in_lists: bool = False) -> Iterator[tuple[str, ...]]:
    """Every key that holds a value, as its path through the tables."""
    for attribute, field in model.model_fields.items():
        name = field.serialization_alias or attribute
        kinds = (field.annotation, *(get_args(field.annotation) if in_lists else ()))
        tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        if tables:
            yield from ((name, *rest) for rest in keys_of(tables[0], in_lists=in_lists))
        else:
            yield (name,)


def _suggestion(model: type[BaseModel], place: Place) -> str:
    """The nearest key in the same table, or else the same key in another."""
    *table, name = (part for part in place if isinstance(part, str))
    name = name.lower().replace("-", "_")
    keys = list(keys_of(model, in_lists=True))
    beside = {key[len(table)] for key in keys if list(key[:-1][: len(table)]) == table}
    elsewhere = [key for key in keys if key[-1] == name and name not in beside]
    if elsewhere:
        homes = (
            f"under [{_dotted(k[:-1])}]" if k[1:] else "above the first table" for k in elsewhere
        )
        return f" here; it belongs {' or '.join(homes)}"
    near = get_close_matches(name, sorted(beside), 1)
    return f"; did you mean {near[0]}?" if near else ""


def _dotted(place: Place) -> str:
    text = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)
    return "".join(c if c.isprintable() else "?" for c in text[1:200])
