"""Hints to the processor: which memory is needed soon, and which tests it cannot predict.

This module and `vectors` write LLVM code through Numba's extension interface, `intrinsic`.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _typed_choose(_context: Any, _test: Any, _yes: Any, _no: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), generate


choose = cast(Callable[[Any, int, int], int], intrinsic(_typed_choose))
"""choose(test, yes, no) is `yes if test else no` for integers, compiled without a branch."""


def _typed_prefetch(_context: Any, array: Any, _index: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = cgutils.create_struct_proxy(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        to_read, to_every_cache, as_data = map(cgutils.int32_t, (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(hint, [address, to_read, to_every_cache, as_data])

    return types.none(array, types.int64), generate


prefetch = cast(Callable[[Any, int], None], intrinsic(_typed_prefetch))
"""prefetch(array, index) starts to load an item of a contiguous array. Any index is harmless."""
