"""What the classic methods share. They take values `r` and masses `m`, which is None when all are 1.

Each looks for the tau with ``sum(m * max(r - tau, 0)) == radius``, in plain floating point. Their loops end
whatever rounding does; an estimate that it has spoiled is put right by the finish.
"""

from numpy.typing import NDArray

from mpiproj.kernels.compiler import inline


@inline
def mass(m: NDArray | None, i: int) -> float:
    """The mass of an entry."""
    return 1.0 if m is None else m[i]


@inline
def move(r: NDArray, m: NDArray | None, i: int, to_r: NDArray, to_m: NDArray | None, j: int) -> None:
    """Copy an entry."""
    to_r[j] = r[i]
    if to_m is not None:
        to_m[j] = mass(m, i)


@inline
def swap(r: NDArray, m: NDArray | None, i: int, j: int) -> None:
    """Exchange two entries."""
    r[i], r[j] = r[j], r[i]
    if m is not None:
        m[i], m[j] = m[j], m[i]
