"""Vectors of floats for kernels, which LLVM maps to the SIMD registers of whatever CPU it finds.

Lanes take ``+ - * /`` with lanes or numbers. A comparison gives a uint64 with one bit a lane, so the
hits of a whole block are tested at once. The widths are fixed, so sums round alike on every CPU.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mpiproj.kernels.compiler import inline

Lanes: TypeAlias = Any
Bits: TypeAlias = Any

WIDTH = 8
PART = 16
GROUP = 32
BLOCK = 64
_AHEAD = 8192  # bytes from the entries at work to those that are prefetched

_F64, _I32, _I64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class _LanesType(types.Type):
    def __init__(self, width: int, dtype: Any = types.float64) -> None:
        self.width, self.dtype = width, dtype
        super().__init__(f"lanes{width}{dtype}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width)
        )


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(lanes))(list(lanes)))


def _splat(builder: Any, value: Any, width: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _I32(0))
    return _pick(builder, single, [0] * width)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    lanes = _common(*kinds)
    return [
        value
        if kind == lanes
        else _splat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.width)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _common(*kinds: Any) -> Any:
    """The one lanes type among the operands, if the others are numbers."""
    found = {kind for kind in kinds if not isinstance(kind, types.Number)}
    return found.pop() if len(found) == 1 and isinstance(next(iter(found)), _LanesType) else None


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _math(name: str) -> Callable[..., Any]:
    return lambda builder, *x: _call(builder, f"llvm.{name}.v{x[0].type.count}f64", x[0].type, *x)


def _integers(builder: Any, vector: Any) -> Any:
    return builder.bitcast(
        vector, ir.VectorType(_I64 if vector.type.element == _F64 else _I32, vector.type.count)
    )


def _to_bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), _I64)


def _to_mask(builder: Any, bits: Any, width: int) -> Any:
    return builder.bitcast(builder.trunc(bits, ir.IntType(width)), ir.VectorType(ir.IntType(1), width))


def _compare(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: _to_bits(builder, builder.fcmp_ordered(sign, a, b))


def _choose(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _binary(symbols: list[Any], emit: Callable[..., Any], result: Any = None) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, values))

    for symbol in symbols:
        type_callable(symbol)(lambda context: lambda a, b: _common(a, b) and (result or _common(a, b)))
        for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(symbol, *pair)(lower)


_binary([operator.add, operator.iadd], ir.IRBuilder.fadd)
_binary([operator.sub, operator.isub], ir.IRBuilder.fsub)
_binary([operator.mul], ir.IRBuilder.fmul)
_binary([operator.truediv], ir.IRBuilder.fdiv)
for _sign, _name in ((">", "gt"), (">=", "ge"), ("<", "lt"), ("<=", "le"), ("==", "eq")):
    _binary([getattr(operator, _name)], _compare(_sign), types.uint64)


def _pairwise(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def function(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *_operands(context, builder, signature.args, values))

        return _common(a, b)(a, b), build

    return function


# Both give their second operand where either is NaN.
maximum = _pairwise(_choose(">"))
minimum = _pairwise(_choose("<"))
copysign = _pairwise(_math("copysign"))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, rounded once."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _math("fma")(builder, *_operands(context, builder, signature.args, values))

    return _common(a, b, c)(a, b, c), build


@intrinsic
def where(typing: Any, bits: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes whose bit is set, else `b`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        yes, no = _operands(context, builder, signature.args[1:], values[1:])
        return builder.select(_to_mask(builder, values[0], yes.type.count), yes, no)

    return _common(a, b)(types.uint64, a, b), build


@intrinsic
def magnitude(typing: Any, x: Any, magnitudes: Any) -> Any:
    """``abs(x) if magnitudes else x``, with no branch."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(x.dtype.bitwidth)
        keep = _splat(builder, builder.select(values[1], word(2 ** (word.width - 1) - 1), word(-1)), x.width)
        return builder.bitcast(builder.and_(_integers(builder, values[0]), keep), values[0].type)

    return x(x, types.boolean), build


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, width: int) -> tuple[Any, Any]:
    """A pointer to `width` entries of a contiguous vector, and the number of entries that are left there."""
    if kind.layout != "C" or kind.ndim != 1 or not isinstance(kind.dtype, types.Float):
        raise TypeError(f"lanes need a contiguous vector of floats, not {kind}")
    array = context.make_array(kind)(context, builder, array)
    vector = ir.VectorType(context.get_value_type(kind.dtype), width)
    return builder.bitcast(builder.gep(array.data, [at]), vector.as_pointer()), builder.sub(array.nitems, at)


