"""
Compile a kernel and the formulas that it calls as one program, in less than half of numba's usual time.

numba optimises each function and turns it into machine code together with all that it calls, so a formula at the bottom
of five calls is compiled five times. Here a formula stops at LLVM's IR, and only the entry point goes on from there.

This extends numba's private classes, so it serves only a release that was tested. Others compile in the usual way.
"""

import functools
import gc
from collections.abc import Iterator
from typing import Any

import numba

IS_TESTED = numba.version_info.short == (0, 68)
if IS_TESTED:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler, Flags
else:  # Another release may lack these, and the classes below go unused.
    JITCodeLibrary = Compiler = Flags = object

#: These passes serve closures, array expressions, ``with`` blocks and reference counts, none of which kernels have.
_IDLE_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "RewriteSemanticConstants",
    "DeadBranchPrune",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "LiteralUnroll",
    "InlineOverloads",
    "NopythonRewrites",
    "IRLegalization",
}


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _FormulaLibrary(_Library):
    """The IR of one formula, and the libraries that it calls. It has no machine code, and so is its own code generator."""

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        return self._final_module

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


def _callees(library: Any) -> Iterator[Any]:
    for callee in dict.fromkeys(library._linking_libraries):
        yield callee
        if isinstance(callee, _FormulaLibrary):
            yield from _callees(callee)


class _ProgramLibrary(_Library):
    def _defined(self) -> set[str]:
        return {function.name for function in self._final_module.functions if not function.is_declaration}

    def finalize(self) -> None:
        self._entries, self._linking_libraries = self._defined(), list(_callees(self))
        super().finalize()

    def _optimize_final_module(self) -> None:
        # A function that nobody else can call may be inlined away, or lose the arguments that it does not use.
        for name in self._defined() - self._entries:
            self._final_module.get_function(name).linkage = "internal"
        # The kernels are written in vectors already, and a higher level makes them no faster.
        passes, builder = self._codegen._module_pass_manager(opt=1, loop_vectorize=False, slp_vectorize=False)
        passes.run(self._final_module, builder)


class _Flags(Flags):
    """numba compares these whenever it looks up an operator, and by default builds a dict of each side to do so."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._values == other._values


@functools.cache
class _RememberedTypes:
    """A typing context that works out each operation once. Kernels repeat a few dozen of them thousands of times."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._signatures: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if key not in self._signatures:
            self._signatures[key] = self._context.resolve_function_type(function, arguments, keywords)
        return self._signatures[key]


class WholeProgramCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.flags, state.typingctx = _Flags(state.flags), _RememberedTypes(state.typingctx)
        kind = _FormulaLibrary if state.flags.no_cpython_wrapper else _ProgramLibrary
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # Compiling makes millions of objects, and each full collection would also walk all of torch's.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]
