"""Reading a TOML file into a checked model."""

import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from cellwatch.errors import CellwatchError

M = TypeVar("M", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise CellwatchError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise CellwatchError(f"{path} is not valid TOML: {error}") from error


def checked(model: type[M], values: dict[str, Any], where: object) -> M:
    """Build a model, or say which keys of `where` are wrong."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()[:5])
        raise CellwatchError(f"{where}: " + "; ".join(f.lstrip(": ") for f in faults)) from error
