"""Every use of numba's private members, each with a fall-back to its public behaviour.

Without the two changes to the compiler, the first start takes about a third and a half longer, in
turn. Without the option `_nrt=False`, inner loops count references to every array that they pass.
"""

from typing import Any

import numba

try:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.options import DefaultOptions
except ImportError:
    JITCodeLibrary = Compiler = DefaultOptions = object

_CHECKED_VERSIONS = ((0, 66), (0, 67), (0, 68))
"""The compiler is changed only in these versions. To add one, run the tests of `matching`."""


def known_options(**options: bool) -> dict[str, bool]:
    """Keep those of the undocumented `options` of `njit` that this version of numba has."""
    return {name: value for name, value in options.items() if hasattr(DefaultOptions, name)}


def compile_as_part(function: Any, **options: Any) -> Any:
    """Apply `njit` to a function that only compiled code calls, so that it compiles quickly.

    The function is optimised only inside the kernels that call it, and is compiled once for plain
    types, where numba would make a copy for each constant argument.
    """
    if Compiler is object or numba.version_info.short not in _CHECKED_VERSIONS:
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

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _PartCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
