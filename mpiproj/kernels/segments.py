"""Finding a vector among flat entries. `vectors.segments.Segments` describes the form."""

from numpy.typing import NDArray

from mpiproj.kernels.compiler import inline


@inline
def span(starts: NDArray, row: int) -> tuple[int, int]:
    """Where a vector starts and stops."""
    if starts.size == 2:
        return row * starts[1], (row + 1) * starts[1]
    return starts[row], starts[row + 1]


@inline
def radius_of(radii: NDArray, row: int) -> float:
    return radii[row if radii.size > 1 else 0]
