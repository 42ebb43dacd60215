"""The vectors along some axes of an array, as segments."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Chunk
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import FLOAT64, filled, is_masked, without_repeats
from mpiproj.arrays.segments import Batch, Namer, Segments
from mpiproj.sets.checks import Parameters

if TYPE_CHECKING:
    from mpiproj.sets.description import Description


class Axes(NamedTuple):
    """Which axes of an array make one vector, and which count the vectors. Both ascend."""

    inner: tuple[int, ...]
    outer: tuple[int, ...]

    @classmethod
    def of(cls, inner: tuple[int, ...], dimensions: int) -> "Axes":
        return cls(inner, tuple(axis for axis in range(dimensions) if axis not in inner))

    @property
    def order(self) -> tuple[int, ...]:
        """The transposition after which each vector's entries are neighbours."""
        return self.outer + self.inner

    def across(self, sides: tuple[Any, ...]) -> tuple[Any, ...]:
        """The part of a shape or box that counts the vectors."""
        return tuple(sides[axis] for axis in self.outer)

    def along(self, sides: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(sides[axis] for axis in self.inner)

    def restore(self, flat: NDArray, shape: Shape) -> NDArray:
        """A view of flat entries in the shape that they came from."""
        moved = flat.reshape(self.across(shape) + self.along(shape))
        return moved.transpose(sorted(range(len(shape)), key=self.order.__getitem__))


def _flat(value: Any, axes: Axes, length: int) -> NDArray | None:
    """A parameter in the order of the segments; only one vector of it, if all have the same."""
    if value is None or isinstance(value, float):
        return None if value is None else np.full(length, value)
    moved = value.transpose(axes.order)
    if math.prod(without_repeats(moved).shape[: len(axes.outer)]) == 1:
        moved = moved[(*[0] * len(axes.outer), ...)]
    return filled(moved, FLOAT64).reshape(-1)


def batch_along(
    d: NDArray, dtype: np.dtype, onto: "Description", parameters: Parameters, axes: Axes, name: Namer
) -> Batch:
    """Arrays among the parameters have d's shape, and an array of radii that of d without the axes."""
    rows, length = math.prod(axes.across(d.shape)), math.prod(axes.along(d.shape))
    w, lower, upper, center = (_flat(value, axes, length) for value in parameters.in_effect)
    fill = onto.fill(parameters.center)
    flat = filled(d.transpose(axes.order), dtype, fill if np.isscalar(fill) else fill.transpose(axes.order))
    radii = np.array(parameters.radius, FLOAT64).reshape(-1)
    entries = Chunk(flat.reshape(-1), w, lower, upper).frozen()
    return Batch(Segments(entries, np.array([0, length]), rows, radii, center), name, is_masked(d))
