"""Compile a helper only as far as its callers need.

Numba optimises every function and turns it into machine code, and then does both again inside each
caller. A helper is never called from Python, so here it stops at the intermediate code. That takes
about a third off the time to compile a kernel, whose own optimisation is unchanged.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder


class _LinkedOnly(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class HelperCompiler(CompilerBase):
    """Numba's usual passes, into a library that can be linked but not run."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _LinkedOnly(state.targetctx.codegen(), state.func_id.func_qualname)
        return [DefaultPassBuilder.define_nopython_pipeline(state)]

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find a function by its entry point, which must be a built-in of its own.
        entry_point = object().__sizeof__
        self.state.targetctx.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)
