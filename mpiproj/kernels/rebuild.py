"""From a threshold to the projected entries, and their derivative."""

from numpy.typing import NDArray

from mpiproj.kernels import entry_lanes as en
from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.entry_lanes import METRIC, Parameters
from mpiproj.kernels.lanes import GROUP, WIDE, WIDTH, Lanes
from mpiproj.kernels.limits import largest_in


@inline
def shrink(entries: Lanes, magnitudes: bool, terms: NDArray) -> Lanes:
    """`rebuild` for lanes of any width."""
    x = ln.magnitude(entries, magnitudes)
    for k in range(terms.size):
        x -= terms[k]
    x = ln.maximum(x, 0.0)
    return ln.copysign(x, entries) + 0.0 if magnitudes else x  # the sum turns -0 into 0


@inline
def rebuild_inline(d: NDArray, magnitudes: bool, terms: NDArray, out: NDArray) -> None:
    """`rebuild`, for kernels whose vectors are too short to pay for a call."""
    # Wide lanes pay for the loop over the terms less often. Narrow ones suit the rest, and short rows.
    end_of_groups = d.size & -GROUP  # rounds down to a multiple of GROUP
    for at in range(0, end_of_groups, GROUP):
        ln.prefetch_group(d, at)
        ln.prefetch_group(out, at)
        ln.store(out, at, shrink(ln.load_group(d, at, 0.0), magnitudes, terms))
    for at in range(end_of_groups, d.size, WIDTH):
        ln.prefetch(d, at)
        ln.prefetch(out, at)
        ln.store(out, at, shrink(ln.load(d, at, 0.0), magnitudes, terms))


@jit
def rebuild(d: NDArray, magnitudes: bool, terms: NDArray, out: NDArray) -> None:
    """Write ``max(d - tau, 0)``, taking off tau's terms in turn. `out` may be d.

    With `magnitudes`, the magnitudes are shrunk and the signs kept.
    """
    rebuild_inline(d, magnitudes, terms, out)


@inline
def _less_tau(entries: en.Entries, terms: NDArray) -> Lanes:
    x = entries.x
    for k in range(terms.size):
        x = ln.fma(-terms[k], entries.w, x)
    return x


@jit
def rebuild_clipped(
    d: NDArray, parameters: Parameters, magnitudes: bool, inward: bool, terms: NDArray, out: NDArray
) -> bool:
    """As `rebuild`, for ``clip(d - tau * w / metric, lower, upper)``. Returns whether the result is finite.

    With `inward`, not even the rounding to float32 takes an entry out of its bounds.
    """
    peak = ln.spread_wide(0.0)
    for at in range(0, d.size, WIDE):
        ln.prefetch_wide(d, at)
        ln.prefetch_wide(out, at)
        entries = en.load(ln.load_wide(d, at, 0.0), parameters, at, magnitudes)
        if parameters[METRIC].size:
            # Only the scaled entries that gave tau also give the right sum, however large d is beside the result.
            # But scaling rounds, so the bounds are the original ones, and so is an entry that tau does not move.
            scaled, inverse = en.scale(entries)
            moved = _less_tau(scaled, terms)
            v = ln.where(moved == scaled.x, entries.x, moved * inverse)
        else:
            v = _less_tau(entries, terms)

        v = ln.minimum(ln.maximum(v, entries.lower), entries.upper)
        if out.itemsize == 4 and inward:
            v = en.round_inward(v, entries.lower, entries.upper, magnitudes)
        if magnitudes:
            v = v * entries.signs + 0.0  # the sum turns -0 into 0
        ln.store(out, at, v)
        peak = ln.maximum(ln.where(ln.present(d, at), ln.absolute(v), 0.0), peak)
    return ln.largest(peak) <= largest_in(out)


@jit
def apply_jacobian(
    v: NDArray, taus: NDArray, g: NDArray, magnitudes: bool, at_most: bool, out: NDArray, of_radii: NDArray
) -> None:
    """Multiply each row of g by the Jacobian of the projection that gave that row of v, and its tau.

    The product is g on the free entries, less its part along the sum's normal, and 0 on the others. A row of v
    that is NaN gives 0. `of_radii` gets each row's product with v's derivative in the radius.
    """
    for row in range(len(v)):
        binds = not at_most or taus[row] != 0
        # An entry is free if its magnitude is over this. Inside a ball even the zeros are.
        free_above = -1.0 if magnitudes and not binds else 0.0

        # The normal is the signs of the free entries, so g's part along it is the mean of ``g * signs``.
        total = ln.spread(0.0)
        count = 0
        if binds:
            for at in range(0, v.shape[1], WIDTH):
                values = ln.load(v[row], at, 0.0)
                free = ln.absolute(values) > 0.0
                if free:
                    signs = ln.copysign(ln.spread(1.0), values)
                    total += ln.where(free, ln.load(g[row], at, 0.0) * signs, 0.0)
                    count += ln.count_bits(free)
        mean = ln.total(total) / max(count, 1)
        of_radii[row] = mean

        for at in range(0, v.shape[1], WIDTH):
            values = ln.load(v[row], at, 0.0)
            signs = ln.copysign(ln.spread(1.0), values)
            change = ln.load(g[row], at, 0.0) - mean * signs
            ln.store(out[row], at, ln.where(ln.absolute(values) > free_above, change, 0.0))
