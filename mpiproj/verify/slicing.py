"""Cutting d and its parameters into the matrices that the conditions take.

The jobs cut theirs with `arrays.parameters`. This does it again by itself, so that a job which gave a vector the
wrong radius or the wrong weights is not checked against those same ones.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Axes, Box, Shape
from mpiproj.arrays.columns import FLOAT64, Column, filled
from mpiproj.arrays.parameters import PER_ENTRY, Parameters
from mpiproj.verify.optimality import Piece


def as_rows(tile: NDArray, axes: Axes) -> NDArray:
    """A tile as a matrix with a row for each vector. A mask stays."""
    return tile.transpose(axes.order).reshape(-1, math.prod(axes.along(tile.shape)))


def radii_in(box: Box, shape: Shape, axes: Axes, radius: Any) -> NDArray:
    """The radius of each vector in a tile of an array of this shape."""
    if isinstance(radius, Column):
        return filled(radius.box(axes.across(box)), FLOAT64).ravel()
    all_radii = np.broadcast_to(radius, axes.across(shape))
    return np.ravel(all_radii[axes.across(box)])


def _matrices(parameters: Parameters, length: int, cut: Callable[[str], NDArray]) -> list[NDArray | None]:
    """Each of `PER_ENTRY` as a matrix with rows of this length, or None. `cut` gives those that are arrays."""
    matrices: list[NDArray | None] = []
    for name in PER_ENTRY:
        value = getattr(parameters, name)
        if value is None:
            matrices.append(None)
        elif isinstance(value, float):
            matrices.append(np.broadcast_to(value, (1, length)))
        else:
            matrices.append(filled(cut(name), FLOAT64))
    return matrices


def parameters_in_tile(
    parameters: Parameters, axes: Axes, length: int, read_tile: Callable[[str], NDArray]
) -> list[NDArray | None]:
    """Each of `PER_ENTRY` with a row for each vector of a tile, or one row for all, or None."""

    def cut(name: str) -> NDArray:
        tile = read_tile(name)
        if not any(axes.across(tile.strides)):  # it has been broadcast over the vectors
            first_vector = tuple(slice(1) if axis in axes.outer else slice(None) for axis in range(tile.ndim))
            tile = tile[first_vector]
        return as_rows(tile, axes)

    return _matrices(parameters, length, cut)


def make_piece(
    start: int,
    v: NDArray,
    d: NDArray,
    dtype: np.dtype,
    masked_as: float | None,
    per_entry: list[NDArray | None],
) -> Piece:
    """From matrices. d is as it was read, and may be masked."""
    w, lower, upper, center, metric = per_entry
    d = filled(d, dtype, center if masked_as is None else masked_as)
    return Piece(start, v, d, w, lower, upper, center, metric)


def read_range(
    columns: dict[str, Column], parameters: Parameters, dtype: np.dtype, start: int, stop: int
) -> Piece:
    """A range of one long vector, from the columns "v" and "d" and those of the parameters that are arrays."""

    def as_row(name: str) -> NDArray:
        return columns[name].read(start, stop)[None]

    per_entry = _matrices(parameters, stop - start, as_row)
    return make_piece(start, as_row("v"), as_row("d"), dtype, parameters.masked_as, per_entry)
