"""A compiler that counts no references to a function's arguments, since its caller keeps them alive.

numba counts each array in each tuple on every call, which was a third of the solver's time.
"""

from functools import cached_property
from typing import Any

from llvmlite.ir import Function
from numba.core import compiler, ir, ir_utils, lowering, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.core.types.containers import BaseNamedTuple

from queuesight.common.entrance import Entrance


class _Lower(lowering.Lower):  # type: ignore[misc]
    def lower_inst(self, inst: Any) -> None:
        name = inst.value if isinstance(inst, ir.Del) else inst.target.name if isinstance(inst, ir.Assign) else None
        counting = self.context.enable_nrt
        self.context.enable_nrt = counting and not self._is_borrowed(name)
        try:
            super().lower_inst(inst)
        finally:
            self.context.enable_nrt = counting

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        module, described = self.context.create_module("wrapper"), self.fndesc
        kind = self.context.call_conv.get_function_type(described.restype, described.argtypes)
        kernel = Function(module, kind, described.llvm_func_name)
        Entrance(self.context, module, kernel, described, self.env, self.call_helper, release_gil).build()
        self.library.add_ir_module(module)

    def _is_borrowed(self, name: str | None) -> bool:
        """Is this variable never anything but an argument, or a field of one?"""
        match self._definitions.get(name):
            case [ir.Arg()]:
                return True
            case [ir.Expr() as field] if field.op == "getattr":
                owner = field.value.name
                return isinstance(self.typeof(owner), BaseNamedTuple) and self._is_borrowed(owner)
        return False

    @cached_property
    def _definitions(self) -> Any:
        return ir_utils.build_definitions(self.func_ir.blocks)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "borrowing_lowering", _Lower


class BorrowingCompiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        # The rewrites only speed up expressions of whole arrays, and kernels are written as loops.
        passes = [each for each in pipeline.passes if each[0] is not typed_passes.NopythonRewrites]
        pipeline.passes = [(_Lowering if p is typed_passes.NativeLowering else p, text) for p, text in passes]
        pipeline.finalize()
        return [pipeline]
