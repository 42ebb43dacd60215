"""Vectors of floats for kernels, which LLVM maps to the SIMD registers of whatever CPU it finds.

Lanes take ``+ - * /`` with lanes or numbers. A comparison gives a uint64 with one bit a lane, so the
hits of a whole block are tested at once. The widths are fixed, so sums round alike on every CPU.

Most functions here are numba intrinsics. An intrinsic runs while a kernel is compiled: it is given the *types* of
its arguments, and returns its signature and a `codegen`, which is given their LLVM values and emits the instructions.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mpiproj.kernels.compiler import inline

Lanes: TypeAlias = Any
"""A vector of floats in a kernel."""

Bits: TypeAlias = Any
"""A uint64 with one bit a lane. The first lane has the lowest."""

WIDTH = 8
"""The usual number of lanes: 512 bits of float64."""

ALL_LANES = np.uint64(2**WIDTH - 1)
"""The `Bits` of a test that all of so many lanes pass."""

NATIVE_WIDTH = 16
"""The lanes of `load_native`: 512 bits of float32."""

QUAD = 4
"""The lanes of `load_quad`, which are the side of what `transpose` turns."""

WIDE = 16
"""The lanes of `load_wide`. Two registers' worth halve the cost of a loop's branches, and still leave some free."""

GROUP = 32
"""The lanes of `load_group`, which fill several registers."""

BLOCK = 64
"""The lanes of `load_block`: as many as `Bits` has room for."""

SMALL = 64
"""The length of `small_floats`: enough for the state of a search."""

QUEUED_AT_ONCE = 4
"""Positions that `enqueue` writes with no test, as most blocks have no more. A queue needs so many spare places."""

_PREFETCH_DISTANCE = 8192
"""Bytes from the entries at work to those that are prefetched."""

_CACHE_LINE = 64

_F64 = ir.DoubleType()
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)

_Emit: TypeAlias = Callable[..., ir.Value]
"""Takes a builder and LLVM vectors, emits an operation on them, and returns its result."""


# The type of lanes


class _LanesType(types.Type):
    """What numba knows of lanes while it infers types."""

    def __init__(self, width: int, dtype: types.Float = types.float64) -> None:
        self.width = width
        self.dtype = dtype
        super().__init__(f"lanes{width}{dtype}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Lanes are held as an LLVM vector."""

    def __init__(self, manager: Any, lanes_type: _LanesType) -> None:
        element = manager.lookup(lanes_type.dtype).get_value_type()
        super().__init__(manager, lanes_type, ir.VectorType(element, lanes_type.width))


def _common_type(*operand_types: types.Type) -> Any:
    """The one type of lanes among the operands, if the others are numbers; or else None."""
    not_numbers = {operand for operand in operand_types if not isinstance(operand, types.Number)}
    if len(not_numbers) != 1:
        return None
    common = not_numbers.pop()
    return common if isinstance(common, _LanesType) else None


# Pieces of LLVM code


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, positions: Iterable[int]) -> ir.Value:
    """A vector of the lanes at these positions."""
    indices = list(positions)
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(indices))(indices))


def _splat(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    """A vector with this number in each lane."""
    one_lane = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _I32(0))
    return _shuffle(builder, one_lane, [0] * width)


def _as_vectors(
    context: Any, builder: ir.IRBuilder, operand_types: Sequence[types.Type], operands: Sequence[ir.Value]
) -> list[ir.Value]:
    """Operands that are lanes or numbers, with each number rounded to the lanes' type and put in every lane."""
    common = _common_type(*operand_types)
    vectors = []
    for operand_type, operand in zip(operand_types, operands, strict=True):
        if operand_type == common:
            vectors.append(operand)
        else:
            number = context.cast(builder, operand, operand_type, common.dtype)
            vectors.append(_splat(builder, number, common.width))
    return vectors


