"""What the compiler cannot know: which memory is needed soon, and which tests are a coin's toss."""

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
"""choose(test, yes, no): `yes if test else no`, for integers, never compiled to a branch."""


def _typed_prefetch(_context: Any, array: Any, _index: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        to_read, to_every_cache, as_data = map(cgutils.int32_t, (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, to_read, to_every_cache, as_data])
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


prefetch = cast(Callable[[Any, int], None], intrinsic(_typed_prefetch))
"""prefetch(array, index): start to load an item of any contiguous array. Any index is harmless."""
