"""Coordinates seen from a vertex of the cube ``[base, base + 1]``: how far inward each entry lies from it.

The vertex is the one nearest to d, or its neighbour along the entry `flip`. An entry of -inf is padding.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import WIDTH, Bits, Lanes

_RUN = 256
"""Entries that are summed plainly before the sum is compensated: its error stays under 32 roundings."""


class Survey(NamedTuple):
    """d as seen from its nearest vertex."""

    valid: bool
    """Whether d is free of NaN and +inf."""
    ones: int
    """The number of the vertex's upper values."""
    depths: float
    """The sum of the positive depths."""
    deepest: float
    place: int
    """The first entry whose depth is `deepest`."""


@inline
def _at_top(x: Lanes, base: float, flip: int) -> Bits:
    """The lanes where the vertex has its upper value; `flip` counts from the first lane."""
    return (x >= base + 0.5) ^ np.uint64(1 << flip if 0 <= flip < WIDTH else 0)


@inline
def _depth(x: Lanes, top: Bits, base: float, offset: float) -> Lanes:
    return ln.where(top, ((0.0 - offset) - x) + (base + 1.0), (x - offset) - base)


@jit
def survey(d: NDArray, base: float) -> Survey:
    """Measure d from its nearest vertex."""
    good, ones, deepest, place = np.uint64(0xFF), 0, -np.inf, -1
    value = error = ln.spread(0.0)
    for start in range(0, d.size, _RUN):
        part = ln.spread(0.0)
        for at in range(start, min(start + _RUN, d.size), WIDTH):
            ln.prefetch(d, at)
            x = ln.load(d, at, -np.inf)
            good &= x < np.inf
            top = _at_top(x, base, -1)
            ones += ln.count_bits(top)
            depth = _depth(x, top, base, 0.0)
            part += ln.maximum(depth, 0.0)
            if depth > deepest:
                deepest = ln.largest(depth)
                place = at + ln.pop_bit((depth == deepest) & ln.present(d, at))[0]
        value, error = ln.add_exactly(value, error, part)
    return Survey(good == 0xFF, ones, ln.settle(value, error), deepest, place)


@jit
def odd_vertex(ones: int, depths: float, deepest: float) -> tuple[bool, bool, float]:
    """From a survey, choose the nearest vertex with an odd number of upper values.

    Returns whether the deepest entry has to be flipped, whether the clipped depths then sum to under 1, and
    an offset to take off the depths first, without which they would be rounded.
    """
    flip = ones % 2 == 0
    if flip:
        depths += min(1.0 - deepest, 1.0) - max(deepest, 0.0)
    return flip, depths < 1.0, deepest if deepest < -(2.0**51) else 0.0


@jit
def reflect(d: NDArray, base: float, flip: int, offset: float, depths: NDArray) -> None:
    """Write each entry's depth, less `offset`."""
    for at in range(0, d.size, WIDTH):
        ln.prefetch(d, at)
        x = ln.load(d, at, 0.0)
        ln.store(depths, at, _depth(x, _at_top(x, base, flip - at), base, offset))


@jit
def reflect_back(d: NDArray, base: float, flip: int, offset: float, terms: NDArray, out: NDArray) -> None:
    """Write the point whose depths are ``max(depth - offset - tau, 0)``. `out` may be d."""
    for at in range(0, d.size, WIDTH):
        ln.prefetch(d, at)
        ln.prefetch(out, at)
        x = ln.load(d, at, 0.0)
        top = _at_top(x, base, flip - at)
        depth = _depth(x, top, base, offset)
        for k in range(terms.size):
            depth -= terms[k]
        depth = ln.minimum(ln.maximum(depth, 0.0), 1.0)
        ln.store(out, at, ln.where(top, (base + 1.0) - depth, base + depth))


@jit
def clip(d: NDArray, base: float, out: NDArray) -> None:
    """Write the nearest point of the cube. `out` may be d."""
    for at in range(0, d.size, WIDTH):
        ln.store(out, at, ln.minimum(ln.maximum(ln.load(d, at, 0.0), base), base + 1.0))
