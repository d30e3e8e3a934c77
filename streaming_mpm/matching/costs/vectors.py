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
        return result(first, second, types.int64, types.float64), _generator(emit)

    return cast(Callable[..., Any], intrinsic(typed))


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a code generator that calls `emit` with each array's address in the array's place."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = (
            cgutils.create_struct_proxy(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        )
        return emit(builder, *arguments)

    return generate


def _address(builder: Any, data: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


def _load(builder: Any, data: Any, at: Any) -> Any:
    return builder.load(_address(builder, data, at), align=8, typ=_VECTOR)


def _difference(builder: Any, costs: Any, prices: Any, at: Any) -> Any:
    return builder.fsub(_load(builder, costs, at), _load(builder, prices, at))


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


def _least_of(builder: Any, length: Any, values_at: Callable[[Any], Any]) -> Any:
    """Find the least of `length` values, at least LANES. The last two vectors may overlap."""
    least = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [float("inf")] * LANES))
    last = builder.sub(length, _WORD(LANES))
    with cgutils.for_range_slice(builder, _WORD(0), length, _WORD(LANES)) as (at, _):
        values = values_at(builder.select(builder.icmp_signed("<", at, last), at, last))
        builder.store(_lesser(builder, values, builder.load(least)), least)
    return _least_lane(builder, builder.load(least))


def _emit_least(builder: Any, costs: Any, prices: Any, length: Any, if_nan: Any) -> Any:
    flags = cgutils.alloca_once_value(builder, ir.IntType(LANES)(0))

    def keys_at(at: Any) -> Any:
        keys = _difference(builder, costs, prices, at)
        is_nan = builder.bitcast(builder.fcmp_unordered("uno", keys, keys), ir.IntType(LANES))
        builder.store(builder.or_(builder.load(flags), is_nan), flags)
        return keys

    least = _least_of(builder, length, keys_at)
    return builder.select(cgutils.is_not_null(builder, builder.load(flags)), if_nan, least)


def _emit_relax(builder: Any, *arguments: Any) -> Any:
    costs, prices, distances, via, length, base, row = arguments
    bases = _broadcast(builder, base)
    rows = _broadcast(builder, builder.bitcast(row, ir.DoubleType()))

    def distances_at(at: Any) -> Any:
        known, paid = _load(builder, distances, at), _load(builder, costs, at)
        found = builder.fsub(builder.fadd(bases, paid), _load(builder, prices, at))
        is_nearer = builder.fcmp_ordered("<", found, known)
        nearest = builder.select(is_nearer, found, known)
        builder.store(nearest, _address(builder, distances, at), align=8)
        before = builder.select(is_nearer, rows, _load(builder, via, at))
        builder.store(before, _address(builder, via, at), align=8)
        return nearest

    return _least_of(builder, length, distances_at)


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
"""least(costs, prices, length, if_nan) is the least of costs − prices, or `if_nan` if one is NaN.
The length is at least LANES."""

threshold = _operation(types.float64, _emit_threshold)
"""threshold(costs, prices, length, count) is a value that at least `count` of costs − prices do
not exceed, and seldom many more. It is inf if count > LANES or length < LANES."""


def adder(width: int) -> Callable[..., Any]:
    """Return add(totals, values, at, factor), which adds factor × values[at:] to totals[:width]."""
    vector = ir.VectorType(ir.DoubleType(), width)

    def emit(builder: Any, totals: Any, values: Any, at: Any, factor: Any) -> Any:
        places = totals, builder.gep(values, [at])
        target, source = (builder.bitcast(place, vector.as_pointer()) for place in places)
        first = builder.insert_element(ir.Constant(vector, ir.Undefined), factor, _WORD(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), width), [0] * width)
        factors = builder.shuffle_vector(first, first, everywhere)
        added = builder.fmul(builder.load(source, align=8, typ=vector), factors)
        builder.store(builder.fadd(builder.load(target, align=8, typ=vector), added), target, 8)
        return factor

    return _operation(types.float64, emit)


def _typed_relax(
    _context: Any, costs: Any, prices: Any, known: Any, via: Any, _n: Any, _base: Any, _row: Any
) -> Any:
    numbers = types.int64, types.float64, types.int64
    return types.float64(costs, prices, known, via, *numbers), _generator(_emit_relax)


relax = cast(Callable[..., float], intrinsic(_typed_relax))
"""relax(costs, prices, distances, via, length, base, row) lowers each distance to base + cost −
price, and there sets the int64 `via` to `row`. It returns the least distance. The length is at
least LANES."""


def _on_word(emit: Callable[[Any, Any], Any]) -> Callable[[Any], int]:
    """Return a compiled function of one 64-bit word whose body is `emit`."""

    def typed(_context: Any, _word: Any) -> Any:
        return types.int64(types.uint64), _generator(emit)

    return cast(Callable[[Any], int], intrinsic(typed))


lowest_bit = _on_word(lambda builder, word: builder.cttz(word, cgutils.true_bit))
"""lowest_bit(word) is the index of the lowest set bit of a word that is not 0."""

count_bits = _on_word(lambda builder, word: builder.ctpop(word))
