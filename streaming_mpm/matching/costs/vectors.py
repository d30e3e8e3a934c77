"""The few operations on which a pass over a matrix depends, spelt as LLVM vector code.

The compiler will not vectorise a float minimum or a search by itself, short of `fastmath`, which
breaks on infinities. LLVM splits these vectors to fit whatever processor it runs on. All arrays
are contiguous float64, and bounds are the caller's to keep.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
"""How many floats one operation handles. More lanes give more independent work for each step of a
loop, but leave more of a short row to scalar code."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_WORD = ir.IntType(64)
_LANE_NUMBERS = ir.VectorType(ir.IntType(32), LANES)


def _operation(result: Any, emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a compiled function of (array, array, integer, float) whose body is `emit`."""

    def typed(_context: Any, first: Any, second: Any, index: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arrays = (
                cgutils.create_struct_proxy(signature.args[k])(context, builder, values[k]).data
                for k in (0, 1)
            )
            return emit(builder, *arrays, values[2], values[3])

        return result(first, second, types.int64, types.float64), generate

    return cast(Callable[..., Any], intrinsic(typed))


def _difference(builder: Any, costs: Any, prices: Any, at: Any) -> Any:
    def load(data: Any) -> Any:
        address = builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())
        return builder.load(address, align=8, typ=_VECTOR)

    return builder.fsub(load(costs), load(prices))


def _broadcast(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), number, _WORD(0))
    return builder.shuffle_vector(first, first, ir.Constant(_LANE_NUMBERS, [0] * LANES))


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    """Take the minimum in each lane, and `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _rotated(builder: Any, vector: Any, by: int) -> Any:
    order = ir.Constant(_LANE_NUMBERS, [(lane + by) % LANES for lane in range(LANES)])
    return builder.shuffle_vector(vector, vector, order)


def _least_lane(builder: Any, vector: Any) -> Any:
    for by in (8, 4, 2, 1):
        vector = _lesser(builder, _rotated(builder, vector, by), vector)
    return builder.extract_element(vector, _WORD(0))


def _lane_minima(builder: Any, costs: Any, prices: Any, length: Any) -> Any:
    """Find the least difference in each lane, over the whole vectors within `length`."""
    least = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [float("inf")] * LANES))
    with cgutils.for_range(builder, builder.udiv(length, _WORD(LANES))) as loop:
        keys = _difference(builder, costs, prices, builder.mul(loop.index, _WORD(LANES)))
        builder.store(_lesser(builder, keys, builder.load(least)), least)
    return builder.load(least)


def _emit_below(builder: Any, costs: Any, prices: Any, at: Any, limit: Any) -> Any:
    keys = _difference(builder, costs, prices, at)
    below = builder.fcmp_unordered("<", keys, _broadcast(builder, limit))
    return builder.zext(builder.bitcast(below, ir.IntType(LANES)), _WORD)


def _emit_least(builder: Any, costs: Any, prices: Any, length: Any, start: Any) -> Any:
    return _lesser(
        builder, _least_lane(builder, _lane_minima(builder, costs, prices, length)), start
    )


def _emit_threshold(builder: Any, costs: Any, prices: Any, length: Any, count: Any) -> Any:
    minima = _lane_minima(builder, costs, prices, length)
    zero, one = ir.Constant(_VECTOR, [0.0] * LANES), ir.Constant(_VECTOR, [1.0] * LANES)
    rank = zero
    for lane in range(LANES):
        other = _broadcast(builder, builder.extract_element(minima, _WORD(lane)))
        is_reached = builder.fcmp_ordered("<=", other, minima)
        rank = builder.fadd(rank, builder.select(is_reached, one, zero))
    enough = builder.fcmp_ordered(">=", rank, _broadcast(builder, count))
    never = ir.Constant(_VECTOR, [float("inf")] * LANES)
    return _least_lane(builder, builder.select(enough, minima, never))


below = _operation(types.uint64, _emit_below)
"""below(costs, prices, at, limit) sets bit k if (costs − prices)[at + k] is < limit, or NaN."""

least = _operation(types.float64, _emit_least)
"""least(costs, prices, length, start) is the least of `start` and of costs − prices, leaving out
the last `length % LANES`."""

threshold = _operation(types.float64, _emit_threshold)
"""threshold(costs, prices, length, count) is a value that at least `count` of costs − prices do
not exceed, and seldom many more. It is inf if count > LANES or length < LANES."""


def _typed_lowest_bit(_context: Any, _bits: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.uint64), generate


lowest_bit = cast(Callable[[Any], int], intrinsic(_typed_lowest_bit))
"""lowest_bit(word) is the index of the lowest set bit of a word that is not 0."""
