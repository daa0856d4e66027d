"""Public battery data, which is not part of the project."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("CELLWATCH_TEST_DATA", ROOT.parent / "shared" / "data"))


def lacking(reason):
    """Skip a test that cannot run on this machine. In CI that is a failure."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def public(name):
    path = DATA / name
    if not path.exists():
        lacking(f"needs the public data file {name}: set CELLWATCH_TEST_DATA to its folder")
    return path
