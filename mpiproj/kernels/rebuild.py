"""From a threshold to the projected entries."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import BLOCK, GROUP, WIDTH, Bits, Lanes


@inline
def _shrunk(
    entries: Lanes,
    weights: Lanes,
    bounds: tuple[Lanes, Lanes],
    upper: NDArray | None,
    magnitudes: bool,
    terms: NDArray,
) -> Lanes:
    x = ln.magnitude(entries, magnitudes)
    for k in range(terms.size):
        x = ln.fma(-terms[k], weights, x)
    x = ln.maximum(x, bounds[0])
    if upper is not None:
        x = ln.minimum(x, bounds[1])
    return ln.copysign(x, entries) + 0.0 if magnitudes else x  # the sum turns -0 into 0


@inline
def rebuild_inline(
    d: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    magnitudes: bool,
    terms: NDArray,
    out: NDArray,
) -> None:
    """`rebuild`, for kernels whose vectors are too short to pay for a call."""
    whole = (
        d.size & -GROUP
    )  # the wide loop pays for the loop over terms less often, and the narrow one suits rows
    for at in range(0, whole, GROUP):
        ln.prefetch_group(d, at)
        ln.prefetch_group(out, at)
        limits = ln.load_group(lower, at, 0.0), ln.load_group(upper, at, 0.0)
        ln.store(
            out,
            at,
            _shrunk(ln.load_group(d, at, 0.0), ln.load_group(w, at, 1.0), limits, upper, magnitudes, terms),
        )
    for at in range(whole, d.size, WIDTH):
        ln.prefetch(d, at)
        ln.prefetch(out, at)
        ends = ln.load(lower, at, 0.0), ln.load(upper, at, 0.0)
        ln.store(out, at, _shrunk(ln.load(d, at, 0.0), ln.load(w, at, 1.0), ends, upper, magnitudes, terms))


@jit
def rebuild(
    d: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    magnitudes: bool,
    terms: NDArray,
    out: NDArray,
) -> None:
    """Write ``clip(d - tau * w, lower, upper)``, taking off tau's terms in turn. `out` may be d.

    With `magnitudes`, the magnitudes are shrunk and the signs kept.
    """
    rebuild_inline(d, w, lower, upper, magnitudes, terms, out)


@inline
def _nonzero_lanes(v: NDArray, at: int) -> Bits:
    return (ln.magnitude(ln.load_block(v, at, 0.0), True) > 0.0) & ln.present(v, at)


@jit
def count_nonzeros(v: NDArray) -> int:
    """The number of entries that are neither 0 nor NaN."""
    count = 0
    for at in range(0, v.size, BLOCK):
        count += ln.count_bits(_nonzero_lanes(v, at))
    return count


@jit
def copy_nonzeros(v: NDArray, first: int, indices: NDArray, values: NDArray) -> None:
    """Copy out the entries that are neither 0 nor NaN, and their indices counted from `first`."""
    size = 0
    for at in range(0, v.size, BLOCK):
        bits = _nonzero_lanes(v, at)
        while bits:
            lane, bits = ln.pop_bit(bits)
            indices[size], values[size] = first + at + lane, v[at + lane]
            size += 1


def nonzeros(v: NDArray, first: int) -> tuple[NDArray, NDArray]:
    """The indices, counted from `first`, and the values of the entries that are neither 0 nor NaN."""
    if v.dtype.kind == "c":
        places = np.flatnonzero((v != 0) & (v == v))
        return places + first, v[places]
    count = count_nonzeros(v)
    indices, values = np.empty(count, np.int64), np.empty(count, v.dtype)
    copy_nonzeros(v, first, indices, values)
    return indices, values
