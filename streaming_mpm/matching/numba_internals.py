"""Every use of numba's private members, each with a fall-back to its public behaviour.

Without the changes to the compiler, the first start takes about two thirds more CPU time.
Without the option `_nrt=False`, kernels count references to every array that they pass.
"""

from typing import Any

import llvmlite.binding as llvm
import numba

try:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.options import DefaultOptions
except ImportError:
    JITCodeLibrary = Compiler = DefaultOptions = object

_CHECKED_VERSIONS = ((0, 66), (0, 67), (0, 68))
"""The compiler is changed only in these versions. To add one, run the tests of `matching`."""
_UNUSED_PASSES = ("inline_closure_likes", "nopython_rewrites", "inline_overloads", "with_lifting")
"""Kernels have no closures, comprehensions, array expressions or `with` blocks."""


def known_options(**options: bool) -> dict[str, bool]:
    """Keep those of the undocumented `options` of `njit` that this version of numba has."""
    return {name: value for name, value in options.items() if hasattr(DefaultOptions, name)}


def kernel_options() -> dict[str, Any]:
    """Return the options of `njit` under which a kernel's parts are private to it."""
    return {"pipeline_class": _KernelCompiler} if _is_checked() else {}


def _is_checked() -> bool:
    return Compiler is not object and numba.version_info.short in _CHECKED_VERSIONS


def compile_as_part(function: Any, **options: Any) -> Any:
    """Apply `njit` to a function that only compiled code calls, so that it compiles quickly.

    The function is optimised only inside the kernels that call it, and is compiled once for plain
    types, where numba would make a copy for each constant argument.
    """
    if not _is_checked():
        return numba.njit(**options)(function)
    dispatcher = numba.njit(pipeline_class=_PartCompiler, **options)(function)
    resolve = dispatcher.get_call_template

    def resolve_plain(arguments: Any, keywords: Any) -> Any:
        return resolve(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = resolve_plain
    return dispatcher


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into a kernel, and optimised there.

    Numba would optimise each part, and emit its machine code, once more for every caller above it.
    """

    def _optimize_functions(self, module: Any) -> None:
        """Only shrink the code, which is copied into every caller."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes = llvm.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_instruction_combine_pass()
                passes.add_simplify_cfg_pass()
                passes.run(function, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Emit nothing but the variables in which numba stores each function's environment."""
        self._finalized = True
        self._shared_module = self._get_module_for_linking()
        names = [variable.name for variable in self._shared_module.global_variables]
        lines = [f'@"{name}" = common global ptr null' for name in names if "NumbaEnv" in name]
        self._final_module = llvm.parse_assembly("\n".join(lines))
        super()._finalize_final_module()


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """A kernel whose parts no other code can call, so that LLVM drops their unused arguments.

    Each array is passed as seven numbers or more, and a tuple of state as hundreds.
    """

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do this work too."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Unroll no loop, since most are short or wait for memory. That compiles a tenth sooner.

        A whole power such as `x**2` is then a loop too, so inner loops should multiply instead.
        """
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                function.linkage = "internal"
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.slp_vectorization = True, False
        options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _PartCompiler(Compiler):  # type: ignore[misc]
    library: type = _PartLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        if self.library is _KernelLibrary:
            self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


class _KernelCompiler(_PartCompiler):
    library = _KernelLibrary
