"""Finding a vector among flat entries, and a range of an array that may be None."""

from typing import Any

from numba import types
from numba.extending import overload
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


_OPTIONS: dict[str, Any] = {"jit_options": {"_nrt": True, "forceinline": True}, "strict": False}


def piece_of(vector: NDArray | None, start: int, stop: int, size: int) -> Any:
    """A range of a vector that has this size; as many from the start of a shorter one, which all ranges share."""


@overload(piece_of, **_OPTIONS)
def _typed_piece(vector: Any, start: Any, stop: Any, size: Any) -> Any:
    if isinstance(vector, types.NoneType):
        return lambda vector, start, stop, size: None

    def piece(vector: Any, start: int, stop: int, size: int) -> Any:
        first = start if vector.size == size else 0
        return vector[first : first + stop - start]

    return piece


def part_of(vector: NDArray | None, start: int, stop: int) -> Any:
    """A range of a vector, or None."""


@overload(part_of, **_OPTIONS)
def _typed_part(vector: Any, start: Any, stop: Any) -> Any:
    if isinstance(vector, types.NoneType):
        return lambda vector, start, stop: None
    return lambda vector, start, stop: vector[start:stop]
