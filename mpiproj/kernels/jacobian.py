"""The derivative in d of a projection onto an unweighted simplex or ball. It is symmetric, so it serves both modes."""

from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.lanes import WIDTH


@jit
def apply_jacobian(
    v: NDArray, taus: NDArray, g: NDArray, magnitudes: bool, at_most: bool, out: NDArray
) -> None:
    """In each row: g on the free entries, less its part along the sum's normal. A row of NaN gives 0."""
    for row in range(len(v)):
        binds = not at_most or taus[row] != 0
        least = -1.0 if magnitudes and not binds else 0.0  # inside a ball even the zeros are free
        total, count = ln.spread(0.0), 0
        for at in range(0, v.shape[1] * binds, WIDTH):
            values = ln.load(v[row], at, 0.0)
            free = ln.magnitude(values, True) > 0.0
            if free:
                total += ln.where(free, ln.load(g[row], at, 0.0) * ln.copysign(ln.spread(1.0), values), 0.0)
                count += ln.count_bits(free)
        mean = ln.total(total) / max(count, 1)
        for at in range(0, v.shape[1], WIDTH):
            values = ln.load(v[row], at, 0.0)
            change = ln.load(g[row], at, 0.0) - mean * ln.copysign(ln.spread(1.0), values)
            ln.store(out[row], at, ln.where(ln.magnitude(values, True) > least, change, 0.0))
