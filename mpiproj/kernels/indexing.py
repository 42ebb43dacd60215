"""How a kernel finds one vector's entries, radius and parameters among those of many."""

from typing import Any

from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from mpiproj.kernels.compiler import inline


@inline
def span(starts: NDArray, row: int) -> tuple[int, int]:
    """Where a vector starts and stops. `starts` is as a CSR matrix's indptr, or ``[0, length]`` for equal lengths."""
    if starts.size == 2:
        length = starts[1]
        return row * length, (row + 1) * length
    return starts[row], starts[row + 1]


@inline
def radius_of(radii: NDArray, row: int) -> float:
    """A vector's radius, from one for each vector or one for all."""
    return radii[row if radii.size > 1 else 0]


# A plain kernel that returned a slice or None would have an optional type, which lanes cannot load. So the two
# functions below are empty, and each has an overload that chooses its body by the type of `vector`.
_OVERLOAD_OPTIONS: dict[str, Any] = {"jit_options": {"_nrt": True, "forceinline": True}, "strict": False}


def slice_or_none(vector: NDArray | None, start: int, stop: int) -> Any:
    """``vector[start:stop]``, or None for None."""


@overload(slice_or_none, **_OVERLOAD_OPTIONS)
def _choose_slice_or_none(vector: Any, start: Any, stop: Any) -> Any:
    def of_none(vector: None, start: int, stop: int) -> None:
        return None

    def of_array(vector: NDArray, start: int, stop: int) -> NDArray:
        return vector[start:stop]

    return of_none if isinstance(vector, types.NoneType) else of_array


def row_of(vector: NDArray | None, start: int, stop: int, size: int) -> Any:
    """As `slice_or_none` if the vector has this size. A shorter one is shared: every range gets its first entries."""


@overload(row_of, **_OVERLOAD_OPTIONS)
def _choose_row_of(vector: Any, start: Any, stop: Any, size: Any) -> Any:
    def of_none(vector: None, start: int, stop: int, size: int) -> None:
        return None

    def of_array(vector: NDArray, start: int, stop: int, size: int) -> NDArray:
        first = start if vector.size == size else 0
        return vector[first : first + stop - start]

    return of_none if isinstance(vector, types.NoneType) else of_array


def of_vector(matrix: NDArray, row: int) -> Any:
    """A vector's row of a matrix that has one for each vector, or one for all."""


@overload(of_vector, **_OVERLOAD_OPTIONS)
def _choose_of_vector(matrix: Any, row: Any) -> Any:
    """This is an overload only because a kernel without reference counts may not return a part of an array."""

    def of_matrix(matrix: NDArray, row: int) -> NDArray:
        return matrix[row if len(matrix) > 1 else 0]

    return of_matrix
