"""Products of padded vectors, for the fits.

Each sum is taken in an order that depends only on the vectors' length. So unlike with BLAS, the bits of a result do not
depend on what else is in its batch.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, part
from mpiproj.kernels.lanes import QUAD, WIDE, Lanes

_CACHE_LINE = 8
"""In floats."""


def padded(length: int) -> int:
    """The length of a vector in memory: its own, one spare entry, and zeros that fill the lanes."""
    return (length + WIDE) // WIDE * WIDE


def aligned_zeros(*shape: int) -> NDArray:
    """Floats that start on a cache line, so that no load spans two. Pages that are never written take no memory."""
    size = math.prod(shape)
    memory = np.zeros(size + _CACHE_LINE)
    start = -(memory.ctypes.data // memory.itemsize) % _CACHE_LINE
    return memory[start : start + size].reshape(shape)


@inline
def dot(a: NDArray, b: NDArray, length: int) -> float:
    """Of the first `length` entries, and of the padding up to the next whole lanes."""
    total = ln.spread_wide(0.0)
    for at in range(0, length, WIDE):
        total = ln.fma(ln.load_whole_wide(a, at), ln.load_whole_wide(b, at), total)
    return ln.total(total)


@inline
def weighted_dot(weights: NDArray, a: NDArray, b: NDArray) -> float:
    """``sum(weights * a * b)``."""
    total = ln.spread_wide(0.0)
    for at in range(0, weights.size, WIDE):
        weighted = ln.load_whole_wide(weights, at) * ln.load_whole_wide(a, at)
        total = ln.fma(weighted, ln.load_whole_wide(b, at), total)
    return ln.total(total)


@inline
def copy(source: NDArray, target: NDArray) -> None:
    for at in range(0, source.size, WIDE):
        ln.store(target, at, ln.load_whole_wide(source, at))


@inline
def add_multiple(factor: float, a: NDArray, target: NDArray, length: int) -> None:
    """``target += factor * a``, as far as `dot` reads."""
    for at in range(0, length, WIDE):
        ln.store(target, at, ln.fma(factor, ln.load_whole_wide(a, at), ln.load_whole_wide(target, at)))


@inline
def subtract_rows(
    start: NDArray, rows: NDArray, which: NDArray, factors: NDArray, count: int, out: NDArray
) -> None:
    """``out = start - factors[:count] @ rows[which[:count]]``."""
    for at in range(0, out.size, WIDE):
        total = ln.load_whole_wide(start, at)
        for i in range(count):
            total = ln.fma(-factors[i], ln.load_whole_wide(rows[which[i]], at), total)
        ln.store(out, at, total)


@part
def multiply(rows: NDArray, count: int, vector: NDArray, out: NDArray) -> None:
    """``out[:count] = rows[:count] @ vector``."""
    for j in range(count):
        out[j] = dot(rows[j], vector, vector.size)


@inline
def _totals(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    """The total of each of four quads, as one quad."""
    first, second, third, fourth = ln.transpose(a, b, c, d)
    return (first + second) + (third + fourth)


@part
def multiply_block(columns: NDArray, column_count: int, vectors: NDArray, count: int, out: NDArray) -> None:
    """``out = vectors[:count] @ columns[:column_count].T``, with both counts rounded up.

    It takes four columns and two vectors at a time, so that each load serves several sums. The arrays have room for
    that.
    """
    for j in range(0, column_count, QUAD):
        for row in range(0, count, 2):
            a0 = a1 = a2 = a3 = ln.load_quad(None, 0, 0.0)
            b0 = b1 = b2 = b3 = ln.load_quad(None, 0, 0.0)
            for at in range(0, columns.shape[1], QUAD):
                a = ln.load_whole_quad(vectors[row], at)
                b = ln.load_whole_quad(vectors[row + 1], at)
                column = ln.load_whole_quad(columns[j], at)
                a0 = ln.fma(a, column, a0)
                b0 = ln.fma(b, column, b0)
                column = ln.load_whole_quad(columns[j + 1], at)
                a1 = ln.fma(a, column, a1)
                b1 = ln.fma(b, column, b1)
                column = ln.load_whole_quad(columns[j + 2], at)
                a2 = ln.fma(a, column, a2)
                b2 = ln.fma(b, column, b2)
                column = ln.load_whole_quad(columns[j + 3], at)
                a3 = ln.fma(a, column, a3)
                b3 = ln.fma(b, column, b3)
            ln.store(out[row], j, _totals(a0, a1, a2, a3))
            ln.store(out[row + 1], j, _totals(b0, b1, b2, b3))
