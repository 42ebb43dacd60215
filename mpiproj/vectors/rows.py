"""Many vectors of one length, as the rows of matrices."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.vectors.blocks import Chunk


def row_name(row: int, shape: tuple[int, ...]) -> str:
    """Words for one of the vectors of a batch of this shape; none for a lone vector."""
    place = tuple(map(int, np.unravel_index(row, shape))) if shape else ()
    return f"row {place[0] if len(place) == 1 else place}" if place else ""


class Rows(NamedTuple):
    """Vectors with their radii. Weights and bounds may have one row for all."""

    matrices: Chunk
    radii: NDArray
    shape: tuple[int, ...]
    """The shape of d without the axis."""
    axis: int | None
    has_masks: bool

    def part(self, which: slice | int) -> Chunk:
        """Some of the rows, or one as a vector."""
        only = slice(None) if isinstance(which, slice) else 0
        return self.matrices.like(each[which if len(each) > 1 else only] for each in self.matrices.arrays)

    def where(self, index: int) -> str:
        """Words for a position in the rows, counted in C order."""
        row, column = divmod(index, self.matrices.d.shape[1])
        return f"index {column} of {row_name(row, self.shape)}" if self.shape else f"index {column}"

    def restore(self, matrix: NDArray, shape: tuple[int, ...]) -> NDArray:
        """Rows like these as an array of d's shape."""
        if self.axis is None or self.axis == len(shape) - 1:
            return matrix.reshape(shape)
        return np.moveaxis(matrix.reshape(*self.shape, -1), -1, self.axis)
