"""Coordinates seen from a vertex of the cube ``[base, base + 1]``, as the parity polytope needs them.

An entry's *depth* is how far inward it lies from the vertex; it is negative outside the cube. The vertex is the one
nearest to d, or its neighbour along the entry `flip`; a `flip` that is no index of d flips nothing. An entry of -inf is
padding.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import WIDTH, Bits, Lanes

_RUN = 256
"""Entries that are summed plainly before the sum is compensated: its error stays under 32 roundings."""

FAR_OUTSIDE = -(2.0**51)
"""Under this depth floats are half a unit apart or more, so adding the cube's base may round."""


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
    """The first entry whose depth is `deepest`, or -1 if all are padding."""


@inline
def _upper_lanes(x: Lanes, base: float, flip: int) -> Bits:
    """The lanes where the vertex has its upper value; `flip` counts from the first lane."""
    nearest = x >= base + 0.5
    flipped = 1 << flip if 0 <= flip < WIDTH else 0
    return nearest ^ np.uint64(flipped)


@inline
def depth_from(x: Lanes, is_upper: Bits, base: float, offset: float) -> Lanes:
    """The depths less `offset`, which is taken off first so that it cancels a huge x exactly."""
    from_upper = ((0.0 - offset) - x) + (base + 1.0)
    from_lower = (x - offset) - base
    return ln.where(is_upper, from_upper, from_lower)


@inline
def at_depth(depth: Lanes, is_upper: Bits, base: float) -> Lanes:
    """The entries that have these depths. Rounding must not take them out of the cube."""
    depth = ln.minimum(ln.maximum(depth, 0.0), 1.0)
    return ln.where(is_upper, (base + 1.0) - depth, base + depth)


@inline
def in_the_cube(x: Lanes, base: float) -> Lanes:
    return ln.minimum(ln.maximum(x, base), base + 1.0)


@jit
def survey(d: NDArray, base: float) -> Survey:
    """Measure d from its nearest vertex."""
    good = ln.ALL_LANES
    ones = 0
    deepest = -np.inf
    place = -1
    depths = error = ln.spread(0.0)
    for start in range(0, d.size, _RUN):
        run_depths = ln.spread(0.0)
        for at in range(start, min(start + _RUN, d.size), WIDTH):
            ln.prefetch(d, at)
            x = ln.load(d, at, -np.inf)
            good &= x < np.inf
            is_upper = _upper_lanes(x, base, flip=-1)
            ones += ln.count_bits(is_upper)
            depth = depth_from(x, is_upper, base, offset=0.0)
            run_depths += ln.maximum(depth, 0.0)
            if depth > deepest:  # in any lane
                deepest = ln.largest(depth)
                lane, _ = ln.pop_bit((depth == deepest) & ln.present(d, at))
                place = at + lane
        depths, error = ln.add_exactly(depths, error, run_depths)
    return Survey(good == ln.ALL_LANES, ones, ln.settle(depths, error), deepest, place)


@jit
def odd_vertex(ones: int, depths: float, deepest: float) -> tuple[bool, bool, float]:
    """From a survey, choose the nearest vertex with an odd number of upper values.

    Returns whether the deepest entry has to be flipped, whether the clipped depths then sum to under 1, and
    an offset to take off the depths first, without which they would be rounded.
    """
    must_flip = ones % 2 == 0
    if must_flip:  # that entry's depth becomes ``1 - deepest``, and each counts as clipped to the cube
        depths += min(1.0 - deepest, 1.0) - max(deepest, 0.0)
    too_near = depths < 1.0
    offset = deepest if deepest < FAR_OUTSIDE else 0.0
    return must_flip, too_near, offset


@jit
def reflect(d: NDArray, base: float, flip: int, offset: float, depths: NDArray) -> None:
    """Write each entry's depth, less `offset`."""
    for at in range(0, d.size, WIDTH):
        ln.prefetch(d, at)
        x = ln.load(d, at, 0.0)
        is_upper = _upper_lanes(x, base, flip - at)
        ln.store(depths, at, depth_from(x, is_upper, base, offset))


@jit
def reflect_back(d: NDArray, base: float, flip: int, offset: float, terms: NDArray, out: NDArray) -> None:
    """Write the point whose depths are ``max(depth - offset - tau, 0)``. `out` may be d."""
    for at in range(0, d.size, WIDTH):
        ln.prefetch(d, at)
        ln.prefetch(out, at)
        x = ln.load(d, at, 0.0)
        is_upper = _upper_lanes(x, base, flip - at)
        depth = depth_from(x, is_upper, base, offset)
        for k in range(terms.size):
            depth -= terms[k]
        ln.store(out, at, at_depth(depth, is_upper, base))


@jit
def clip(d: NDArray, base: float, out: NDArray) -> None:
    """Write the nearest point of the cube. `out` may be d."""
    for at in range(0, d.size, WIDTH):
        ln.store(out, at, in_the_cube(ln.load(d, at, 0.0), base))
