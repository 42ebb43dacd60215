"""The derivative in d of a projection onto an unweighted simplex or ball. It is symmetric, so it serves both modes."""

from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.lanes import WIDTH


@jit
def apply_jacobian(
    v: NDArray, taus: NDArray, g: NDArray, magnitudes: bool, at_most: bool, out: NDArray
) -> None:
    """Multiply each row of g by the Jacobian of the projection that gave that row of v, and its tau.

    The product is g on the free entries, less its part along the sum's normal, and 0 on the others. A row of v
    that is NaN gives 0.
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

        for at in range(0, v.shape[1], WIDTH):
            values = ln.load(v[row], at, 0.0)
            signs = ln.copysign(ln.spread(1.0), values)
            change = ln.load(g[row], at, 0.0) - mean * signs
            ln.store(out[row], at, ln.where(ln.absolute(values) > free_above, change, 0.0))