def _first(builder: Any, count: Any, width: int) -> Any:
    steps = ir.VectorType(_I32, width)(list(range(width)))
    return builder.icmp_signed("<", steps, _splat(builder, builder.trunc(count, _I32), width))


def _to_float64(builder: Any, vector: Any) -> Any:
    return (
        vector
        if vector.type.element == _F64
        else builder.fpext(vector, ir.VectorType(_F64, vector.type.count))
    )


@intrinsic
def widen(typing: Any, x: Any) -> Any:
    """Lanes as float64."""
    return _LanesType(x.width)(x), lambda context, builder, signature, values: _to_float64(builder, values[0])


def _loader(width: int, native: bool = False) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, at: Any, fill: Any) -> Any:
        """The entries from `at` on, with `fill` past the end. An array that is None is all `fill`."""

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if isinstance(array, types.NoneType):
                return _splat(builder, values[2], width)
            pointer, left = _address(context, builder, array, values[0], values[1], width)
            vector = ir.VectorType(context.get_value_type(array.dtype), width)
            slot = cgutils.alloca_once(builder, vector)
            with builder.if_else(builder.icmp_signed(">=", left, _I64(width)), likely=True) as (whole, part):
                with whole:
                    builder.store(builder.load(pointer, align=1), slot)
                with part:
                    pad = _splat(builder, context.cast(builder, values[2], types.float64, array.dtype), width)
                    name = f"llvm.masked.load.v{width}f{array.dtype.bitwidth}.p0"
                    mask = _first(builder, left, width)
                    builder.store(_call(builder, name, vector, pointer, _I32(1), mask, pad), slot)
            return builder.load(slot) if native else _to_float64(builder, builder.load(slot))

        return _LanesType(width, array.dtype if native else types.float64)(
            array, types.intp, types.float64
        ), build

    return load


load, load_group, load_block = _loader(WIDTH), _loader(GROUP), _loader(BLOCK)
# This one keeps the array's type, and numbers that meet its lanes are rounded to that.
load_native = _loader(PART, native=True)


@intrinsic
def load_whole(typing: Any, array: Any, at: Any) -> Any:
    """`WIDTH` entries in the array's type, which the caller knows to exist. With no test for the end it is quicker."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], WIDTH)[0], align=1)

    return _LanesType(WIDTH, array.dtype)(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, at: Any, x: Any) -> Any:
    """Write lanes from `at` on, rounded to the array's type, and stop at its end."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, left = _address(context, builder, array, values[0], values[1], x.width)
        vector = values[2]
        if array.dtype != types.float64:
            vector = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), x.width))
        with builder.if_else(builder.icmp_signed(">=", left, _I64(x.width)), likely=True) as (whole, part):
            with whole:
                builder.store(vector, pointer, align=1)
            with part:
                name = f"llvm.masked.store.v{x.width}f{array.dtype.bitwidth}.p0"
                _call(builder, name, ir.VoidType(), vector, pointer, _I32(1), _first(builder, left, x.width))

    return types.void(array, types.intp, x), build


def _prefetcher(width: int) -> Any:
    @intrinsic
    def prefetch(typing: Any, array: Any, at: Any) -> Any:
        """Ask for the entries some way past `at` to be cached. They need not exist, and the array may be None."""

        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            if isinstance(array, types.NoneType):
                return
            pointer, _ = _address(context, builder, array, values[0], values[1], 1)
            pointer = builder.bitcast(pointer, cgutils.voidptr_t)
            for byte in range(0, width * array.dtype.bitwidth // 8, 64):
                line = builder.gep(pointer, [_I64(_AHEAD + byte)])
                _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _I32(0), _I32(3), _I32(1))

        return types.void(array, types.intp), build

    return prefetch


