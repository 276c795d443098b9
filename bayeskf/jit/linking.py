"""Compile a helper only as far as its callers need.

Numba optimises every function and turns it into machine code, and then does both again inside each
caller. A helper is never called from Python, so here it stops at the intermediate code. That takes
about a third off the time to compile a kernel, whose own optimisation is unchanged.
"""

import operator
from typing import Any

from numba.core import ir, ir_utils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import LiteralUnroll


class _LinkedOnly(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=False, analysis_only=False)
class _Squares(FunctionPass):
    """Have ``x**2`` multiply. Numba would call a loop over the exponent's bits, which is slow."""

    _name = "bayeskf_squares"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for power in (x for x in block.find_exprs("binop") if x.fn is operator.pow):
                exponent = ir_utils.guard(ir_utils.get_definition, state.func_ir, power.rhs)
                if isinstance(exponent, ir.Const) and exponent.value == 2:
                    power.fn, power.rhs = operator.mul, power.lhs
        return True


class HelperCompiler(CompilerBase):
    """Numba's usual passes, into a library that can be linked but not run."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _LinkedOnly(state.targetctx.codegen(), state.func_id.func_qualname)
        passes = DefaultPassBuilder.define_nopython_pipeline(state)
        passes.add_pass_after(_Squares, LiteralUnroll)
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find a function by its entry point, which must be a built-in of its own.
        entry_point = object().__sizeof__
        self.state.targetctx.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)
