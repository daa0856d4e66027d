"""Charge, core temperature, end of discharge and end of life for every cell in a fleet.

The names in `__all__` are the Python interface, which later releases keep. The modules are not.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cellwatch.api import Monitor, Records
    from cellwatch.config.profiles import load_profile
    from cellwatch.errors import CellwatchError
    from cellwatch.model.profile import Profile

__version__ = "0.2.0"
__all__ = ["CellwatchError", "Monitor", "Profile", "Records", "load_profile"]

_MODULES = {
    "CellwatchError": "errors",
    "Monitor": "api",
    "Profile": "model.profile",
    "Records": "api",
    "load_profile": "config.profiles",
}


def __getattr__(name: str) -> object:
    # On first use, so that `cellwatch --help` need not import numba.
    if name not in _MODULES:
        raise AttributeError(f"module 'cellwatch' has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(f"cellwatch.{_MODULES[name]}"), name)
    except AttributeError as error:  # which Python would take for a missing name, and hide
        raise ImportError(f"cellwatch.{name} failed to load: {error}") from error
