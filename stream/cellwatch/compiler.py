"""A quicker way through numba for kernels, which only other compiled code calls.

numba optimises every function together with all that it calls, and turns each into machine code.
A kernel five calls deep would be built six times, though only its entry's copy ever runs. Here a
kernel is only linked. This leans on numba's insides, so other versions get numba's own way.
"""

import contextlib
import functools
from typing import Any

import numba

_TESTED_WITH = ("0.68.",)


@functools.cache
def kernel_options() -> dict[str, Any]:
    if numba.__version__.startswith(_TESTED_WITH):
        with contextlib.suppress(ImportError, AttributeError):
            return {"pipeline_class": _kernel_compiler()}
    return {}


def _kernel_compiler() -> type:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    # Else a name that is gone would be missed only half way through compiling.
    for name in "_finalize_dynamic_globals", "_ensure_finalized", "_finalize_final_module":
        getattr(JITCodeLibrary, name)

    class Unbuilt(JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

        @property
        def codegen(self) -> Any:
            return _NoEngine(self._codegen)

    class KernelCompiler(Compiler):
        def define_pipelines(self) -> Any:
            state = self.state
            state.library = Unbuilt(state.targetctx.codegen(), state.func_id.func_qualname)
            return super().define_pipelines()

    return KernelCompiler


class _NoEngine:
    """A kernel's environment holds Python objects, and no kernel uses any."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: object) -> None:
        pass
