"""Laying a labelled parameter out as d is: pandas' indexes, and the dimensions of xarray and netCDF."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import Aligned, InMemory, broadcast_along
from mpiproj.arrays.labels import Dimension, Pairing, pair
from mpiproj.errors import InputError
from mpiproj.storage.foreign import as_array, dimensions_of
from mpiproj.storage.stored import Stored

_LOADED = 1 << 21
"""A parameter in a file is loaded for this, if it has at most so many entries: 16 MB."""


def positions_of(own: int, dimensions: int, axes: Sequence[int] | None) -> tuple[int, ...] | None:
    """The axes of d along which a parameter with so many of its own lies if it has no labels, or None.

    For many vectors it broadcasts, but a 1-D one lies along the axis, and so along none of several.
    """
    if own == 1 and axes is not None:
        return tuple(axes) if len(axes) == 1 else None
    return (
        tuple(range(dimensions - own, dimensions))
        if own == dimensions or (axes and own < dimensions)
        else None
    )


def pair_by_labels(
    value: Any, name: str, dimensions: Sequence[Dimension], shape: Shape, axes: Sequence[int] | None = None
) -> Any:
    """The value in this shape, if its labels pair it otherwise than its position would; else the value itself.

    `axes` are those of one vector, if there are many.
    """
    if not (dimensions and (own := dimensions_of(value))):
        return value
    if len(own) == 2 > len(shape) and value.shape[1] == 1 and hasattr(value, "iloc"):  # a table of one column
        value, own = value.iloc[:, 0], own[:1]
    own_shape, by_position = tuple(value.shape), positions_of(len(own), len(shape), axes)
    if not (pairing := pair(own, own_shape, dimensions, shape, by_position, name)):
        return value
    result = lay_out_like_d(value, name, pairing, shape)
    return dataclasses.replace(result, paired=True) if isinstance(result, Stored) else result


def lay_out_like_d(value: Any, name: str, pairing: Pairing, shape: Shape) -> Any:
    """An array, in memory or stored, reordered, transposed and broadcast to a shape."""
    if any(side not in (1, shape[axis]) for axis, side in zip(pairing.axes, value.shape, strict=True)):
        raise InputError(f"{name} has shape {value.shape}, which does not fit {shape}")
    if not isinstance(value, Stored):
        array = as_array(value, name)
    elif value.column.size <= _LOADED:
        array = value.column.load()
    elif any(order is not None for order in pairing.orders):
        raise InputError(f"{name} has the coordinates of d in another order; sort one of them like the other")
    elif (value.shape, pairing.axes) == (shape, tuple(range(len(shape)))):
        return value
    else:
        return dataclasses.replace(value, column=Aligned(value.column, pairing.axes, shape))
    for axis, order in enumerate(pairing.orders):
        array = array if order is None else array.take(order, axis)
    array = broadcast_along(array, pairing.axes, shape)
    return dataclasses.replace(value, column=InMemory(array)) if isinstance(value, Stored) else array


def refuse_unpaired(values: Mapping[str, Any]) -> None:
    """Where d has no labels, parameters whose labels differ in order cannot both be paired with it by position."""
    labelled = [(name, value) for name, value in values.items() if dimensions_of(value)]
    for (first, model), (name, value) in itertools.combinations(labelled, 2):
        if (
            model.shape == value.shape
            and pair_by_labels(value, name, dimensions_of(model), model.shape) is not value
        ):
            raise InputError(
                f"{first} and {name} have the same labels in another order, and d has none to go by; "
                "put both in the order of d"
            )
