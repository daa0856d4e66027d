"""The decorators for compiled code, and where the machine code is cached."""

import contextlib
import functools
import gc
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.extending import register_jitable

from cellwatch.compiler import kernel_options

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
config: Any = numba.config
_SHARED = ("model", "alerts")  # kernels in any subpackage may call into these
_ALSO = {"pack": ("fast",)}  # and those of a pack use the cells' guard
_SOURCES = (".py", ".toml")  # tables in data files are compiled in as constants


def cache_home() -> Path:
    """Where cellwatch keeps what it can rebuild."""
    return Path(os.environ.get("CELLWATCH_CACHE_DIR") or platformdirs.user_cache_dir("cellwatch"))


@functools.cache
def _cache_dir(subpackage: str) -> str:
    # numba notices a change to a kernel's own file but not to the files of its callees, and
    # would run stale code after an upgrade. A folder named after all their sources cannot.
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    for name in sorted({subpackage, *_SHARED, *_ALSO.get(subpackage, ())}):
        for path in sorted((_PACKAGE / name).rglob("*")):
            if path.suffix in _SOURCES:
                digest.update(path.read_bytes())
    folder = cache_home() / "kernels" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return tempfile.mkdtemp(prefix="cellwatch-kernels-")  # compile on every start
    return str(folder)


def compiled_mark(*subpackages: str) -> Path | None:
    """A file by which to remember that their kernels are cached. None if there is no cache."""
    folders = [Path(_cache_dir(name)) for name in subpackages]
    if not all(folder.is_relative_to(cache_home()) for folder in folders):
        return None
    digest = hashlib.sha256(repr((_PACKAGE, folders)).encode(errors="replace"))
    return folders[0] / f"compiled-{digest.hexdigest()[:16]}"


def kernel(function: F) -> F:
    """Let compiled code call a function. From Python it stays plain Python, and easy to debug.

    Compiled, it cannot allocate, which spares it reference counting, and division by zero is inf.
    """
    return cast(F, register_jitable(error_model="numpy", _nrt=False, **kernel_options())(function))


def entry(function: F) -> F:
    """Compile a function that Python calls, and cache it with all the kernels it uses."""
    if config.DISABLE_JIT:
        return cast(F, _interpreted(function))
    before = config.CACHE_DIR
    config.CACHE_DIR = _cache_dir(function.__module__.split(".")[1])
    try:
        compiled = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    finally:
        config.CACHE_DIR = before
    compiled.compile = _not_collecting()(compiled.compile)  # type: ignore[method-assign]
    return cast(F, compiled)


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under NUMBA_DISABLE_JIT=1, for a debugger. As when compiled, numbers overflow in silence."""
    quiet = np.errstate(all="ignore")(function)
    return functools.wraps(function)(lambda *values: quiet(*map(_as_compiled, values)))


def _as_compiled(value: Any) -> Any:
    """numba computes in 64 bits, where numpy would keep to the width of what is stored."""
    if isinstance(value, np.ndarray | np.void):
        return _Record(value) if isinstance(value, np.void) else value.view(_Array)
    narrow = isinstance(value, np.number) and value.itemsize < 8
    return (np.float64 if value.dtype.kind == "f" else np.int64)(value) if narrow else value


class _Array(np.ndarray):
    def __getitem__(self, key: Any) -> Any:
        return _as_compiled(super().__getitem__(key))


class _Record:
    """Fields as attributes. On numpy's own `record`, methods hide fields such as `mean`."""

    def __init__(self, record: np.void) -> None:
        vars(self)["_record"] = record

    def __getattr__(self, name: str) -> Any:
        return _as_compiled(self._record[name])

    def __setattr__(self, name: str, value: Any) -> None:
        self._record[name] = value


@contextlib.contextmanager
def _not_collecting() -> Iterator[None]:
    """The compiler makes millions of objects that stay alive, and looking through them is slow."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
