"""Along which axes of d a labelled parameter lies: by the names of its axes, or else by their labels."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.labels import Dimension, Rules, have_same_labels, is_count, order_of
from mpiproj.errors import InputError

_MADE_UP = re.compile(r"(phony_)?dim_\d+")
"""What xarray and netCDF call an axis that nobody has named."""


class Labelled(NamedTuple):
    """The axes of an array, one `Dimension` for each."""

    dimensions: tuple[Dimension, ...]
    shape: Shape

    @property
    def names(self) -> list[Any]:
        return [dimension.name for dimension in self.dimensions]

    def squeezed(self) -> "Labelled":
        """Without its axes of length 1."""
        kept = [axis for axis, length in enumerate(self.shape) if length != 1]
        dimensions = tuple(self.dimensions[axis] for axis in kept)
        return Labelled(dimensions, tuple(self.shape[axis] for axis in kept))


class Pairing(NamedTuple):
    """For each axis of a parameter: the axis of d along which it lies, and its positions in d's order, or None."""

    axes: tuple[int, ...]
    orders: tuple[NDArray | None, ...]

    @property
    def reorders(self) -> bool:
        return any(order is not None for order in self.orders)

    def is_like(self, other: "Pairing") -> bool:
        return self.axes == other.axes and all(map(np.array_equal, self.orders, other.orders))  # type: ignore[arg-type]


def _is_real_name(name: Any) -> bool:
    return name is not None and not _MADE_UP.fullmatch(str(name))


def _axes_by_name(names: list[Any], wanted_names: list[Any]) -> tuple[int, ...] | None:
    """The axis of d that has each of these names, if every one has just one."""
    if len(set(names)) < len(names) or None in names:
        return None
    if any(wanted_names.count(name) != 1 for name in names):
        return None
    # A name such as dim_0 says something only if both sides have the very same names.
    if len(names) == len(wanted_names) or all(map(_is_real_name, names)):
        return tuple(wanted_names.index(name) for name in names)
    return None


def _axes_by_labels(
    given: Sequence[Dimension],
    wanted: Sequence[Dimension],
    by_position: Sequence[int] | None,
    name: str,
    rules: Rules,
) -> Sequence[int] | None:
    """The axis of d that has the labels of each given one, if that is clear. Else the axes `by_position`."""
    chosen: dict[int, int] = {}
    is_ambiguous = False
    for own_axis, dimension in enumerate(given):
        labels = dimension.labels()
        if labels is None:
            return by_position
        if by_position and have_same_labels(dimension, wanted[by_position[own_axis]], name, rules):
            return by_position
        if is_count(labels):  # it could be any axis
            continue
        for axis, other in enumerate(wanted):
            if have_same_labels(dimension, other, name, rules):
                is_ambiguous |= own_axis in chosen
                chosen[own_axis] = axis
    if len(chosen) == 1 and len(given) == 2 and len(wanted) == 2:  # a table's other axis follows
        [(own_axis, axis)] = chosen.items()
        chosen[1 - own_axis] = 1 - axis
    if is_ambiguous or len(set(chosen.values())) != len(given):
        return by_position
    return [chosen[own_axis] for own_axis in range(len(given))]


def fits_along(own_shape: Shape, axes: Sequence[int], shape: Shape) -> bool:
    """Whether an array broadcasts to a shape when its axis k lies along ``axes[k]``."""
    return all(length in (1, shape[axis]) for axis, length in zip(axes, own_shape, strict=True))


def pair(
    given: Labelled, wanted: Labelled, by_position: Sequence[int] | None, name: str, rules: Rules
) -> Pairing | None:
    """How the parameter `name` lies along d, or None if that is not known. Collective, as `order_of` is.

    `by_position` are the axes along which it would lie without labels, if there are any.
    """
    names = given.names
    wanted_names = wanted.names
    axes: Sequence[int] | None = _axes_by_name(names, wanted_names)
    if axes is None or not fits_along(given.shape, axes, wanted.shape):
        axes = _axes_by_labels(given.dimensions, wanted.dimensions, by_position, name, rules)
    if axes is None:
        return None
    for own_name, axis in zip(names, axes, strict=True):
        if _is_real_name(own_name) and own_name in wanted_names and own_name != wanted_names[axis]:
            raise InputError(
                f"{name} has the dimensions {tuple(names)}, which cannot be paired with {tuple(wanted_names)}"
            )
    orders = [
        order_of(dimension, wanted.dimensions[axis], name, rules)
        for dimension, axis in zip(given.dimensions, axes, strict=True)
    ]
    return Pairing(tuple(axes), tuple(orders))
