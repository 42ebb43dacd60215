"""A set's parameters once they fit d, and the two forms in which the kernels take d with them.

`as_block` gives one long vector, to be read a chunk at a time. `as_batch` gives many vectors, held flat in memory.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, BlockColumns, Chunk, Extent
from mpiproj.arrays.boxes import Axes, Box, Shape
from mpiproj.arrays.columns import (
    FLOAT32,
    FLOAT64,
    Column,
    Constant,
    as_column,
    filled,
    is_masked,
    without_repeats,
    working_column,
)
from mpiproj.arrays.segments import Batch, Namer, Segments

PER_ENTRY = ("weights", "lower", "upper", "center", "metric")
"""The parameters that have one value an entry."""

Value: TypeAlias = NDArray | Column | float | None


class Parameters(NamedTuple):
    """A set's parameters, known to fit d. Along axes, an array has been broadcast to d's shape."""

    radius: Any
    """A float, or an array with one for each vector; for very many in a file, a column."""
    masked_as: float | None
    """What a masked entry of d counts as; None for that entry's centre."""
    weights: Value = None
    lower: Value = None
    upper: Value = None
    center: Value = None
    metric: Value = None

    @property
    def weighted(self) -> bool:
        """Whether the weights may differ from 1."""
        if isinstance(self.weights, float):
            return self.weights != 1
        return self.weights is not None

    @property
    def in_effect(self) -> tuple[Value, ...]:
        """The values of `PER_ENTRY`. Weights of 1 count as none, so that they give the same bits."""
        weights = self.weights if self.weighted else None
        return weights, self.lower, self.upper, self.center, self.metric

    @property
    def arrays(self) -> dict[str, Any]:
        """By name, those of `PER_ENTRY` that are arrays or columns."""
        values = {name: getattr(self, name) for name in PER_ENTRY}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray | Column)}

    def with_arrays(self, change: Callable[[str, Any], Value]) -> "Parameters":
        """With ``change(name, array)`` in place of each of the `arrays`."""
        changed: dict[str, Any] = {name: change(name, array) for name, array in self.arrays.items()}
        return self._replace(**changed) if changed else self

    def with_radii_of(self, vectors: Box) -> "Parameters":
        """With the radii of a box of the vectors."""
        if np.isscalar(self.radius):
            return self
        if isinstance(self.radius, Column):
            return self._replace(radius=filled(self.radius.box(vectors), FLOAT64))
        return self._replace(radius=self.radius[vectors])

    def shaped(self, shape: Shape) -> "Parameters":
        """With arrays in d's shape, where those of one vector may have had only its length."""
        return self.with_arrays(lambda name, array: array.reshape(shape))


def _column(value: Value, size: int) -> Column | None:
    if value is None:
        return None
    if isinstance(value, float):
        return Constant(value, size)
    return working_column(as_column(value), FLOAT64)


def as_block(d: Column, dtype: np.dtype, parameters: Parameters, extent: Extent | None = None) -> Block:
    """A rank's block of one vector, whose entries are read as `dtype`. See `Block` for the extent."""
    w, lower, upper, center, metric = [_column(value, d.size) for value in parameters.in_effect]
    fill: Any = center if parameters.masked_as is None else parameters.masked_as
    return Block(BlockColumns(working_column(d, dtype, fill), w, lower, upper, center, metric), extent)


def _flat(value: Any, axes: Axes) -> NDArray | None:
    """A parameter, vector by vector. Where all vectors have the same, it is given for only one.

    Float32 stays as it is, for whoever works on the vectors to widen a few at a time.
    """
    if value is None:
        return None
    if isinstance(value, float):
        return np.array([value])
    by_vector = value.transpose(axes.order)
    outer = len(axes.outer)
    distinct_vectors = math.prod(without_repeats(by_vector).shape[:outer])
    if distinct_vectors == 1:
        first_vector = (0,) * outer
        by_vector = by_vector[(*first_vector, ...)]
    return filled(by_vector, FLOAT32 if value.dtype == FLOAT32 else FLOAT64).reshape(-1)


def as_batch(
    d: NDArray,
    dtype: np.dtype,
    parameters: Parameters,
    axes: Axes,
    name: Namer,
    starts: NDArray | None = None,
) -> Batch:
    """The vectors along some axes of d; or with `starts`, those that they cut a 1-D d into.

    Arrays among the parameters have d's shape, and an array of radii has one for each vector.
    """
    if starts is None:
        rows = math.prod(axes.across(d.shape))
        starts = np.array([0, math.prod(axes.along(d.shape))])
    else:
        rows = starts.size - 1

    fill: Any = parameters.center if parameters.masked_as is None else parameters.masked_as
    if not np.isscalar(fill):
        fill = fill.transpose(axes.order)
    flat = filled(d.transpose(axes.order), dtype, fill).reshape(-1)

    entries = Chunk(flat, *[_flat(value, axes) for value in parameters.in_effect]).frozen()
    radii = np.array(parameters.radius, FLOAT64).reshape(-1)
    return Batch(Segments(entries, starts, rows, radii), name, has_masks=is_masked(d))
