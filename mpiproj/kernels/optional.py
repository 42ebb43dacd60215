"""Indexing of arrays that may be None. These are overloads, as numba would make a function's result optional."""

from typing import Any

from numba import types
from numba.extending import overload
from numpy.typing import NDArray

_OPTIONS: dict[str, Any] = {"jit_options": {"_nrt": True, "forceinline": True}, "strict": False}


def row_of(matrix: NDArray | None, row: int) -> Any:
    """A row of a matrix, or its only row, or None."""


@overload(row_of, **_OPTIONS)
def _typed_row(matrix: Any, row: Any) -> Any:
    if isinstance(matrix, types.NoneType):
        return lambda matrix, row: None
    return lambda matrix, row: matrix[row if matrix.shape[0] > 1 else 0]


def part_of(vector: NDArray | None, start: int, stop: int) -> Any:
    """A range of a vector, or None."""


@overload(part_of, **_OPTIONS)
def _typed_part(vector: Any, start: Any, stop: Any) -> Any:
    if isinstance(vector, types.NoneType):
        return lambda vector, start, stop: None
    return lambda vector, start, stop: vector[start:stop]