def _call_llvm(builder: ir.IRBuilder, name: str, result_type: ir.Type, *args: ir.Value) -> ir.Value:
    """Call one of LLVM's own functions."""
    function_type = ir.FunctionType(result_type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


def _to_integers(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """The bit patterns of floats."""
    integer = _I64 if vector.type.element == _F64 else _I32
    return builder.bitcast(vector, ir.VectorType(integer, vector.type.count))


def _to_float64(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    if vector.type.element == _F64:
        return vector
    return builder.fpext(vector, ir.VectorType(_F64, vector.type.count))


def _to_bits(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    """`Bits` from a mask, which is LLVM's vector of booleans."""
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), _I64)


def _to_mask(builder: ir.IRBuilder, bits: ir.Value, width: int) -> ir.Value:
    return builder.bitcast(builder.trunc(bits, ir.IntType(width)), ir.VectorType(ir.IntType(1), width))


def _mask_of_first(builder: ir.IRBuilder, count: ir.Value, width: int) -> ir.Value:
    """The mask of the first `count` lanes."""
    positions = ir.VectorType(_I32, width)(list(range(width)))
    return builder.icmp_signed("<", positions, _splat(builder, builder.trunc(count, _I32), width))


# Operations lane by lane


def _llvm_math(name: str) -> _Emit:
    """LLVM's function of this name, on lanes of float64."""

    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        vector_type = vectors[0].type
        return _call_llvm(builder, f"llvm.{name}.v{vector_type.count}f64", vector_type, *vectors)

    return emit


def _comparison(sign: str) -> _Emit:
    """The bits of the lanes where ``a sign b`` holds, which it never does for NaN."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        return _to_bits(builder, builder.fcmp_ordered(sign, a, b))

    return emit


def _selection(sign: str) -> _Emit:
    """``a if a sign b else b``."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(sign, a, b), a, b)

    return emit


def _add_patterns(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """Add the bit patterns of floats, as integers that wrap around."""
    return builder.bitcast(builder.add(_to_integers(builder, a), _to_integers(builder, b)), a.type)


def _lanewise(emit: _Emit) -> Callable[..., ir.Value]:
    """The `codegen` of an operation whose operands are lanes or numbers."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return emit(builder, *_as_vectors(context, builder, signature.args, args))

    return codegen


def _define_operator(symbol: Callable[..., Any], emit: _Emit, gives_bits: bool = False) -> None:
    """Teach numba a binary operator between lanes, and between lanes and a number."""

    def result_type(a: types.Type, b: types.Type) -> types.Type | None:
        common = _common_type(a, b)
        if common is None:  # numba asks this of every use of the operator
            return None
        return types.uint64 if gives_bits else common

    type_callable(symbol)(lambda context: result_type)
    for left, right in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, left, right)(_lanewise(emit))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.iadd, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.isub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)
_define_operator(operator.gt, _comparison(">"), gives_bits=True)
_define_operator(operator.ge, _comparison(">="), gives_bits=True)
_define_operator(operator.lt, _comparison("<"), gives_bits=True)
_define_operator(operator.le, _comparison("<="), gives_bits=True)
_define_operator(operator.eq, _comparison("=="), gives_bits=True)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The greater in each lane, or `b` where either is NaN."""
    return _common_type(a, b)(a, b), _lanewise(_selection(">"))


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The lesser in each lane, or `b` where either is NaN."""
    return _common_type(a, b)(a, b), _lanewise(_selection("<"))


@intrinsic
def copysign(typing: Any, a: Any, b: Any) -> Any:
    """The magnitudes of `a` with the signs of `b`."""
    return _common_type(a, b)(a, b), _lanewise(_llvm_math("copysign"))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, rounded once."""
    return _common_type(a, b, c)(a, b, c), _lanewise(_llvm_math("fma"))


@intrinsic
def _guess_inverse_root(typing: Any, x: Any) -> Any:
    """Halving and negating a float's bit pattern does nearly that to its logarithm. This is within 3.5%."""

    def emit(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        halved = builder.lshr(_to_integers(builder, vector), _splat(builder, _I64(1), x.width))
        offset = _splat(builder, _I64(0x5FE6_EB50_C7B5_37A9), x.width)
        return builder.bitcast(builder.sub(offset, halved), vector.type)

    return x(x), _lanewise(emit)


@inline
def inverse_root(x: Lanes) -> Lanes:
    """``1 / sqrt(x)`` of positive normal numbers, to rounding. A root and a division take several times as long."""
    # If ``x * y * y`` is 1 - e, the answer is y times the binomial series 1 + e / 2 + 3 e**2 / 8 + ...
    y = _guess_inverse_root(x)
    e = fma(x * y, 0.0 - y, 1.0)
    series = fma(fma(fma(35 / 128, e, 5 / 16), e, 3 / 8), e, 1 / 2)
    y = fma(y * e, series, y)
    e = fma(x * y, 0.0 - y, 1.0)  # now under 1e-6, so two terms do
    return fma(y * e, fma(3 / 8, e, 1 / 2), y)


@intrinsic
def round_to_float32(typing: Any, x: Any) -> Any:
    """The nearest float32, still as float64."""

    def emit(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        return _to_float64(builder, builder.fptrunc(vector, ir.VectorType(ir.FloatType(), x.width)))

    return x(x), _lanewise(emit)


@intrinsic
def where(typing: Any, bits: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes whose bit is set, else `b`."""
    common = _common_type(a, b)

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        condition, *choices = args
        if_set, if_clear = _as_vectors(context, builder, (a, b), choices)
        return builder.select(_to_mask(builder, condition, common.width), if_set, if_clear)

    return common(types.uint64, a, b), codegen


def _clear_signs_if(builder: ir.IRBuilder, condition: ir.Value, vector: ir.Value) -> ir.Value:
    patterns = _to_integers(builder, vector)
    integer = patterns.type.element
    all_but_sign = integer(2 ** (integer.width - 1) - 1)
    kept_bits = _splat(builder, builder.select(condition, all_but_sign, integer(-1)), vector.type.count)
    return builder.bitcast(builder.and_(patterns, kept_bits), vector.type)


@intrinsic
def absolute(typing: Any, x: Any) -> Any:
    """``abs(x)``."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        [vector] = args
        return _clear_signs_if(builder, cgutils.true_bit, vector)

    return x(x), codegen


@intrinsic
def magnitude(typing: Any, x: Any, magnitudes: Any) -> Any:
    """``abs(x) if magnitudes else x``, with no branch."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        vector, condition = args
        return _clear_signs_if(builder, condition, vector)

    return x(x, types.boolean), codegen


@intrinsic
def widen(typing: Any, x: Any) -> Any:
    """Lanes as float64."""
    return _LanesType(x.width)(x), _lanewise(_to_float64)


# Between lanes and arrays


def _locate(
    context: Any, builder: ir.IRBuilder, array_type: types.Array, array: ir.Value, at: ir.Value, width: int
) -> tuple[ir.Value, ir.Value]:
    """A pointer to `width` entries of a contiguous vector, and the number of entries that are left there."""
    if array_type.layout != "C" or array_type.ndim != 1 or not isinstance(array_type.dtype, types.Float):
        raise TypeError(f"lanes need a contiguous vector of floats, not {array_type}")
    fields = context.make_array(array_type)(context, builder, array)
    vector_type = ir.VectorType(context.get_value_type(array_type.dtype), width)
    pointer = builder.bitcast(builder.gep(fields.data, [at]), vector_type.as_pointer())
    return pointer, builder.sub(fields.nitems, at)


def _load_or_pad(
    builder: ir.IRBuilder, pointer: ir.Value, remaining: ir.Value, padding: ir.Value
) -> ir.Value:
    """The first `remaining` entries, and then padding. A masked load does not touch the memory past them."""
    vector_type = padding.type
    bits = 64 if vector_type.element == _F64 else 32
    name = f"llvm.masked.load.v{vector_type.count}f{bits}.p0"
    alignment = _I32(1)
    mask = _mask_of_first(builder, remaining, vector_type.count)
    return _call_llvm(builder, name, vector_type, pointer, alignment, mask, padding)


def _prefetch_after(builder: ir.IRBuilder, pointer: ir.Value, byte_count: int) -> None:
    first_byte = builder.bitcast(pointer, cgutils.voidptr_t)
    for_reading = _I32(0)
    into_all_caches = _I32(3)
    as_data = _I32(1)
    for offset in range(0, byte_count, _CACHE_LINE):
        line = builder.gep(first_byte, [_I64(_PREFETCH_DISTANCE + offset)])
        _call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), line, for_reading, into_all_caches, as_data)


def _make_load(width: int, native: bool = False) -> Any:
    """An intrinsic that loads so many lanes: as float64, or if `native` in the array's type."""

    @intrinsic
    def load(typing: Any, array: Any, at: Any, fill: Any) -> Any:
        """The entries from `at` on, with `fill` past the end. An array that is None is all `fill`."""

        def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            source, start, fill_value = args
            if isinstance(array, types.NoneType):
                return _splat(builder, fill_value, width)
            pointer, remaining = _locate(context, builder, array, source, start, width)
            vector_type = ir.VectorType(context.get_value_type(array.dtype), width)
            slot = cgutils.alloca_once(builder, vector_type)  # where both branches leave their result
            fits = builder.icmp_signed(">=", remaining, _I64(width))
            with builder.if_else(fits, likely=True) as (whole, at_the_end):
                with whole:
                    builder.store(builder.load(pointer, align=1), slot)
                with at_the_end:
                    pad = context.cast(builder, fill_value, types.float64, array.dtype)
                    builder.store(
                        _load_or_pad(builder, pointer, remaining, _splat(builder, pad, width)), slot
                    )
            vector = builder.load(slot)
            return vector if native else _to_float64(builder, vector)

        result_type = _LanesType(width, array.dtype if native else types.float64)
        return result_type(array, types.intp, types.float64), codegen

    return load


load = _make_load(WIDTH)
load_quad = _make_load(QUAD)
load_wide = _make_load(WIDE)
load_group = _make_load(GROUP)
load_block = _make_load(BLOCK)
load_native = _make_load(NATIVE_WIDTH, native=True)
"""This one keeps the array's type, and numbers that meet its lanes are rounded to that."""


def _make_load_whole(width: int) -> Any:
    @intrinsic
    def load_whole(typing: Any, array: Any, at: Any) -> Any:
        """Entries in the array's type, which the caller knows to exist. With no test for the end it is quicker."""

        def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            source, start = args
            pointer, _ = _locate(context, builder, array, source, start, width)
            return builder.load(pointer, align=1)

        return _LanesType(width, array.dtype)(array, types.intp), codegen

    return load_whole


load_whole = _make_load_whole(WIDTH)
load_whole_quad = _make_load_whole(QUAD)
load_whole_wide = _make_load_whole(WIDE)


@intrinsic
def load_parameter(typing: Any, like: Any, array: Any, at: Any, default: Any) -> Any:
    """As many lanes as `like` has, from an array of float64, whose later entries are prefetched.

    An array of one entry gives that in every lane. An empty one gives the default, which is also the padding.
    """

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        _, source, start, default_value = args
        width = like.width
        pointer, remaining = _locate(context, builder, array, source, start, width)
        fields = context.make_array(array)(context, builder, source)
        defaults = _splat(builder, default_value, width)
        slot = cgutils.alloca_once(builder, defaults.type)  # where all branches leave their result
        builder.store(defaults, slot)
        with builder.if_else(builder.icmp_signed(">", fields.nitems, _I64(1))) as (varies, is_constant):
            with varies:
                fits = builder.icmp_signed(">=", remaining, _I64(width))
                with builder.if_else(fits, likely=True) as (whole, at_the_end):
                    with whole:
                        _prefetch_after(builder, pointer, 8 * width)
                        builder.store(builder.load(pointer, align=1), slot)
                    with at_the_end:
                        builder.store(_load_or_pad(builder, pointer, remaining, defaults), slot)
            with is_constant, builder.if_then(builder.icmp_signed("==", fields.nitems, _I64(1))):
                builder.store(_splat(builder, builder.load(fields.data), width), slot)
        return builder.load(slot)

    return like(like, array, types.intp, types.float64), codegen


@intrinsic
def window(typing: Any, array: Any, start: Any, size: Any) -> Any:
    """So many entries from `start` on, which the caller knows to exist. A slice would check that, at each use."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        source, first, count = args
        fields = context.make_array(array)(context, builder, source)
        fields.data = builder.gep(fields.data, [first])
        fields.nitems = count
        fields.shape = cgutils.pack_array(builder, [count])
        return fields._getvalue()

    return array(array, types.intp, types.intp), codegen


@intrinsic
def store(typing: Any, array: Any, at: Any, x: Any) -> Any:
    """Write lanes from `at` on, rounded to the array's type, and stop at its end."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        target, start, vector = args
        pointer, remaining = _locate(context, builder, array, target, start, x.width)
        if array.dtype != types.float64:
            vector = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), x.width))
        fits = builder.icmp_signed(">=", remaining, _I64(x.width))
        with builder.if_else(fits, likely=True) as (whole, at_the_end):
            with whole:
                builder.store(vector, pointer, align=1)
            with at_the_end:
                name = f"llvm.masked.store.v{x.width}f{array.dtype.bitwidth}.p0"
                alignment = _I32(1)
                mask = _mask_of_first(builder, remaining, x.width)
                _call_llvm(builder, name, ir.VoidType(), vector, pointer, alignment, mask)

    return types.void(array, types.intp, x), codegen


def _make_prefetch(width: int) -> Any:
    """An intrinsic that prefetches as many entries as a load of so many lanes reads."""

    @intrinsic
    def prefetch(typing: Any, array: Any, at: Any) -> Any:
        """Ask for the entries some way past `at` to be cached. They need not exist, and the array may be None."""

        def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
            if isinstance(array, types.NoneType):
                return
            source, start = args
            pointer, _ = _locate(context, builder, array, source, start, 1)
            _prefetch_after(builder, pointer, width * array.dtype.bitwidth // 8)

        return types.void(array, types.intp), codegen

    return prefetch


prefetch = _make_prefetch(WIDTH)
prefetch_wide = _make_prefetch(WIDE)
prefetch_group = _make_prefetch(GROUP)
prefetch_block = _make_prefetch(BLOCK)


@inline
def spread(value: float) -> Lanes:
    """`value` in each of `WIDTH` lanes."""
    return load(None, 0, value)


@inline
def spread_wide(value: float) -> Lanes:
    """`value` in each of `WIDE` lanes."""
    return load_wide(None, 0, value)


@intrinsic
def transpose(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four rows of `QUAD` lanes become four columns."""
    result_type = types.UniTuple(a, QUAD)

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, rows: Any) -> ir.Value:
        def pick(first: ir.Value, second: ir.Value, positions: list[int]) -> ir.Value:
            return builder.shuffle_vector(first, second, ir.VectorType(_I32, QUAD)(positions))

        # Transpose each 2 x 2 square, and then swap the two squares that are off the diagonal.
        even = [pick(rows[k], rows[k + 1], [0, 4, 2, 6]) for k in (0, 2)]
        odd = [pick(rows[k], rows[k + 1], [1, 5, 3, 7]) for k in (0, 2)]
        columns = [
            pick(top, bottom, half) for half in ([0, 1, 4, 5], [2, 3, 6, 7]) for top, bottom in (even, odd)
        ]
        return context.make_tuple(builder, result_type, columns)

    return result_type(a, b, c, d), codegen


# Reductions across lanes


def _fold(builder: ir.IRBuilder, vector: ir.Value, emit: _Emit, width: int) -> ir.Value:
    """Combine the two halves of a vector until `width` lanes are left. This fixes the order in which sums round."""
    while vector.type.count > width:
        count = vector.type.count
        first_half = _shuffle(builder, vector, range(count // 2))
        second_half = _shuffle(builder, vector, range(count // 2, count))
        vector = emit(builder, first_half, second_half)
    return vector


def _make_accumulate(emit: _Emit) -> Any:
    """An intrinsic that combines lanes of any width with an accumulator, which may be narrower."""

    @intrinsic
    def accumulate(typing: Any, into: Any, x: Any) -> Any:
        def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            accumulator, vector = args
            return emit(builder, _fold(builder, vector, emit, into.width), accumulator)

        return into(into, x), codegen

    return accumulate


def _make_reduce(emit: _Emit, result_type: types.Number = types.float64) -> Any:
    """An intrinsic that combines all lanes into one number."""

    @intrinsic
    def reduce(typing: Any, x: Any) -> Any:
        def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            [vector] = args
            number = builder.extract_element(_fold(builder, vector, emit, 1), _I32(0))
            return builder.bitcast(number, context.get_value_type(result_type))

        return result_type(x), codegen

    return reduce


total = _make_reduce(ir.IRBuilder.fadd)
largest = _make_reduce(_selection(">"))
max_into = _make_accumulate(_selection(">"))
# These two add bit patterns, as int64 that wrap around.
total_patterns = _make_reduce(_add_patterns, types.int64)
add_patterns_into = _make_accumulate(_add_patterns)


@inline
def add_exactly(value: Lanes, error: Lanes, term: Lanes) -> tuple[Lanes, Lanes]:
    """Add a term to a sum that carries its own rounding error. Takes lanes or numbers."""
    # Knuth's two-sum: work out how much of each addend the rounded sum holds. What is missing is exact.
    rounded = value + term
    term_held = rounded - value
    value_held = rounded - term_held
    return rounded, error + ((value - value_held) + (term - term_held))


@inline
def settle(value: Lanes, error: Lanes) -> float:
    """The total of a sum made by `add_exactly`, whose error means nothing once it has overflowed."""
    rough = total(value)
    return rough + total(error) if abs(rough) < np.inf else rough


# Bits and integers


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """The number of lanes that are set."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        [word] = args
        return builder.ctpop(word)

    return types.int64(types.uint64), codegen


@inline
def pop_bit(bits: Bits) -> tuple[int, Bits]:
    """The first lane that is set, and the others."""
    first = np.int64(trailing_zeros(bits))
    others = bits & (bits - np.uint64(1))
    return first, others  # type: ignore[return-value]


@inline
def enqueue(queue: Any, length: int, at: int, bits: Bits) -> int:
    """Append the positions of a block's set lanes, and return the new length. What is past that means nothing."""
    new_length = length + count_bits(bits)
    slot = np.uint64(length)
    while True:
        for _ in range(QUEUED_AT_ONCE):
            lane, bits = pop_bit(bits)
            queue[slot] = at + lane
            slot += np.uint64(1)
        if not bits:
            return new_length


@inline
def present(array: Any, at: int) -> Bits:
    """The lanes of a load from `at` that are entries and not padding; `at` must lie within the array.

    Bits that become indices must be masked with this. No padding value is safe to compare instead: another
    library may set the CPU to flush subnormals to zero, and a NaN threshold turns a negated test around.
    """
    past_the_end = max(BLOCK - (array.size - at), 0)
    return np.uint64(2**64 - 1) >> np.uint64(past_the_end)


@inline
def wrapping(a: int, b: int, c: int) -> int:
    """``a * b + c`` in 64 bits that wrap around. numba lets LLVM assume that signed integers never do."""
    return np.int64(np.uint64(a) * np.uint64(b) + np.uint64(c))  # type: ignore[return-value]


# Arrays on the stack, since kernels may not allocate


def on_the_stack(size: int, dtype: types.Number) -> Any:
    """A function for kernels that gives a vector of this length and numba type."""

    @intrinsic
    def allocate(typing: Any) -> Any:
        """An uninitialised vector on the stack, which must not outlive the kernel that asks for it."""
        array_type = types.Array(dtype, 1, "C")

        def codegen(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            array = context.make_array(array_type)(context, builder)
            itemsize = _I64(dtype.bitwidth // 8)
            data = cgutils.alloca_once(builder, context.get_value_type(dtype), size=size)
            context.populate_array(
                array, data=data, shape=[_I64(size)], strides=[itemsize], itemsize=itemsize, meminfo=None
            )
            return array._getvalue()

        return array_type(), codegen

    return allocate


small_floats = on_the_stack(SMALL, types.float64)
