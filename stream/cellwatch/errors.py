"""The one exception that is meant for users."""

from collections.abc import Iterator
from contextlib import contextmanager


class CellwatchError(Exception):
    """Something the user can put right. The message names the cause, and the fix if known."""


@contextmanager
def file_errors(doing: str) -> Iterator[None]:
    """Turn the system's refusal into a message. `doing` is such as "read cells.toml"."""
    try:
        yield
    except OSError as error:
        raise CellwatchError(f"cannot {doing}: {error.strerror or error}") from error