prefetch, prefetch_group, prefetch_block = _prefetcher(WIDTH), _prefetcher(GROUP), _prefetcher(BLOCK)


def _halve(builder: Any, vector: Any, emit: Callable[..., Any], width: int) -> Any:
    while (count := vector.type.count) > width:
        halves = _pick(builder, vector, range(count // 2)), _pick(builder, vector, range(count // 2, count))
        vector = emit(builder, *halves)
    return vector


def _add_patterns(builder: Any, a: Any, b: Any) -> Any:
    return builder.bitcast(builder.add(_integers(builder, a), _integers(builder, b)), a.type)


def _reducers(emit: Callable[..., Any], scalar: Any = types.float64) -> tuple[Any, Any]:
    """Two forms of one reduction: lanes of any width into a narrow accumulator, and lanes into a number."""

    @intrinsic
    def accumulate(typing: Any, into: Any, x: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, _halve(builder, values[1], emit, into.width), values[0])

        return into(into, x), build

    @intrinsic
    def reduce(typing: Any, x: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = builder.extract_element(_halve(builder, values[0], emit, 1), _I32(0))
            return builder.bitcast(value, context.get_value_type(scalar))

        return scalar(x), build

    return accumulate, reduce


_, total = _reducers(ir.IRBuilder.fadd)
max_into, largest = _reducers(_choose(">"))
# These two add bit patterns, as int64 that wrap around.
add_patterns_into, total_patterns = _reducers(_add_patterns, types.int64)


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """The number of lanes that are set."""
    return types.int64(types.uint64), lambda context, builder, signature, values: builder.ctpop(values[0])


def on_the_stack(size: int, dtype: Any) -> Any:
    """A function for kernels that gives a vector of this length and numba type."""

    @intrinsic
    def allocate(typing: Any) -> Any:
        """An uninitialised vector on the stack, which must not outlive the kernel that asks for it."""
        kind = types.Array(dtype, 1, "C")

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            array, item = context.make_array(kind)(context, builder), _I64(dtype.bitwidth // 8)
            data = cgutils.alloca_once(builder, context.get_value_type(dtype), size=size)
            context.populate_array(
                array, data=data, shape=[_I64(size)], strides=[item], itemsize=item, meminfo=None
            )
            return array._getvalue()

        return kind(), build

    return allocate


SMALL = 64
"""The length of `small_floats`: enough for the state of a search."""

small_floats = on_the_stack(SMALL, types.float64)


@inline
def pop_bit(bits: Bits) -> tuple[int, Bits]:
    """The first lane that is set, and the others."""
    return np.int64(trailing_zeros(bits)), bits & (bits - np.uint64(1))  # type: ignore[return-value]


@inline
def wrapping(a: int, b: int, c: int) -> int:
    """``a * b + c`` in 64 bits that wrap around. numba lets LLVM assume that signed integers never do."""
    return np.int64(np.uint64(a) * np.uint64(b) + np.uint64(c))  # type: ignore[return-value]


@inline
def present(array: Any, at: int) -> Bits:
    """The lanes of a load from `at` that are entries and not padding; `at` must lie within the array.

    Bits that become indices must be masked with this. No padding value is safe to compare instead: another
    library may set the CPU to flush subnormals to zero, and a NaN threshold turns a negated test around.
    """
    return np.uint64(2**64 - 1) >> np.uint64(max(BLOCK - (array.size - at), 0))


@inline
def spread(value: float) -> Lanes:
    """`value` in each of `WIDTH` lanes."""
    return load(None, 0, value)


@inline
def add_exactly(value: Lanes, error: Lanes, term: Lanes) -> tuple[Lanes, Lanes]:
    """Add a term to a sum that carries its own rounding error. Takes lanes or numbers."""
    new = value + term
    back = new - value
    return new, error + ((value - (new - back)) + (term - back))


@inline
def settle(value: Lanes, error: Lanes) -> float:
    """The total of a sum made by `add_exactly`, whose error means nothing once it has overflowed."""
    rough = total(value)
    return rough + total(error) if abs(rough) < np.inf else rough
